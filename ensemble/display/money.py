"""Sums of money and amounts averted, written out in full."""

import math
from typing import NamedTuple

import pandas as pd

from ensemble.display.symbols import figure_text
from ensemble.storage.saved_result import Saved

_BEFORE = "$€£¥₦₹₵"  # a currency that ends in one of these signs stands before the number
_WHOLE = 100  # from here up, no decimals are shown
_SMALLEST = 1e-9  # anything less is shown as 0
_LARGE = (1e12, "trillion"), (1e9, "billion"), (1e6, "million")


def amount(x: float) -> str:
    """The number with its thousands parted, and at least three digits. It has no exponent."""
    if pd.isna(x):
        return "–"
    if abs(x) < _SMALLEST:
        return "0"
    if abs(x) >= _WHOLE or x == round(x):
        return f"{x:,.0f}"
    decimals = max(2, 2 - math.floor(math.log10(abs(x))))
    return f"{x:.{decimals}f}"


def tick(x: float) -> str:
    """The same in brief, for an axis."""
    for size, word in _LARGE:
        if abs(x) >= size:
            return f"{x / size:,.6g} {word}"
    text = amount(x)
    return text.rstrip("0") if "." in text else text


class Units(NamedTuple):
    """The words for a study's cost and its burden or benefit."""

    currency: str
    of_burden: str
    is_benefit: bool

    @classmethod
    def of(cls, result: Saved) -> "Units":
        """Those that the experiment gives, or else the name of what its output counts."""
        keys = result.manifest["experiment"]["economics"]
        output = keys.get("burden") or keys["benefit"]
        return cls(
            currency=keys.get("currency", ""),
            of_burden=keys.get("burden_unit") or output.partition("@")[0],
            is_benefit="benefit" in keys,
        )

    @property
    def averted(self) -> str:
        """What a strategy has done to a unit of it."""
        return "gained" if self.is_benefit else "averted"

    def money(self, x: float) -> str:
        """A sum of money, with its currency."""
        if self.currency and self.currency[-1] in _BEFORE:
            return f"{'-' if x < 0 else ''}{self.currency}{amount(abs(x))}"
        return f"{amount(x)} {self.currency}".strip()

    def in_money(self, heading: str) -> str:
        """The heading of a column of money."""
        return f"{heading} ({self.currency})" if self.currency else heading

    def for_figures(self) -> "Units":
        """The same, with text that a figure will not take for mathematics."""
        return self._replace(
            currency=figure_text(self.currency), of_burden=figure_text(self.of_burden)
        )

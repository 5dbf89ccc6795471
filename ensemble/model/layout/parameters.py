"""A parameter or start value: its baseline, its labels, and how uncertain it is."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, model_validator

from ensemble.errors import InputError, notify, require
from ensemble.model.layout.document import Number, Sections, Strict

KINDS = ("uniform", "loguniform", "triangular", "normal", "truncnormal", "lognormal")
_SYNONYMS = {"truncatednormal": "truncnormal", "gaussian": "normal", "triangle": "triangular"}
_FIELDS = {
    "uniform": {"range"},
    "loguniform": {"range"},
    "triangular": {"range", "mode"},
    "normal": {"mean", "sd"},
    "truncnormal": {"range", "mean", "sd"},
    "lognormal": {"median", "sigma", "mean", "sd"},
}


def distribution_kind(text: object) -> str:
    """One of KINDS, from any usual spelling of it."""
    kind = "".join(c for c in str(text).lower() if c not in "-_ ")
    return require("distribution", _SYNONYMS.get(kind, kind), KINDS)


Kind = Annotated[str, BeforeValidator(distribution_kind)]
DecimalMark = Literal[".", ","]
OF_THE_VALUE = {"value", "table", "column", "decimal"}  # the keys that give a value, and no more


class Entry(Strict):
    """What a file may say about a quantity. A bare value stands for `value` and `fixed`."""

    value: object = None
    table: Annotated[str, BeforeValidator(str)] | None = None
    column: str | None = None
    decimal: DecimalMark | None = None
    fixed: Literal[True] | None = None
    range: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = None
    percent: Annotated[Number, Field(gt=0)] | None = None
    distribution: Kind | None = None
    mode: Number | None = None
    mean: Number | None = None
    sd: Annotated[Number, Field(gt=0)] | None = None
    median: Number | None = None
    sigma: Annotated[Number, Field(gt=0)] | None = None
    assumed: bool | None = None
    unit: str | None = None
    description: str | None = None
    symbol: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _bare(cls, given: object) -> object:
        return given if isinstance(given, dict | Entry) else {"value": given, "fixed": True}

    def beside(self, file: str) -> "Entry":
        """The entry, with its table's path taken from the folder of `file`."""
        if self.table is None:
            return self
        return self.model_copy(
            update={"table": str(Path(file).parent / Path(self.table).expanduser())}
        )


@dataclass(frozen=True)
class Distribution:
    """A distribution with every field filled in. A log-normal one has `median` and `sigma`."""

    kind: str
    fields: dict[str, float]

    def __str__(self) -> str:
        f = self.fields
        parts = [f"{f['low']:.4g} to {f['high']:.4g}"] if "low" in f else []
        parts += [f"{k} {v:.4g}" for k, v in f.items() if k not in ("low", "high")]
        return ", ".join(parts if self.kind == "uniform" else [self.kind, *parts])


@dataclass(frozen=True)
class Quantity:
    """A parameter, a joint factor or a start value."""

    name: str
    value: float
    spread: Sections = field(default_factory=dict)  # as written, so ±x % follows the value
    assumed: bool = False
    unit: str = ""
    description: str = ""
    symbol: str = ""

    def updated(self, entry: Entry, value: float | None) -> "Quantity":
        """This quantity with whatever `entry` says about it."""
        given = entry.model_dump(exclude_none=True, exclude=OF_THE_VALUE)
        labels = {k: given.pop(k) for k in ("unit", "description", "symbol") if k in given}
        assumed = given.pop("assumed", None)
        fixed = given.pop("fixed", False)
        if "range" in given and "percent" in given:
            raise InputError(f"Give {self.name} a range or a percent, not both.")
        if fixed and given:
            raise InputError(f"{self.name} cannot be fixed and have a distribution.")
        if "range" in given and given["range"][0] > given["range"][1]:
            given["range"] = given["range"][::-1]
            notify(f"The range of {self.name} is given high to low; it is read as low to high.")
        spread = {} if fixed else dict(self.spread)
        if "distribution" in given:
            keep = "range" in _FIELDS[given["distribution"]]
            spread = {k: v for k, v in spread.items() if keep and k in ("range", "percent")}
            assumed = assumed if keep else bool(assumed)
        if {"range", "percent"} & set(given):
            spread = {k: v for k, v in spread.items() if k not in ("range", "percent")}
            if "range" not in _FIELDS[spread.get("distribution", "uniform")]:
                spread = {}
            assumed = bool(assumed)
        result = replace(
            self,
            value=self.value if value is None else value,
            spread=spread | given,
            assumed=self.assumed if assumed is None else assumed,
            **labels,
        )
        _ = result.distribution  # reading it refuses one that is impossible
        return result

    @property
    def distribution(self) -> Distribution | None:
        """None if the quantity is fixed."""
        if not self.spread:
            return None
        given = dict(self.spread)
        kind = given.pop("distribution", "uniform")
        if percent := given.pop("percent", None):
            given["range"] = sorted(self.value * (1 + s * percent / 100) for s in (-1, 1))
        if extra := sorted(set(given) - _FIELDS[kind]):
            hint = " Use truncnormal for a normal within a range." if kind == "normal" else ""
            takes = ", ".join(sorted(_FIELDS[kind]))
            raise InputError(f"{self.name}: {kind} takes {takes}, not {extra[0]}.{hint}")
        if kind == "lognormal":
            return self._lognormal(given)
        needed = {"range", "sd"} & _FIELDS[kind]
        if lacking := sorted(needed - set(given)):
            raise InputError(f"{self.name}: a {kind} distribution needs `{lacking[0]}`.")
        if "range" in given:
            given["low"], given["high"] = given.pop("range")
            if given["low"] == given["high"] == self.value:
                return None
            if given["low"] == given["high"]:
                raise InputError(f"The range of {self.name} has no width. Give a bare value.")
        for centre in {"mode", "mean"} & _FIELDS[kind]:
            given.setdefault(centre, self.value)
        if kind == "loguniform" and given["low"] <= 0:
            raise InputError(f"{self.name} cannot be log-uniform: its range must lie above 0.")
        if kind == "triangular" and not given["low"] <= given["mode"] <= given["high"]:
            raise InputError(f"{self.name}: the mode {given['mode']:g} lies outside its range.")
        return Distribution(kind, given)

    def _lognormal(self, given: dict[str, float]) -> Distribution:
        by_log = "sigma" in given and set(given) <= {"median", "sigma"}
        if not by_log and not ("sd" in given and set(given) <= {"mean", "sd"}):
            raise InputError(f"{self.name}: lognormal takes median and sigma, or mean and sd.")
        centre = given.get("median" if by_log else "mean", self.value)
        if centre <= 0:
            raise InputError(f"{self.name} cannot be log-normal: its centre must lie above 0.")
        if by_log:
            return Distribution("lognormal", {"median": centre, "sigma": given["sigma"]})
        ratio = 1 + (given["sd"] / centre) ** 2
        fields = {"median": centre / math.sqrt(ratio), "sigma": math.sqrt(math.log(ratio))}
        return Distribution("lognormal", fields)

    def entry(self) -> Sections:
        """This quantity as a model file would write it."""
        labels = {k: getattr(self, k) for k in ("assumed", "unit", "description", "symbol")}
        return {"value": self.value, **self.spread, **{k: v for k, v in labels.items() if v}}

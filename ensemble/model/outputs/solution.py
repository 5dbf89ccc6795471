"""Solved outputs: their values, derivatives and status codes."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ensemble.expressions.branches import COMPARE
from ensemble.status import FIRST_UNDEFINED, Code

Selection: TypeAlias = slice | np.ndarray | list[bool]


class Transform(NamedTuple):
    """The logarithm of an output, or its comparison with a level."""

    operation: str  # "log", or a sign such as ">"
    level: float = 0.0


class Column(NamedTuple):
    """One number per draw. A series has a column for each saved time."""

    output: str
    time: float | None = None

    @property
    def label(self) -> str:
        """The column's heading in a table of draws."""
        return self.output if self.time is None else f"{self.output}[{self.time:.10g}]"


class Solution(NamedTuple):
    """Some columns of output at some draws."""

    value: np.ndarray  # [draw, column]
    code: np.ndarray  # [draw, column]
    gradient: np.ndarray | None = None  # [draw, column, input]
    # Of a mean over stochastic runs, as [draw, column, 2]: its standard error, and a replica of its
    # own noise. Two scenarios share their random numbers, so only replicas can be subtracted.
    noise: np.ndarray | None = None

    @property
    def error(self) -> np.ndarray | None:
        """The sampling error of each mean over runs, if there are any."""
        return None if self.noise is None else self.noise[:, :, 0]

    def part(self, rows: Selection = slice(None), columns: Selection = slice(None)) -> "Solution":
        """These draws and columns alone."""
        return Solution(
            value=self.value[rows][:, columns],
            code=self.code[rows][:, columns],
            gradient=None if self.gradient is None else self.gradient[rows][:, columns],
            noise=None if self.noise is None else self.noise[rows][:, columns],
        )

    def transformed(self, transforms: Sequence[Transform]) -> "Solution":
        """The solution after logarithms and comparisons, with NaN wherever there is no number."""
        value, code, gradient = self.value, self.code.copy(), self.gradient
        with np.errstate(all="ignore"):
            for operation, level in transforms:
                if operation == "log":
                    code[(value <= 0) & (code < FIRST_UNDEFINED)] = Code.NOT_POSITIVE
                    value, slope = np.log(value), 1 / value
                else:
                    slope = np.nan * value
                    value = COMPARE[operation](value, level).astype(float)
                gradient = None if gradient is None else gradient * slope[:, :, None]
        value = np.where(code >= FIRST_UNDEFINED, np.nan, value)
        if gradient is not None and not (np.isfinite(value).all() and np.isfinite(gradient).all()):
            gradient = np.where(np.isfinite(gradient + value[:, :, None]), gradient, np.nan)
        return self._replace(value=value, code=code, gradient=gradient)

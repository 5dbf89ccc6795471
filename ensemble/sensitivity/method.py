"""What every sensitivity method gives: its design, its estimator and its tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ensemble import status
from ensemble.errors import InputError
from ensemble.model.layout.document import Strict
from ensemble.model.outputs.solution import Column, Solution
from ensemble.sensitivity.parameter_space import Space
from ensemble.sensitivity.sampling import Design

Estimates: TypeAlias = dict[str, np.ndarray]  # the columns of a table, each as [row]
Z = 1.959963984540054  # standard deviations in half of a 95 % interval
CONDITION = r"[<>][^]]*$"  # finds the name of an output that is true or false, as R0 > 1
CHANCE = "(chance)"  # the row of Sobol's table that no parameter decides
CONSTANT = "the output is constant, so there is no variance to share out"


class Measure(NamedTuple):
    """The column of a table that ranks the parameters, and the words of its figure."""

    column: str
    title: str
    axis: str
    name: str = ""  # in a sentence on the leading parameters, if it gets one


class Table(NamedTuple):
    """A table that a method writes, and how a report shows it."""

    name: str
    title: str = ""  # without one, the table is saved but not shown
    order: str = ""  # the column to sort by, largest first
    measure: Measure | None = None
    columns: str = ""  # those to show, if not all, with spaces between
    sentence: str = ""  # for the paragraph on methods
    reference: str = ""


class Rows(NamedTuple):
    """What one column of output adds to a table."""

    table: str
    columns: Mapping[str, ArrayLike]
    note: str | Sequence[str] | None = None


@dataclass(frozen=True)
class Sampling:
    """What the methods of a study share."""

    space: Space
    sampler: str
    samples: int
    seed: int
    doublings: int = 0  # of the main sample, on the way to a precision


@dataclass(frozen=True)
class Response:
    """One column of output, as each of a study's designs gave it."""

    column: Column
    solutions: Mapping[str, Solution]  # by design
    designs: Mapping[str, Design]
    wrt: Mapping[str, Sequence[str]]  # by design, the inputs that its gradients are to
    listed: Sequence[str]  # those that get a local index, which come first
    inputs: Callable[[str], np.ndarray]  # of a design's independent draws, as [draw, parameter]
    noise: Callable[[np.ndarray], float]  # how much solver error alone could make values vary by
    has_threshold: bool = False  # whether 1 parts an outbreak from none
    is_derived: bool = False  # whether it follows from others, as what a scenario averts does
    runs: int = 0  # the stochastic runs that each value is the mean of

    def is_constant(self, y: np.ndarray) -> bool:
        """Whether these values vary by no more than the solver's error."""
        return bool(np.ptp(y) <= self.noise(y))

    def complete(self, design: str) -> tuple[np.ndarray | None, str]:
        """A design's values as [draw], or None if some lack or none vary; and any caveat."""
        solution = self.solutions[design]
        y, code = solution.value[:, 0], solution.code[:, 0]
        if missing := int(np.isnan(y).sum()):
            why = status.reason(int(np.bincount(code[np.isnan(y)]).argmax()))
            return None, (
                f"{missing:,} of {len(y):,} draws have no value ({why}), and this method needs "
                "them all. Narrow the ranges, add a constraint, or use prcc"
            )
        if self.is_constant(y):
            return None, CONSTANT
        return y, self.heavy_tail(y)

    def heavy_tail(self, y: np.ndarray) -> str:
        """The caveat on these values, if a few of them hold most of the variance."""
        if (share := _tail_share(y)) <= 0.5:
            return ""
        fix = f"log({self.column.output})" if y.min() > 0 else "more samples or narrower ranges"
        return f"heavy tail: 1 % of the draws hold {share:.0%} of the variance; try {fix}"

    def slopes(self, design: str, names: Sequence[str]) -> np.ndarray:
        """A design's derivatives to these inputs, as [draw, name]."""
        gradient = self.solutions[design].gradient
        assert gradient is not None
        places = {name: k for k, name in enumerate(self.wrt[design])}
        return gradient[:, 0, [places[name] for name in names]]


class Method:
    """A method within one study. Each is a subclass, listed in `methods.METHODS`."""

    # Its keys in an experiment. Let a new one default to None, since saved studies lack it.
    own_keys: ClassVar[type[Strict]] = Strict
    name: ClassVar[str]
    tables: ClassVar[tuple[Table, ...]]  # the main one first
    sampler: ClassVar[str] = ""  # the one that it prefers
    needs_sample: ClassVar[bool] = True
    needs_gradients: ClassVar[bool] = False  # at the independent draws, to each number that varies
    shares_variance: ClassVar[bool] = False  # whether its measure is a share of it, beside S1
    takes_dependence: ClassVar[bool] = False  # whether the draws may be dependent
    takes_runs: ClassVar[bool] = False  # whether the noise of stochastic runs does not mislead it

    def __init__(self, sampling: Sampling, keys: Strict) -> None:
        self.sampling, self.space, self.keys = sampling, sampling.space, keys

    def defaults(self) -> dict[str, object]:
        """Values for keys that were left out, which the saved study is to record."""
        return {}

    def check(self) -> None:
        """Refuse a study that this method does not suit."""

    def designs(self) -> dict[str, Design]:
        """The draws that it needs, by name. One named "draws" replaces the study's plain sample."""
        return {}

    def suits(self, saved: Mapping[str, Sequence[str]], draws: int) -> bool:
        """Whether it can be added to a study with these designs, each with its `wrt`, and draws."""
        return False

    def extra_rows(self) -> int:
        """The rows for each column of output, beyond a few for each parameter."""
        return 0

    def extra_memory(self) -> int:
        """The bytes that it keeps for each independent draw."""
        return 0

    def estimate(self, response: Response) -> Iterator[Rows]:
        """Its rows for one column of output, those of the main table first."""
        raise NotImplementedError

    def refuse_dependence(self) -> None:
        """Refuse dependent draws, unless the method is made for them."""
        if (source := self.space.dependence) and not self.takes_dependence:
            raise InputError(
                f"{self.name} needs independent parameters, but {source} makes them dependent, "
                "and its indices would mean nothing. Use shapley or prcc."
            )

    def refuse_runs(self) -> None:
        """Refuse means of stochastic runs, unless the method is made for them."""
        if not self.takes_runs:
            raise InputError(
                f"{self.name} cannot be used with `runs`: it would take their noise for the effect "
                "of a parameter. Use sobol or prcc."
            )

    def require_independence(self) -> None:
        """Refuse a study with constraints."""
        if self.space.ties:
            raise InputError(
                f"{self.name} needs independent parameters, so it cannot honour constraints. "
                "Use sobol or prcc, or drop the constraints."
            )

    def refuse_grid(self) -> None:
        """Refuse a study whose draws lie on a grid."""
        if self.sampling.sampler == "grid":
            raise InputError(f"{self.name} cannot use a grid. Choose another sampler or method.")


def blank(columns: str, count: int) -> Estimates:
    """Columns of NaN, named by the words of `columns`."""
    return {name: np.full(count, np.nan) for name in columns.split()}


def joined(*notes: str) -> str:
    """The notes that are not empty, as one."""
    return "; ".join(filter(None, notes))


def _tail_share(y: np.ndarray) -> float:
    """The share of the variance that the most extreme 1 % of draws hold."""
    squares = (y - y.mean()) ** 2
    count = len(y) // 100
    return float(np.partition(squares, -count)[-count:].sum() / squares.sum()) if count else 0.0

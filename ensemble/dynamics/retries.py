"""The order in which a draw is tried: the quick way first, and the others where that fails.

Each row of a table takes only the draws that the rows above left with one of its codes.
The files named attempts.py turn the rows into kernels.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Flag, auto
from typing import Literal, NamedTuple, Protocol, TypeVar

import numpy as np

from ensemble.dynamics.derivatives import Kernel, Shared
from ensemble.numerics.integration.step_size import StepControl
from ensemble.status import Code

DENSEST = 6_000  # states, beyond which no matrix of them is made
# The share of its own peak down to which a state is followed.
SHALLOW, DEEP, DEEPEST = 1e-10, 1e-60, 1e-250

_SLOW = (Code.TOO_MANY_STEPS,)
_TOO_DEEP = (Code.TOO_DEEP,)
_BROKEN = (Code.TOO_MANY_STEPS, Code.NOT_FINITE, Code.HISTORY_FULL)
_UNSETTLED = (Code.NO_EQUILIBRIUM, Code.UNSTABLE, Code.NEGATIVE, Code.NO_DISEASE_FREE)


class Trait(Flag):
    """What a row needs of the model, or of the solve."""

    NONE = 0
    PULSES = auto()  # a rate may hold a brief smooth pulse
    STATE_JUMPS = auto()  # a rate jumps where a state passes a threshold
    NO_DELAYS = auto()
    MANY_DELAYED = auto()  # so many quantities are delayed that their past is much of the work
    NO_EVENTS = auto()
    MATRIX_FITS = auto()  # it has at most DENSEST states
    LARGE_AND_LINEAR = auto()  # many states, whose rates are linear while nobody is infected
    A_CHECK = auto()  # the solve is a strict one, which checks another
    NOT_A_CHECK = auto()


@dataclass(frozen=True, kw_only=True)
class Retry:
    """A row of any table."""

    why: str = ""  # completes "Solving some draws again, as ..."
    after: tuple[Code, ...] = ()
    needs: Trait = Trait.NONE


class Steps(NamedTuple):
    """How many steps a draw may take before it is given up."""

    at_once: float
    over_the_span: float  # more, which it earns as it covers the time


@dataclass(frozen=True, kw_only=True)
class InTime(Retry):
    """A way to follow a trajectory."""

    solver: Literal["within delays", "chosen", "stiff", "averaging"] = "chosen"
    depth: float = DEEP
    steps: Steps | None = None  # or else the pace that the chosen solver keeps unless it is stiff
    patience: float = 1  # a factor on the steps that it has at once
    rescales: bool = False  # whether states below the depth are lifted, and so never lost
    skips_tails: bool = True  # whether what the tail of a pulse fills may be followed coarsely


@dataclass(frozen=True, kw_only=True)
class ToRest(Retry):
    """A way to find where the states come to rest."""

    way: Literal["linear", "newton", "integration"] = "newton"
    control: StepControl
    after: tuple[Code, ...] = _UNSETTLED
    lenient: bool = False  # whether an unstable state will do


_RETURNS = "a state comes back from very near 0"
_RETURNS_FROM_FURTHER = "a state comes back from below 1e-250 of its peak"
_STIFF = "they are stiff"
_ROUNDING = "rounding keeps a small state from being followed closely"
_MANY = Steps(200_000, 2_000_000)
_TO_RESCALE = Trait.NO_DELAYS | Trait.MATRIX_FITS  # a delay's past cannot be rescaled
_TO_AVERAGE = Trait.STATE_JUMPS | Trait.MATRIX_FITS

TRAJECTORY = (
    InTime(needs=Trait.MANY_DELAYED, solver="within delays", skips_tails=False),
    InTime(
        why="a delay is short, or spans many steps",
        after=(Code.TOO_MANY_STEPS, Code.HISTORY_FULL),
        skips_tails=False,
    ),
    InTime(
        why="the tail of a pulse is all rounding",
        after=_SLOW,
        needs=Trait.PULSES,
        patience=5,
    ),
    InTime(why=_RETURNS, after=_TOO_DEEP, depth=DEEPEST, steps=_MANY),
    InTime(
        why=_RETURNS_FROM_FURTHER,
        after=_TOO_DEEP,
        needs=_TO_RESCALE,
        depth=DEEPEST,
        steps=_MANY,
        rescales=True,
    ),
    InTime(
        why=_STIFF,
        after=(*_BROKEN, Code.CHATTERS),
        needs=Trait.MATRIX_FITS,
        solver="stiff",
        steps=Steps(20_000, 500_000),
    ),
    InTime(
        why=_RETURNS,
        after=_TOO_DEEP,
        needs=Trait.MATRIX_FITS,
        solver="stiff",
        depth=DEEPEST,
        steps=_MANY,
    ),
    InTime(
        why=_RETURNS_FROM_FURTHER,
        after=_TOO_DEEP,
        needs=_TO_RESCALE,
        solver="stiff",
        depth=DEEPEST,
        steps=_MANY,
        rescales=True,
    ),
    InTime(
        why=_ROUNDING,
        after=_BROKEN,
        needs=Trait.MATRIX_FITS,
        solver="stiff",
        depth=SHALLOW,
        steps=Steps(100_000, 1_000_000),
    ),
    InTime(
        why="a switch flips ever faster",
        after=(Code.CHATTERS,),
        needs=_TO_AVERAGE,
        solver="averaging",
        depth=DEEPEST,
        steps=Steps(200_000, 500_000),
        skips_tails=False,
    ),
    InTime(
        why="a state that a switch holds at 0 is all rounding",
        after=_SLOW,
        needs=_TO_AVERAGE,
        solver="averaging",
        depth=SHALLOW,
        steps=Steps(200_000, 500_000),
        skips_tails=False,
    ),
)

BY_DIFFRAX = (
    InTime(),
    InTime(why=_RETURNS, after=_TOO_DEEP, depth=DEEPEST, steps=Steps(100_000, 1_000_000)),
    # A check gives up early, since the plain engine then takes the draw.
    InTime(
        why=_STIFF,
        after=_BROKEN,
        needs=Trait.MATRIX_FITS | Trait.A_CHECK,
        solver="stiff",
        steps=Steps(2_000, 20_000),
    ),
    InTime(
        why=_STIFF,
        after=_BROKEN,
        needs=Trait.MATRIX_FITS | Trait.NOT_A_CHECK,
        solver="stiff",
        steps=Steps(20_000, 200_000),
    ),
    InTime(
        why=_ROUNDING,
        after=_BROKEN,
        needs=Trait.MATRIX_FITS | Trait.NOT_A_CHECK,
        solver="stiff",
        depth=SHALLOW,
        steps=Steps(50_000, 500_000),
    ),
)

# The steps are for each period. The depth is that of two troughs on end.
OVER_A_PERIOD = (
    InTime(depth=DEEP**2, steps=Steps(5_000, 50_000)),
    InTime(
        why=_STIFF,
        after=(*_BROKEN, Code.CHATTERS),
        solver="stiff",
        depth=DEEP**2,
        steps=Steps(20_000, 200_000),
    ),
)


def as_data(control: StepControl) -> StepControl:
    """The control with an array for each number, so that other numbers need no compilation."""
    return StepControl(*np.array(control, float))


def _path(*, rtol: float, depth: float, steps: float) -> StepControl:
    return as_data(StepControl(rtol=rtol, atol=np.nan, depth=depth, allowance=steps, budget=0))


# On the way to an isolated equilibrium, the path only has to end in the right basin.
_ROUGH = _path(rtol=1e-3, depth=1e-3, steps=300)
_THROUGH_TROUGHS = _path(rtol=1e-3, depth=1e-30, steps=10_000)
_CLOSE = _path(rtol=1e-6, depth=1e-30, steps=5_000)
_CLOSE_CHECK = _path(rtol=1e-6, depth=1e-100, steps=20_000)
# Where the path itself decides the answer, as it does a final size.
_EXACT = _path(rtol=1e-9, depth=1e-14, steps=50_000)
_EXACT_CHECK = _path(rtol=1e-11, depth=1e-14, steps=200_000)
# Implicit steps so long that they spiral into an unstable focus.
_DAMPED = _path(rtol=0.3, depth=1e-3, steps=2_000)

_STRAYED = "a rough path did not come to rest"
_BY_PATH = "only the whole path shows where they settle"

# With events, only the whole path shows which of them fire.
EQUILIBRIUM = (
    ToRest(needs=Trait.NO_EVENTS | Trait.A_CHECK, control=_CLOSE_CHECK),
    ToRest(why="a close path took too many steps", needs=Trait.NO_EVENTS, control=_ROUGH),
    ToRest(
        why="infection may sink far between outbreaks",
        needs=Trait.NO_EVENTS,
        control=_THROUGH_TROUGHS,
    ),
    ToRest(why=_STRAYED, needs=Trait.NO_EVENTS, control=_CLOSE),
    ToRest(
        why=_BY_PATH,
        after=(*_UNSETTLED, Code.NEVER_SETTLES),
        needs=Trait.NOT_A_CHECK,
        way="integration",
        control=_EXACT,
    ),
    ToRest(
        why=_BY_PATH,
        after=(*_UNSETTLED, Code.NEVER_SETTLES),
        needs=Trait.A_CHECK,
        way="integration",
        control=_EXACT_CHECK,
    ),
)

# For a large system. Its path is followed to these relative errors, with no matrix of its states.
SPARSE_EQUILIBRIUM = (
    ToRest(needs=Trait.NOT_A_CHECK, control=_path(rtol=0.1, depth=1e-3, steps=500)),
    ToRest(why=_STRAYED, control=_path(rtol=0.01, depth=1e-12, steps=3_000)),
)

DISEASE_FREE = (
    ToRest(needs=Trait.LARGE_AND_LINEAR, way="linear", control=_ROUGH),
    ToRest(why="one linear solve was not enough", needs=Trait.A_CHECK, control=_CLOSE_CHECK),
    ToRest(why="no disease-free state was found yet", control=_ROUGH),
    ToRest(why=_STRAYED, control=_CLOSE),
    ToRest(why=_BY_PATH, needs=Trait.NOT_A_CHECK, way="integration", control=_EXACT),
    ToRest(why=_BY_PATH, needs=Trait.A_CHECK, way="integration", control=_EXACT_CHECK),
    ToRest(why="the uninfected may cycle about their equilibrium", control=_DAMPED, lenient=True),
)

Row = TypeVar("Row", bound=Retry)


def rows_for(table: Iterable[Row], traits: dict[Trait, bool], *, strict: bool) -> list[Row]:
    """The rows that apply to a model with those of the traits that are true."""
    present = Trait.A_CHECK if strict else Trait.NOT_A_CHECK
    for trait, holds in traits.items():
        if holds:
            present |= trait
    return [row for row in table if row.needs in present]


class Settings(Protocol):
    """The user's settings for solving."""

    @property
    def solver(self) -> object:
        """Its name, or one of diffrax's."""

    @property
    def rtol(self) -> float:
        """The relative tolerance."""

    @property
    def atol(self) -> float | None:
        """The absolute tolerance, or None to follow each state at its own size."""

    @property
    def strict(self) -> bool:
        """Whether the solve checks another."""


class Attempt(NamedTuple):
    """A row of a table, ready for the engine."""

    kernel: Kernel
    shared: Shared
    after: tuple[Code, ...]
    why: str

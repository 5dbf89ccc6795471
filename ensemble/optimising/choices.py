"""What may be chosen and what is wanted, and a plan as the vector that an optimiser moves."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

Relation = Literal["minimise", "maximise", "<=", ">=", "=="]


class Goal(NamedTuple):
    """The objective, or a constraint. A problem lists its objective first."""

    output: str
    relation: Relation
    limit: float = 0.0

    @property
    def sign(self) -> int:
        """1 where less is better, and -1 where more is."""
        return -1 if self.relation in ("maximise", ">=") else 1

    def __str__(self) -> str:
        if self.relation in ("minimise", "maximise"):
            return self.output
        return f"{self.output} {self.relation} {self.limit:.10g}"


class Schedule(NamedTuple):
    """A plan, or the derivatives to one. A control runs straight from each knot to the next."""

    numbers: np.ndarray
    controls: np.ndarray  # [knot, control], at even times from 0 to the end

    @property
    def intervals(self) -> int:
        """How many lie between its knots."""
        return len(self.controls) - 1

    def on(self, intervals: int) -> "Schedule":
        """The plan with so many intervals. With a multiple of its own, it is the same plan."""
        places = np.linspace(0, self.intervals, intervals + 1)
        before = np.minimum(places.astype(int), self.intervals - 1)
        rise = self.controls[before + 1] - self.controls[before]
        return self._replace(controls=self.controls[before] + (places - before)[:, None] * rise)

    def levels(self) -> np.ndarray:
        """Each number, and then each control's mean over time."""
        return np.r_[self.numbers, shares_of_time(self.intervals) @ self.controls]


def shares_of_time(intervals: int) -> np.ndarray:
    """The share of the time span that each knot stands for."""
    shares = np.full(intervals + 1, 1 / intervals)
    shares[[0, -1]] /= 2
    return shares


class Effects(NamedTuple):
    """What a plan does. A goal has one piece; a peak that is to be low has one for each time."""

    pieces: list[np.ndarray]
    slope: Callable[[Sequence[np.ndarray]], Schedule]  # of the pieces' sum, given their weights

    @property
    def values(self) -> np.ndarray:
        """Each goal's output."""
        return np.array([pieces.max() for pieces in self.pieces])


class Bounds(NamedTuple):
    """The range of one choice, and its value when there is no plan."""

    name: str
    low: float
    high: float
    baseline: float


@dataclass(frozen=True)
class Choices:
    """The numbers and the controls of a problem. One whose range is a single value is not free."""

    numbers: tuple[Bounds, ...]
    controls: tuple[Bounds, ...]
    end: float  # of the controls' time span

    @property
    def every(self) -> tuple[Bounds, ...]:
        """The numbers, and then the controls."""
        return self.numbers + self.controls

    @cached_property
    def is_free(self) -> np.ndarray:
        """Whether each of those can move."""
        return np.array([choice.high > choice.low for choice in self.every])

    @property
    def over_time(self) -> bool:
        """Whether any control can move."""
        return bool(self.is_free[len(self.numbers) :].any())

    def only(self, names: Collection[str]) -> "Choices":
        """The same, with all but these held at their baselines."""

        def held(choice: Bounds) -> Bounds:
            if choice.name in names:
                return choice
            return choice._replace(low=choice.baseline, high=choice.baseline)

        return replace(
            self, numbers=tuple(map(held, self.numbers)), controls=tuple(map(held, self.controls))
        )

    def steady(self, values: Sequence[float] | np.ndarray, intervals: int = 1) -> Schedule:
        """The plan in which each choice has one value all the time."""
        numbers, controls = np.split(np.array(values, float), [len(self.numbers)])
        return Schedule(numbers, np.tile(controls, (intervals + 1, 1)))

    def unplanned(self, intervals: int = 1) -> Schedule:
        """Every choice at its baseline, which need not be within its range."""
        return self.steady([choice.baseline for choice in self.every], intervals)


class Coordinates:
    """The free values of a plan on one grid, each from 0 at its low bound to its `top`.

    A knot's top is the root of its share of the time. A step of some length then means the same on
    every grid, and a whole control weighs as much as a number.
    """

    def __init__(self, choices: Choices, intervals: int) -> None:
        self.choices, self.intervals = choices, intervals
        self._low = self._flat(choices.steady([x.low for x in choices.every], intervals))
        self._high = self._flat(choices.steady([x.high for x in choices.every], intervals))
        self._free = self._high > self._low
        shares = np.repeat(shares_of_time(intervals), len(choices.controls))
        self.top = np.sqrt(np.r_[np.ones(len(choices.numbers)), shares])[self._free]
        self._unit = (self._high - self._low)[self._free] / self.top

    @staticmethod
    def _flat(plan: Schedule) -> np.ndarray:
        return np.concatenate([plan.numbers, plan.controls.ravel()])

    def of(self, plan: Schedule) -> np.ndarray:
        """The coordinates of a plan, which is brought within its bounds."""
        above_low = (self._flat(plan.on(self.intervals)) - self._low)[self._free]
        return np.asarray(np.clip(above_low / self._unit, 0, self.top))

    def plan(self, x: np.ndarray) -> Schedule:
        """The plan with these coordinates. A value at a bound is exactly that."""
        flat = self._low.copy()
        within = flat[self._free] + x * self._unit
        flat[self._free] = np.where(x >= self.top, self._high[self._free], within)
        count = len(self.choices.numbers)
        return Schedule(flat[:count], flat[count:].reshape(self.intervals + 1, -1))

    def gradient(self, slope: Schedule) -> np.ndarray:
        """Derivatives to the coordinates, from those to the plan."""
        return np.asarray(self._flat(slope)[self._free] * self._unit)

    def room(self, x: np.ndarray, gradient: np.ndarray) -> float:
        """The most that any move within the bounds would gain, if this slope held all the way.

        It is 0 just where the first-order conditions of optimality are met.
        """
        return float(np.maximum(gradient * x, gradient * (x - self.top)).sum())

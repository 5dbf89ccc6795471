"""What is to be computed for each draw, checked before anything is solved."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ensemble.errors import InputError, require
from ensemble.expressions.evaluation import read_number
from ensemble.model.equations.system import System
from ensemble.model.layout import dates
from ensemble.model.model import Model
from ensemble.model.outputs import parse_outputs
from ensemble.model.outputs.output import Output
from ensemble.model.outputs.readings import Reading
from ensemble.model.outputs.solution import Column
from ensemble.queries.experiment_keys import ENGINES, MOST_RUNS, STOCHASTIC, Study, default_study

if TYPE_CHECKING:
    from diffrax import AbstractSolver

SolverChoice: TypeAlias = "str | AbstractSolver | type[AbstractSolver]"
RTOL = 1e-7
POINTS = 121
MAX_POINTS = 1_000_000
_STRICTER = 1000  # how much smaller the tolerance of a check is, but within these bounds:
_LOOSEST_CHECK, _TIGHTEST_CHECK = 1e-9, 1e-12  # below the second, rounding is all that changes


@dataclass(frozen=True)
class Solver:
    """The user's settings for solving."""

    solver: SolverChoice = "auto"
    rtol: float = RTOL
    atol: float | None = None
    device: str = "auto"
    strict: bool = False  # as a check: with shorter steps, on the way to an equilibrium too
    engine: str = "fast"
    often: bool = False  # whether so many such solves will follow that compiling is little of them

    def __post_init__(self) -> None:
        require("engine", self.engine, ENGINES)
        if not 1e-14 <= self.rtol <= 0.1:
            raise InputError(f"rtol must lie between 1e-14 and 0.1, not {self.rtol:g}.")
        if self.atol is not None and not 0 < self.atol < np.inf:
            raise InputError("atol must be above 0. Leave it out to follow each state's own size.")

    def stricter(self) -> "Solver":
        """The settings of a self-check: a far smaller tolerance, shorter steps and plain code."""
        rtol = min(self.rtol / _STRICTER, _LOOSEST_CHECK)
        rtol = min(max(rtol, _TIGHTEST_CHECK), self.rtol)
        solver = self.solver
        if isinstance(solver, str) and solver.lower() in ("stable4", "stable6"):
            solver = "auto"  # which for a check is Tsit5, and so another method
        return replace(self.unoptimised(), solver=solver, rtol=rtol, atol=None, strict=True)

    def unoptimised(self) -> "Solver":
        """The same settings, with no optimised code."""
        return replace(self, engine="plain") if self.engine == "fast" else self

    @classmethod
    def of(cls, study: Study, device: str = "auto") -> "Solver":
        """The settings that a study gives."""
        return cls(
            solver=study.solver,
            rtol=study.rtol,
            atol=study.atol,
            device=device,
            engine=study.engine or "fast",
        )


@dataclass(frozen=True)
class Chance:
    """How outputs over time are simulated: with so many runs of each draw."""

    runs: int
    seed: int = 0
    method: str = "auto"

    def __post_init__(self) -> None:
        require("kind of run", self.method, STOCHASTIC)
        for name, least, most in (("runs", 1, MOST_RUNS), ("seed", 0, 2**63 - 1)):
            given = getattr(self, name)
            is_whole = isinstance(given, int | np.integer) and not isinstance(given, bool)
            if not (is_whole and least <= given <= most):
                raise InputError(f"`{name}` is a whole number from {least} to {most:,}.")

    @classmethod
    def of(cls, runs: int | None, seed: int | None, stochastic: str | None) -> "Chance | None":
        """The settings, or None if the equations are to be solved."""
        if runs is None and stochastic is not None:
            raise InputError("`stochastic` needs `runs`: say how many each draw is to have.")
        return None if runs is None else cls(runs, seed or 0, stochastic or "auto")


# For the few draws that a question such as `threshold` solves: optimising would cost more time.
PLAINLY = Solver(engine="plain")


def time_of(model: Model, given: object) -> float:
    """A time, from a number, from text such as "2*365", or from a date in days after the start."""
    if isinstance(given, float):
        return given
    return read_number(dates.numbered(given, model.file.start_date))


def time_grid(until: float, points: int) -> np.ndarray:
    """`points` even times from 0 to `until`."""
    if not 0 < until < np.inf:
        raise InputError(f"`until` must be a time above 0, not {until:g}.")
    if not 2 <= points <= MAX_POINTS:
        raise InputError(f"`points` must be from 2 to {MAX_POINTS:,}, not {points}.")
    return np.linspace(0, until, points)


@dataclass(frozen=True)
class Request:
    """Some outputs or other readings, with the time span and the solver to compute them by."""

    outputs: tuple[Output, ...] = ()
    until: float | None = None
    points: int = POINTS
    solver: Solver = Solver()
    times: tuple[float, ...] = ()  # of a series, if they are not even
    # Whether it is for one draw. Its times are then padded, so that other counts share its kernel.
    alone: bool = False
    # The names that any scenario or control sets. They are inputs in all, so one kernel serves.
    settable: tuple[str, ...] = ()
    # Whether a search asks, which solves its end again: a large equilibrium is then not judged.
    provisional: bool = False
    chance: Chance | None = None
    # Readings beside the outputs. They hold arrays, which cannot be compared or hashed.
    named: Mapping[str, Reading] = field(default_factory=dict, compare=False)

    @classmethod
    def of(
        cls,
        model: Model,
        outputs: Sequence[str] | str | None,
        until: float | str | None,
        points: int | None,
        solver: Solver,
    ) -> "Request":
        """The checked request. What is None defaults to the model's own study."""
        study = default_study(model)
        if outputs is None:
            outputs = study.outputs or ()
        parsed = parse_outputs(outputs, model.system)
        given = study.until if until is None else until
        until = None if given is None else time_of(model, given)
        points = study.points if points is None else points
        if until is not None:
            time_grid(until, points)  # which refuses a span that is wrong
        for output in parsed:
            if until is None and output.needs_span:
                raise InputError(f"{output.text} needs a time span: give `until` (--until).")
        return cls(outputs=parsed, until=until, points=points, solver=solver)

    def readings(self, system: System) -> dict[Hashable, Reading]:
        """All that must be solved for, by name. The name of an output's reading is that output."""
        readings: dict[Hashable, Reading] = {}
        for output in self.outputs:
            readings[output] = output.reading(system, self.series)
        for name, reading in self.named.items():
            readings[name] = reading
        return readings

    def is_simulated(self, output: Output) -> bool:
        """Whether the output is a mean over stochastic runs."""
        return self.chance is not None and output.family == "trajectory"

    def without_runs(self) -> "Request":
        """The request for its other outputs alone, which may be none."""
        solved = tuple(output for output in self.outputs if not self.is_simulated(output))
        return replace(self, outputs=solved, chance=None)

    @property
    def end(self) -> float:
        """The last time that any output looks at."""
        times = [output.time for output in self.outputs]  # 0 for one that names no time
        if any(output.needs_span for output in self.outputs):
            times.append(self.until or 0)
        return max(times, default=0)

    @cached_property
    def series(self) -> np.ndarray:
        """The saved times of a series. Without `until` there is none, and any span will do."""
        return np.array(self.times) if self.times else time_grid(self.until or 1, self.points)

    @cached_property
    def columns(self) -> list[Column]:
        """The numbers that each draw gives, in order."""
        columns = []
        for output in self.outputs:
            if output.is_series:
                columns += [Column(output.text, time) for time in self.series.tolist()]
            else:
                columns.append(Column(output.text))
        return columns

"""Trajectories, at the baseline or for every draw."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ensemble.arrays import Columns
from ensemble.errors import InputError, require
from ensemble.formats.loading import Source, load_model
from ensemble.model.equations.strata import split
from ensemble.model.model import Model
from ensemble.model.outputs.readings import Course
from ensemble.model.outputs.solution import Column, Solution
from ensemble.queries.event_times import event_times
from ensemble.queries.experiment_keys import default_study
from ensemble.queries.solving import (
    accuracy,
    chance_checks,
    checks,
    entrance,
    negative_states,
    status_columns,
)
from ensemble.queries.solving.question import Draws, Options, asking, columns_of, solver_of
from ensemble.queries.solving.request import POINTS, Chance, Request, Solver, time_grid, time_of

_QUOTES = "'\""
_TEXT_OR_DATES = "OUMm"  # NumPy's kinds of array: objects, text, dates and durations


@dataclass(frozen=True)
class Trajectories:
    """Trajectories. A failed draw keeps its place, with NaN from where it failed."""

    values: np.ndarray  # [draw, time, state]
    times: np.ndarray
    states: tuple[str, ...]
    status: pd.Series
    reason: pd.Series
    difference: float | None = None  # at the baseline, the most that a stricter solve differs by
    events: pd.DataFrame | None = None  # if asked for, each firing's draw, time and event
    stochastic: str | None = None  # "exact" or "leap", if there is a row for each draw and run

    def __getitem__(self, state: str) -> np.ndarray:
        """One state or element, as [draw, time]. A stratified state gives its total."""
        elements = [k for k, name in enumerate(self.states) if name.startswith(f"{state}[")]
        if elements:
            return self.values[:, :, elements].sum(2)
        state, subscripts = split(state)
        if subscripts:
            state += f"[{','.join(label.strip(_QUOTES) for label in subscripts)}]"
        return self.values[:, :, self.states.index(require("state", state, self.states))]

    def to_frame(self) -> pd.DataFrame:
        """A row for each draw, any run, and time."""
        if not self.stochastic:
            rows = pd.MultiIndex.from_product(
                [self.status.index, self.times], names=["draw", "time"]
            )
        else:
            each = self.status.index.repeat(len(self.times)).to_frame(index=False)
            rows = pd.MultiIndex.from_frame(each.assign(time=np.tile(self.times, len(self.status))))
        return pd.DataFrame(self.values.reshape(-1, len(self.states)), rows, self.states)


@asking("Solving")
def simulate(
    model: Source,
    draws: Draws | None = None,
    times: ArrayLike | None = None,
    *,
    until: float | str | None = None,
    points: int | None = None,
    definitions: bool = False,
    events: bool = False,
    chance: Chance | None = None,
    **options: Unpack[Options],
) -> Trajectories:
    """The states at `times`. `ensemble.simulate` describes the arguments."""
    model = load_model(model)
    solver = solver_of(model, options)
    times = _times(model, times, until=until, points=points)
    columns, index = columns_of(model, draws)
    count, at_baseline = len(index), draws is None
    system = model.system
    arrays = system.states
    if definitions:
        arrays += model.definitions + system.settable
    names = system.elements(arrays)
    course = Course(tuple(map(system.strata.node, arrays)), times)
    checks.check_start(model)
    checks.check_data(model, course.expressions, times[-1])
    if chance:
        if events:
            raise InputError("`events` lists the firings of the equations. Leave out `runs`.")
        request = Request(solver=solver, chance=chance, named={"course": course})
        return _by_chance(model, request, columns, index, names=names)

    # To be checked like any answer, it has a column for each name at each time.
    def solve(solver: Solver) -> Solution:
        request = Request(solver=solver, alone=at_baseline, named={"course": course})
        results = entrance.read(model, request, columns, count)
        value = results["course"].reshape(count, len(times) * len(names))
        return Solution(value=value, code=results.code("course")[:, None])

    def label(column: int) -> str:
        time, name = divmod(column, len(names))
        return Column(names[name], times[time]).label

    if at_baseline:
        which = np.tile(np.arange(len(names)), len(times))
        solution, checked = accuracy.checked(solve, solver, which=which, label=label)
    else:
        solution, checked = solve(solver), {}
    negative_states.notice(model, columns, solution.code, solver=solver, end=times[-1])
    firings = None
    if events:
        firings = event_times(model, columns, count, end=times[-1], solver=solver)
        firings = firings.assign(draw=index[firings["draw"]])
    worded = status_columns.statuses(solution.code)
    return Trajectories(
        values=solution.value.reshape(count, len(times), len(names)),
        times=times,
        states=names,
        status=pd.Series(worded["status"], index, name="status"),
        reason=pd.Series(worded["reason"], index, name="reason"),
        difference=checked.get("difference"),
        events=firings,
    )


def _by_chance(
    model: Model, request: Request, columns: Columns, draws: pd.Index, *, names: tuple[str, ...]
) -> Trajectories:
    """Every run of the request's course."""
    course, chance = request.named["course"], request.chance
    assert isinstance(course, Course) and chance is not None
    chance_checks.check_runs(model, course.expressions, request)
    results = entrance.read(model, request, columns, len(draws))
    worded = status_columns.statuses(results.run_codes("course").reshape(-1, 1))
    rows = [draws.to_flat_index(), range(chance.runs)]
    index = pd.MultiIndex.from_product(rows, names=["draw", "run"])
    return Trajectories(
        values=results["course"].reshape(len(index), len(course.times), len(names)),
        times=course.times,
        states=names,
        status=pd.Series(worded["status"], index, name="status"),
        reason=pd.Series(worded["reason"], index, name="reason"),
        stochastic=chance_checks.method_for(model, chance),
    )


def _times(
    model: Model, times: ArrayLike | None, *, until: float | str | None, points: int | None
) -> np.ndarray:
    """The times to save, as checked numbers."""
    if times is None:
        if until is None:
            until = default_study(model).until
        if until is None:
            raise InputError("Say how long to simulate: give `times` or `until` (--until).")
        times = time_grid(time_of(model, until), POINTS if points is None else points)
    if np.asarray(times).dtype.kind in _TEXT_OR_DATES:
        times = [time_of(model, x) for x in np.atleast_1d(times)]
    times = np.atleast_1d(np.asarray(times, float))
    if times.ndim > 1 or not len(times) or not (np.isfinite(times) & (times >= 0)).all():
        raise InputError("`times` is a list of finite times, from 0 on.")
    if (np.diff(times) < 0).any():
        raise InputError("`times` must be in rising order.")
    return times

"""Trajectories, at the baseline or for every draw."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ensemble.errors import InputError, require
from ensemble.formats.loading import Source, load_model
from ensemble.model.equations.strata import base, split
from ensemble.model.outputs.solution import Column, Solution
from ensemble.queries.event_times import event_times
from ensemble.queries.experiment_keys import default_study
from ensemble.queries.solving import accuracy, entrance, negative_states, status_columns
from ensemble.queries.solving.question import Draws, Options, asking, columns_of, solver_of
from ensemble.queries.solving.request import POINTS, Solver, time_grid, time_of

_QUOTES = "'\""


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

    def __getitem__(self, state: str) -> np.ndarray:
        """One state or element, as [draw, time]. A stratified state gives its total."""
        if own := [k for k, name in enumerate(self.states) if base(name) == state != name]:
            return self.values[:, :, own].sum(2)
        name, subscripts = split(state)
        state = name + f"[{','.join(x.strip(_QUOTES) for x in subscripts)}]" * bool(subscripts)
        return self.values[:, :, self.states.index(require("state", state, self.states))]

    def to_frame(self) -> pd.DataFrame:
        """A row for each draw and time."""
        rows = pd.MultiIndex.from_product([self.status.index, self.times], names=["draw", "time"])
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
    **options: Unpack[Options],
) -> Trajectories:
    """The states at `times`. `ensemble.simulate` describes the arguments."""
    model = load_model(model)
    solver = solver_of(model, options)
    if times is None:
        if (end := default_study(model).until if until is None else until) is None:
            raise InputError("Say how long to simulate: give `times` or `until` (--until).")
        times = time_grid(time_of(model, end), POINTS if points is None else points)
    if np.asarray(times).dtype.kind in "OUMm":
        times = [time_of(model, x) for x in np.atleast_1d(times)]
    times = np.atleast_1d(np.asarray(times, float))
    if times.ndim > 1 or not len(times) or not (np.isfinite(times) & (times >= 0)).all():
        raise InputError("`times` is a list of finite times, from 0 on.")
    if (np.diff(times) < 0).any():
        raise InputError("`times` must be in rising order.")
    columns, index = columns_of(model, draws)
    system = model.system
    arrays = system.states + (model.definitions + system.settable if definitions else ())
    names, wanted = system.elements(arrays), list(map(system.strata.node, arrays))

    entrance.check_data(model, wanted, times[-1])

    def by(solver: Solver) -> Solution:
        values, code = entrance.trajectories(
            model, columns, len(index), wanted, times, solver, alone=draws is None
        )
        return Solution(values.reshape(len(index), len(times) * len(names)), code[:, None])

    def label(k: int) -> str:
        return Column(names[k % len(names)], times[k // len(names)]).label

    if draws is None:
        which = np.tile(np.arange(len(names)), len(times))
        found, checked = accuracy.checked(by, solver, which, label)
    else:
        found, checked = by(solver), {}
    negative_states.notice(model, solver, times[-1], columns, found.code)
    told = (pd.Series(x, index, name=k) for k, x in status_columns.statuses(found.code).items())
    state, reason = told
    values = found.value.reshape(len(index), len(times), len(names))
    firings = event_times(model, columns, len(index), times[-1], solver) if events else None
    return Trajectories(
        values=values,
        times=times,
        states=names,
        status=state,
        reason=reason,
        difference=checked.get("difference"),
        events=None if firings is None else firings.assign(draw=index[firings["draw"]]),
    )

"""Telling the user which compartment fell below 0, when, and by which flow."""

from typing import NamedTuple

import numpy as np

from ensemble.arrays import Columns
from ensemble.errors import notify, shorten
from ensemble.expressions.array_evaluation import flattened
from ensemble.expressions.array_nodes import spread
from ensemble.model.equations.strata import base
from ensemble.model.equations.transitions import Transition
from ensemble.model.model import Model
from ensemble.model.outputs.readings import BelowZero, Course, Reading
from ensemble.model.values import inputs
from ensemble.queries.solving import entrance
from ensemble.queries.solving.request import POINTS, Request, Solver
from ensemble.queries.solving.results import Results
from ensemble.status import Code

LEAD = "A state goes negative in"
_TINY = 1e-300  # so that a state that is always 0 is not 0 / 0


class _Fall(NamedTuple):
    """Where a state falls below 0."""

    row: int  # of the state vector
    time: float
    soon_after: float
    states: np.ndarray  # at that later time


def notice(model: Model, columns: Columns, code: np.ndarray, *, solver: Solver, end: float) -> None:
    """Give a notice if any draw of `code`, as [draw, column], had a state below 0."""
    below = np.flatnonzero((code == Code.BELOW_ZERO).any(1))
    if len(below):
        first = {name: values[below[:1]] for name, values in columns.items()}
        notify(counted(len(below), len(code)) + explain(model, solver, end, first))


def counted(below: int, draws: int) -> str:
    """The lead of the notice, which says in how many draws it happens, if there are several."""
    if draws == 1:
        return ""
    return f"{LEAD} {below:,} of {draws:,} draws. In the first: "


def explain(model: Model, solver: Solver, end: float, columns: Columns) -> str:
    """What happens in the one draw that `columns` holds."""
    fall = _first_fall(model, columns, solver=solver, end=end)
    name = model.states[fall.row]
    if flow := _greatest_drain(model, columns, fall):
        cause = f'the flow "{flow.arrow}" = "{shorten(flow.text)}" still drains it'
    elif any(base(name) in dict(event.changes) for event in model.system.events):
        cause = "an event or its equation drains it"
    else:
        cause = "its equation still drains it"
    return (
        f"{name} falls below 0 at time {fall.time:.4g}, where {cause}. If it counts individuals, "
        f"make that outflow stop with it, as in if({name} > 0, rate, 0)."
    )


def _first_fall(model: Model, columns: Columns, *, solver: Solver, end: float) -> _Fall:
    """The solver says by when a state has fallen. Two finer looks then find the moment."""

    def solved(times: np.ndarray) -> Results:
        named: dict[str, Reading] = {"y": Course(model.system.vector, times), "by": BelowZero()}
        return entrance.read(model, Request(solver=solver, named=named), columns, 1)

    def first_below(values: np.ndarray) -> int:
        return max(1, int(np.argmax(values < 0)))

    by_when = float(solved(np.linspace(0, end, POINTS))["by"][0])
    times = np.linspace(0, min(end, by_when), POINTS)
    y = solved(times)["y"][0]  # [time, state]
    row = int(np.argmin(y.min(0) / (np.abs(y).max(0) + _TINY)))  # the lowest, for its size
    after = first_below(y[:, row])
    times = np.linspace(times[after - 1], times[after], POINTS)
    y = solved(times)["y"][0]
    after = first_below(y[:, row])
    time = np.interp(0, y[[after, after - 1], row], times[[after, after - 1]])
    return _Fall(row=row, time=float(time), soon_after=times[after], states=y[after])


@np.errstate(all="ignore")
def _greatest_drain(model: Model, columns: Columns, fall: _Fall) -> Transition | None:
    """The line of [flows] that takes most from the state just after its fall, if any does."""
    system, rows = model.rows(columns, 1)
    state = base(model.states[fall.row])
    element = system.spans[state].index(fall.row)
    p, _ = system.resolve(rows.T, np, inputs.data(model, system))
    t, y = np.array([fall.soon_after]), system.split(fall.states[:, None])
    greatest, most = None, 0.0
    for flow in system.transitions:
        for end in flow.takes:
            if flow.arrow and end.state == state:
                loss = [spread(end.flow, system.strata.dims(state))]
                rate = flattened(loss, system.compute(loss, t, y, p), 1)[element, 0]
                if rate > most:
                    greatest, most = flow, rate
    return greatest

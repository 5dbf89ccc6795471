"""Telling the user which compartment fell below 0, when, and by which flow."""

from typing import NamedTuple

import numpy as np

from ensemble.arrays import Columns
from ensemble.errors import notify, shorten
from ensemble.expressions.array_evaluation import flattened
from ensemble.expressions.array_nodes import spread
from ensemble.expressions.nodes import Node
from ensemble.model.equations.strata import base
from ensemble.model.equations.transitions import Transition
from ensemble.model.model import Model
from ensemble.model.outputs.readings import Course, Reading, TimeBelowZero
from ensemble.model.values import inputs
from ensemble.queries.solving import entrance
from ensemble.queries.solving.request import POINTS, Request, Solver
from ensemble.queries.solving.results import Results
from ensemble.status import Code

LEAD = "A state goes negative in"  # by which a study that goes on finds its earlier notice
_TINY = 1e-300  # so that a state that is always 0 is not 0 / 0


class _Fall(NamedTuple):
    """Where a state falls below 0."""

    place: int  # among the model's states
    time: float
    soon_after: float
    states: np.ndarray  # at that later time


def notice(model: Model, columns: Columns, code: np.ndarray, *, solver: Solver, end: float) -> None:
    """Give a notice if any draw of `code`, as [draw, output], had a state below 0."""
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
    name = model.states[fall.place]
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
        named: dict[str, Reading] = {
            "states": Course(model.system.vector, times),
            "fallen by": TimeBelowZero(),  # the end of the step in which the first one fell
        }
        return entrance.read(model, Request(solver=solver, named=named), columns, count=1)

    def first_below(values: np.ndarray) -> int:
        """The first time at which it is below 0, but never time 0, which has none before it."""
        return max(1, int(np.argmax(values < 0)))

    fallen_by = float(solved(np.linspace(0, end, POINTS))["fallen by"][0])
    times = np.linspace(0, min(end, fallen_by), POINTS)
    y = solved(times)["states"][0]  # [time, state]
    # Any that is below 0 by now fell within that one step. The lowest for its size is told of.
    place = int(np.argmin(y.min(0) / (np.abs(y).max(0) + _TINY)))
    after = first_below(y[:, place])
    times = np.linspace(times[after - 1], times[after], POINTS)
    y = solved(times)["states"][0]
    after = first_below(y[:, place])
    rising = [after, after - 1]  # backwards in time, since `interp` needs rising values
    time = np.interp(0, y[rising, place], times[rising])
    return _Fall(place=place, time=float(time), soon_after=times[after], states=y[after])


@np.errstate(all="ignore")
def _greatest_drain(model: Model, columns: Columns, fall: _Fall) -> Transition | None:
    """The line of [flows] that takes most from the state just after its fall, if any does."""
    # In this system, what `columns` gives is no longer derived from other parameters.
    system, draw = model.rows(columns, count=1)
    parameters, _ = system.resolve(draw.T, xp=np, data=inputs.data(model, system))
    time = np.array([fall.soon_after])
    states = system.split(fall.states[:, None])  # an array for each name
    name = base(model.states[fall.place])  # S, for S[child]
    element = system.spans[name].index(fall.place)

    def rate_of(loss: Node) -> float:
        """What the fallen element loses, out of an expression for all the elements."""
        whole = [spread(loss, system.strata.dims(name))]
        values = system.compute(whole, t=time, y=states, p=parameters)
        return float(flattened(whole, values, 1)[element, 0])

    greatest, most = None, 0.0
    for flow in system.transitions:
        if not flow.arrow:  # it is from the equations, and has no line to quote
            continue
        for source in flow.takes:
            rate = rate_of(source.flow) if source.state == name else 0
            if rate > most:
                greatest, most = flow, rate
    return greatest

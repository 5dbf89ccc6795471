"""Telling the user which compartment fell below 0, when, and by which flow."""

import numpy as np

from ensemble.arrays import Columns
from ensemble.errors import notify, shorten
from ensemble.expressions.array_evaluation import flattened
from ensemble.expressions.array_nodes import spread
from ensemble.model.equations.strata import base
from ensemble.model.model import Model
from ensemble.model.values import inputs
from ensemble.queries.solving import entrance, kernels
from ensemble.queries.solving.request import POINTS, Solver
from ensemble.status import Code

LEAD = "A state goes negative in"


def notice(model: Model, solver: Solver, end: float, columns: Columns, code: np.ndarray) -> None:
    """Give a notice if any draw of `code`, as [draw, column], had a state below 0."""
    below = np.flatnonzero((code == Code.BELOW_ZERO).any(1))
    if len(below):
        first = {name: x[below[:1]] for name, x in columns.items()}
        notify(counted(len(below), len(code)) + explain(model, solver, end, first))


def counted(below: int, draws: int) -> str:
    """The lead of the notice, which says in how many draws it happens."""
    return f"{LEAD} {below:,} of {draws:,} draws. In the first: " * (draws > 1)


def explain(model: Model, solver: Solver, end: float, columns: Columns) -> str:
    """What happens in the one draw that `columns` holds."""
    system, rows = model.rows(columns, 1)
    shapes: dict[str, tuple[int, ...]] = {
        "value": (POINTS * len(system.compartments),),
        "negative": (1,),
    }

    def path(times: np.ndarray) -> tuple[np.ndarray, float]:
        plan = kernels.in_time(system, system.vector, (), times, 0, solver)
        found = entrance.attempt(solver, model, system, plan, rows, shapes)
        return found["value"].reshape(POINTS, -1), float(found["negative"][0, 0])

    # The solver says by when it has happened. Two finer looks then find the moment.
    times = np.linspace(0, min(end, path(np.linspace(0, end, POINTS))[1]), POINTS)
    y = path(times)[0]
    state = int(np.argmin(y.min(0) / (np.abs(y).max(0) + 1e-300)))
    after = max(1, int(np.argmax(y[:, state] < 0)))
    times = np.linspace(times[after - 1], times[after], POINTS)
    y = path(times)[0]
    after = max(1, int(np.argmax(y[:, state] < 0)))
    when = np.interp(0, y[[after, after - 1], state], times[[after, after - 1]])

    name, cause, most = system.compartments[state], "its equation still drains it", 0.0
    if any(base(name) in dict(event.changes) for event in system.events):
        cause = "an event or " + cause.replace(" still", "")
    with np.errstate(all="ignore"):
        p = system.resolve(rows.T, np, inputs.data(model, system))[0]
        at = times[after : after + 1], system.split(y[after][:, None]), p
        for flow in system.transitions:
            for loss in flow.takes:
                if not flow.arrow or loss.state != base(name):
                    continue
                laid_out = [spread(loss.flow, system.strata.dims(loss.state))]
                rates = flattened(laid_out, system.compute(laid_out, *at), 1)
                rate = rates[system.spans[loss.state].index(state), 0]
                if rate > most:
                    most = rate
                    cause = f'the flow "{flow.arrow}" = "{shorten(flow.text)}" still drains it'
    return (
        f"{name} falls below 0 at time {when:.4g}, where {cause}. If it counts individuals, "
        f"make that outflow stop with it, as in if({name} > 0, rate, 0)."
    )

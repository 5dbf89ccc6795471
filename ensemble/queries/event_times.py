"""When each event fires, in each draw."""

import numpy as np
import pandas as pd

from ensemble.arrays import Columns
from ensemble.errors import notify
from ensemble.model.model import Model
from ensemble.queries.solving import entrance, kernels
from ensemble.queries.solving.request import Solver

MAX_LISTED = 256  # firings of one draw


def event_times(
    model: Model, columns: Columns, count: int, end: float, solver: Solver
) -> pd.DataFrame:
    """A row for each firing up to `end`: the draw's position, the time and the event.

    A draw that fails has those before it did.
    """
    (system, rows), log = model.rows(columns, count), np.empty((count, 0, 2))
    if system.events:
        wanted = system.observed(system.states[:1])
        plan = kernels.in_time(system, wanted, (), np.array([end]), 0, solver, MAX_LISTED)
        shapes: dict[str, tuple[int, ...]] = {"value": (1 + 2 * MAX_LISTED,)}
        found = entrance.attempt(solver, model, system, plan, rows, shapes)
        log = found["value"][:, 1:].reshape(count, MAX_LISTED, 2)
        if np.isfinite(log[:, -1, 0]).any():
            notify(f"Only the first {MAX_LISTED} firings of a draw are listed.")
    names = np.array([x.name for x in system.events for _ in np.ndindex(x.shape)], str)
    fired = np.isfinite(log[..., 0])
    times, which = log[fired].T
    table = {"draw": fired.nonzero()[0], "time": times, "event": names[which.astype(int)]}
    return pd.DataFrame(table).drop_duplicates(ignore_index=True)  # an event over strata

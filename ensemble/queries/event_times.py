"""When each event fires, in each draw."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ensemble.arrays import Columns
from ensemble.errors import notify
from ensemble.model.model import Model
from ensemble.model.outputs.readings import Firings
from ensemble.queries.solving import entrance
from ensemble.queries.solving.request import Request, Solver

MAX_LISTED = 256  # firings of one draw


def event_times(
    model: Model, columns: Columns, count: int, *, end: float, solver: Solver
) -> pd.DataFrame:
    """A row for each firing up to `end`: the draw's position, the time and the event.

    A draw that fails has those before it did.
    """
    # One that only adds to a count is listed too.
    events = tuple(replace(event, lumps=()) for event in model.system.every_event)
    model = replace(model, system=replace(model.system, events=events))
    times = numbers = np.empty((count, 0))  # each as [draw, firing]
    if events:
        named = {
            "time": Firings("time", end=end, most=MAX_LISTED),
            "event": Firings("event", end=end, most=MAX_LISTED),
        }
        results = entrance.read(model, Request(solver=solver, named=named), columns, count)
        times, numbers = results["time"], results["event"]
        if np.isfinite(times[:, -1]).any():
            notify(f"Only the first {MAX_LISTED} firings of a draw are listed.")
    # An event over strata has a number for each label, and is listed once if they fire together.
    names = np.array([event.name for event in events for _ in np.ndindex(event.shape)], str)
    fired = np.isfinite(times)
    table = {
        "draw": fired.nonzero()[0],
        "time": times[fired],
        "event": names[numbers[fired].astype(int)],
    }
    return pd.DataFrame(table).drop_duplicates(ignore_index=True)

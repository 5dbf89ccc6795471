"""A plan as the rows of a table, and back."""

import numpy as np
import pandas as pd

from ensemble.optimising.choices import Choices, Schedule


def table_of(choices: Choices, plan: Schedule) -> pd.DataFrame:
    """A row for each number, which has no time, and for each knot of each control."""
    times = np.linspace(0, choices.end, plan.intervals + 1)
    rows = [(x.name, np.nan, value) for x, value in zip(choices.numbers, plan.numbers, strict=True)]
    for control, values in zip(choices.controls, plan.controls.T, strict=True):
        if control.high > control.low:
            rows += [(control.name, time, x) for time, x in zip(times, values, strict=True)]
    return pd.DataFrame(rows, columns=["parameter", "time", "value"])


def plan_of(choices: Choices, rows: pd.DataFrame) -> Schedule:
    """The plan that `table_of` gave these rows for."""
    values = {name: own["value"].to_numpy() for name, own in rows.groupby("parameter")}
    plan = choices.unplanned(max(max(map(len, values.values())) - 1, 1))
    plan.numbers[:] = [values[number.name][0] for number in choices.numbers]
    for k, control in enumerate(choices.controls):
        plan.controls[:, k] = values.get(control.name, control.baseline)
    return plan

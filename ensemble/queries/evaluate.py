"""Outputs, at the baseline or for every draw."""

from collections.abc import Sequence
from typing import Unpack

import pandas as pd

from ensemble.formats.loading import Source, load_model
from ensemble.queries.solving import status_columns
from ensemble.queries.solving.question import Draws, Options, answer, asking, columns_of, request_of
from ensemble.queries.solving.request import Chance


@asking("Solving")
def evaluate(
    model: Source,
    draws: Draws | None = None,
    outputs: Sequence[str] | str | None = None,
    *,
    until: float | None = None,
    points: int | None = None,
    runs: int | None = None,
    seed: int | None = None,
    stochastic: str | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """A row for each draw: `status`, a column for each output, and `reason`.

    What `draws` leaves out keeps its baseline. `options` are solver, rtol, atol, device and engine.
    With `runs`, an output over time is the mean of so many stochastic runs, and has its error too.
    """
    model = load_model(model)
    chance = Chance.of(runs, seed, stochastic)
    request = request_of(model, outputs, until=until, points=points, options=options, chance=chance)
    columns, index = columns_of(model, draws)
    solution, checked = answer(model, request, columns, len(index), at_baseline=draws is None)
    simulated = [output.text for output in request.outputs if request.is_simulated(output)]
    table = status_columns.wide(request.columns, solution, simulated).set_axis(index)
    table.attrs.update(checked)
    return table

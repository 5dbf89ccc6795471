"""Outputs, at the baseline or for every draw."""

from collections.abc import Sequence
from typing import Unpack

import pandas as pd

from ensemble.formats.loading import Source, load_model
from ensemble.queries.solving import status_columns
from ensemble.queries.solving.question import Draws, Options, answer, asking, columns_of, request_of


@asking("Solving")
def evaluate(
    model: Source,
    draws: Draws | None = None,
    outputs: Sequence[str] | str | None = None,
    *,
    until: float | None = None,
    points: int | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """A row for each draw: `status`, a column for each output, and `reason`.

    What `draws` leaves out keeps its baseline. `options` are solver, rtol, atol, device and engine.
    """
    model = load_model(model)
    request = request_of(model, outputs, until=until, points=points, options=options)
    columns, index = columns_of(model, draws)
    solution, checked = answer(model, request, columns, len(index), at_baseline=draws is None)
    table = status_columns.wide(request.columns, solution).set_axis(index)
    table.attrs.update(checked)
    return table

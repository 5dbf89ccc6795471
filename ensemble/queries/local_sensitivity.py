"""Local indices, at the baseline or at every draw."""

from collections.abc import Sequence
from typing import Unpack

import pandas as pd

from ensemble.errors import InputError
from ensemble.formats.loading import Source, load_model
from ensemble.model.equations.strata import base
from ensemble.model.values import inputs
from ensemble.queries.solving import checks
from ensemble.queries.solving.question import Draws, Options, answer, asking, columns_of, request_of
from ensemble.sensitivity.methods import local
from ensemble.status import NO_DERIVATIVE_OF_RUNS


@asking("Solving")
def local_sensitivity(
    model: Source,
    outputs: Sequence[str] | str | None = None,
    draws: Draws | None = None,
    *,
    wrt: Sequence[str] | str | None = None,
    start_values: bool = False,
    elements: Sequence[str] | str = (),
    until: float | None = None,
    points: int | None = None,
    runs: int | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """The index dx/dp * p/x of each output to each parameter, at the baseline or at every draw.

    `wrt` chooses the parameters or start values; `start_values` adds all of the latter.
    An array has one row, for all its elements scaled together; `elements` adds a row for each.
    `options` are solver, rtol, atol, device and engine. `runs` is refused, with a pointer.
    """
    if runs is not None:
        raise InputError(f"{NO_DERIVATIVE_OF_RUNS.capitalize()}.")
    model = load_model(model)
    request = request_of(model, outputs, until=until, points=points, options=options)
    checks.say_why_no_derivative(model, request)
    columns, index = columns_of(model, draws)
    states = model.system.states
    if wrt is None:
        drawn = set(map(base, columns))
        names = [name for name in model.quantities if name not in states or name in drawn]
    else:
        names = [model.known(name) for name in ([wrt] if isinstance(wrt, str) else wrt)]
    if start_values or not names:
        names += states
    names = list(dict.fromkeys([*names, *model.elements(elements)]))
    solution, checked = answer(
        model, request, columns, len(index), at_baseline=draws is None, wrt=names
    )
    levels = inputs.levels(model, columns, len(index), names)
    table = local.tidy(request.columns, solution, levels, None if draws is None else index)
    table.attrs.update(checked)
    return table

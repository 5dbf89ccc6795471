"""A single question, from the user's arguments to a checked answer."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ensemble import waiting
from ensemble.arrays import Columns
from ensemble.engine import builds
from ensemble.errors import require
from ensemble.formats.tables import draw_table
from ensemble.model.model import Model
from ensemble.model.outputs.solution import Solution
from ensemble.queries.experiment_keys import default_study
from ensemble.queries.solving import accuracy, entrance, extinction, negative_states
from ensemble.queries.solving.request import Request, Solver, SolverChoice

Draws: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike] | str | PathLike[str]


class Options(TypedDict, total=False):
    """How to solve. None leaves it as the model's own study has it."""

    solver: "SolverChoice | None"
    rtol: float | None
    atol: float | None
    device: str | None
    engine: str | None


@contextmanager
def asking(task: str, quiet: bool = False) -> Iterator[None]:
    """Within it, a long wait says what it is for, and lost speed gives one notice."""
    with waiting.watched(quiet), waiting.doing(task), builds.recorded():
        yield


def columns_of(model: Model, draws: Draws | None) -> tuple[Columns, pd.Index]:
    """The inputs that the draws give, and the draws' labels. None is the baseline alone."""
    if isinstance(draws, str | PathLike):
        draws = draw_table.read_draws(model, Path(draws))
    columns, index = (
        ({}, pd.RangeIndex(1)) if draws is None else draw_table.columns_of(model, draws)
    )
    model.check_start(columns, len(index))
    return columns, index


def solver_of(model: Model, options: Options) -> Solver:
    """The solver's settings: the options, or else those of the model's own study."""
    valid = list(Options.__annotations__)
    given: dict[str, Any] = {
        require("option", k, valid): v for k, v in options.items() if v is not None
    }
    return replace(Solver.of(default_study(model)), **given)


def request_of(
    model: Model,
    outputs: Sequence[str] | str | None,
    until: float | None,
    points: int | None,
    options: Options,
) -> Request:
    """What to compute. Whatever can be seen to be wrong is refused before solving."""
    request = Request.of(model, outputs, until, points, solver_of(model, options))
    entrance.check(model, request)
    return request


def answer(
    model: Model,
    request: Request,
    draws: Draws | None,
    columns: Columns,
    count: int,
    wrt: Sequence[str] = (),
) -> tuple[Solution, dict[str, float]]:
    """The solution, and at the baseline what checking it found."""

    def by(solver: Solver) -> Solution:
        own = replace(request, solver=solver, alone=draws is None)
        return entrance.solve(model, own, columns, count, wrt)

    if draws is None:
        inputs = np.array([model.quantities[name].value for name in wrt])
        which = np.unique([column.output for column in request.columns], return_inverse=True)[1]
        found, checked = accuracy.checked(
            by, request.solver, which, lambda k: request.columns[k].label, inputs
        )
        extinction.notice(model, request, found)
    else:
        found, checked = by(request.solver), {}
    negative_states.notice(model, request.solver, request.end, columns, found.code)
    return found, checked

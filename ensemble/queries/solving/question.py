"""A single question, from the user's arguments to a checked answer."""

import math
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
from ensemble.queries.solving import (
    accuracy,
    checks,
    differences,
    entrance,
    extinction,
    negative_states,
)
from ensemble.queries.solving.request import Chance, Request, Solver, SolverChoice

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
    columns: Columns = {}
    index: pd.Index = pd.RangeIndex(1)
    if draws is not None:
        columns, index = draw_table.columns_of(model, draws)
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
    *,
    until: float | None,
    points: int | None,
    options: Options,
    chance: Chance | None = None,
) -> Request:
    """What to compute. Whatever can be seen to be wrong is refused before solving."""
    request = Request.of(
        model, outputs, until=until, points=points, solver=solver_of(model, options)
    )
    request = replace(request, chance=chance)
    checks.check(model, request)
    return request


def answer(
    model: Model,
    request: Request,
    columns: Columns,
    count: int,
    *,
    at_baseline: bool,
    wrt: Sequence[str] = (),
) -> tuple[Solution, dict[str, float]]:
    """The solution, and what a check of it found. Only the baseline's equations are checked."""
    if at_baseline and not request.chance:
        solution, checked = _checked_baseline(model, request, wrt)
        extinction.notice(model, request, solution)
    else:
        solution, checked = entrance.solve(model, request, columns, count, wrt=wrt), {}
    negative_states.notice(model, columns, solution.code, solver=request.solver, end=request.end)
    return solution, checked


def _checked_baseline(
    model: Model, request: Request, wrt: Sequence[str]
) -> tuple[Solution, dict[str, float]]:
    outputs = [column.output for column in request.columns]
    which = np.unique(outputs, return_inverse=True)[1]
    levels = np.array([model.quantities[name].value for name in wrt])
    ours = None

    def solve(solver: Solver) -> Solution:
        if ours is not None and solver is request.solver:
            return ours
        return entrance.solve(model, replace(request, solver=solver, alone=True), {}, 1, wrt=wrt)

    if differences.pays(model, request, wrt):
        ours, strict = entrance.side_by_side(
            lambda: _in_halves(model, replace(request, alone=True), wrt),
            lambda: differences.strict_slope(model, request, wrt),
        )
        checked = accuracy.confirmed(differences.our_slope(ours, levels), strict, which=which)
        if checked is not None:
            return ours, checked
    return accuracy.checked(
        solve, request.solver, which=which, label=lambda k: request.columns[k].label, inputs=levels
    )


def _in_halves(model: Model, request: Request, wrt: Sequence[str]) -> Solution:
    """The baseline, with half of its derivatives on each of two cores. One kernel serves both."""
    half = math.ceil(len(wrt) / 2)
    first, second = entrance.side_by_side(
        lambda: entrance.solve(model, request, {}, 1, wrt=wrt[:half]),
        lambda: entrance.solve(model, request, {}, 1, wrt=wrt[-half:]),
    )
    assert first.gradient is not None and second.gradient is not None
    shared = 2 * half - len(wrt)  # the middle input of an odd count is in both
    gradient = np.concatenate([first.gradient, second.gradient[:, :, shared:]], axis=2)
    value = np.where(np.isnan(second.value), np.nan, first.value)  # each takes its own steps
    return Solution(value=value, code=np.maximum(first.code, second.code), gradient=gradient)

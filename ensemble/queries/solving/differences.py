"""Many derivatives of a large model, checked at once by strict solves of its values alone.

All inputs are moved together, each up or down at random. The output must then move by the sum of
their indices with those signs, so an error in any one of them shows.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ensemble import waiting
from ensemble.model.equations.strata import base
from ensemble.model.model import Model
from ensemble.model.outputs.solution import Solution
from ensemble.model.values import inputs
from ensemble.queries.solving import entrance
from ensemble.queries.solving.request import Request

# States times inputs. With fewer, solving the derivatives again is quicker than compiling this.
_WORTHWHILE = 20_000
_STEP = 2e-4  # relative: the solver's error and the difference's own are then both near 1e-7
_MOVES = np.array([0, -2, -1, 1, 2])  # in steps
_WEIGHTS = np.array([0, 1, -8, 8, -1]) / 12  # of the central difference of order 4


def pays(model: Model, request: Request, wrt: Sequence[str]) -> bool:
    """Whether this check suits the question, and is the quicker."""
    derived = dict(model.system.derived)
    if any(base(name) in derived for name in wrt):
        return False  # to move one would cut it off from the inputs that it follows
    return request.end > 0 and len(model.system.compartments) * len(wrt) > _WORTHWHILE


def _signs(count: int) -> np.ndarray:
    return np.random.default_rng(0).choice([-1.0, 1.0], count)


def strict_slope(model: Model, request: Request, wrt: Sequence[str]) -> Solution:
    """The baseline's strict values, and as their one derivative that along the common move."""
    columns = {}
    for name, sign in zip(wrt, _signs(len(wrt)), strict=True):
        column = inputs.factor(name) if name in model.system.strata.axes else name
        columns[column] = model.quantities[name].value * (1 + sign * _STEP * _MOVES)
    strict = replace(request, solver=request.solver.stricter(), alone=True)
    with waiting.doing("Checking the answer by a stricter solve"):
        moved = entrance.solve(model, strict, columns, len(_MOVES))
    slope = _WEIGHTS @ moved.value / _STEP
    return moved.part(rows=slice(1))._replace(gradient=slope[None, :, None])


def our_slope(solution: Solution, levels: np.ndarray) -> Solution:
    """The same from the solution's own derivatives, to inputs that have these values."""
    assert solution.gradient is not None
    return solution._replace(gradient=solution.gradient @ (_signs(len(levels)) * levels)[:, None])

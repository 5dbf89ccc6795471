"""The equilibrium without infection, at which R0 is taken."""

import itertools
from collections.abc import Sequence
from typing import Literal

import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.equilibrium.final_size import by_integration
from ensemble.dynamics.equilibrium.linear import by_one_solve
from ensemble.dynamics.equilibrium.newton import by_newton
from ensemble.dynamics.equilibrium.subsystem import SteadyState, Subsystem
from ensemble.dynamics.evaluation import Parameters
from ensemble.dynamics.structure.origins import ELIMINATED
from ensemble.model.equations.system import System
from ensemble.numerics import lanes
from ensemble.numerics.integration.step_size import StepControl
from ensemble.numerics.lanes import Vector

Way = Literal["linear", "newton", "integration", "start"]  # the last lets nothing settle


def never_infected(origins: Sequence[int], y0: Vector) -> Vector:
    """The start, with everyone ever infected back in the state that they came from."""
    rows_from: dict[int, list[int]] = {}
    for row, origin in enumerate(origins):
        rows_from.setdefault(origin, []).append(row)
    kept = sorted(set(rows_from) - {ELIMINATED})
    if not kept:
        return jnp.zeros_like(y0)
    # A table with a column of rows for each origin. Short columns are filled with a row of 0.
    padded = jnp.concatenate([y0, jnp.zeros_like(y0[:1])])
    columns = [rows_from[origin] for origin in kept]
    table = np.array(list(itertools.zip_longest(*columns, fillvalue=len(y0))))
    sums = lanes.take(padded, table.ravel().tolist()).reshape(*table.shape, -1).sum(0)
    return lanes.embed(sums, kept, len(y0))


def disease_free(
    system: System, free: Subsystem, p: Parameters, start: Vector, control: StepControl, way: Way
) -> SteadyState:
    """Where the uninfected states settle from `start`."""
    if way == "start":
        zero = jnp.zeros(start.shape[1:], int)
        return SteadyState(y=start, code=zero, cost=zero, most=start)
    if way == "integration" and free.members:
        steady, _ = by_integration(system, free, p=p, y0=start, control=control, held=True)
        return steady
    if way == "linear" and free.members:
        return by_one_solve(system, free, p=p, y0=start)
    return by_newton(system, free, p=p, y0=start, control=control)

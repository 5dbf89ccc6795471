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
    groups: dict[int, list[int]] = {}
    for row, origin in enumerate(origins):
        groups.setdefault(origin, []).append(row)
    if not (kept := sorted(set(groups) - {ELIMINATED})):
        return jnp.zeros_like(y0)
    padded = jnp.concatenate([y0, jnp.zeros_like(y0[:1])])
    turns = np.array(list(itertools.zip_longest(*map(groups.__getitem__, kept), fillvalue=len(y0))))
    sums = lanes.take(padded, turns.ravel().tolist()).reshape(*turns.shape, -1).sum(0)
    return lanes.embed(sums, kept, len(y0))


def disease_free(
    system: System, free: Subsystem, p: Parameters, start: Vector, control: StepControl, way: Way
) -> SteadyState:
    """Where the uninfected states settle from `start`."""
    if way == "start":
        none = jnp.zeros(start.shape[1:], int)
        return SteadyState(y=start, code=none, cost=none, most=start)
    if way == "integration" and free.members:
        return by_integration(system, free, p, start, control, held=True)[0]
    if way == "linear" and free.members:
        return by_one_solve(system, free, p, start)
    return by_newton(system, free, p, start, control)

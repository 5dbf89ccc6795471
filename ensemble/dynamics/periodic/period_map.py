"""The state one period later (the Poincaré map), and its Jacobian (the monodromy matrix)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ensemble.dynamics.evaluation import Parameters, values_of
from ensemble.dynamics.trajectory.ode_problem import OdeProblem
from ensemble.dynamics.trajectory.right_hand_side import Handling
from ensemble.expressions.nodes import Node
from ensemble.model.equations.system import System
from ensemble.numerics import lanes, linear_algebra
from ensemble.numerics.integration.loop import Integrator
from ensemble.numerics.integration.step_size import DIRECTIONS, StepControl
from ensemble.numerics.lanes import Matrix, Scalar, Tree, Vector
from ensemble.numerics.solvers.interface import LaneSolver


class PeriodRun(NamedTuple):
    """What one period of a run gives."""

    y: Vector  # at its end
    code: Scalar
    smooth: Scalar  # whether its derivatives can be trusted
    mean: Vector | None = None  # of what was followed
    peak: Vector | None = None


@dataclass(frozen=True)
class PeriodMap:
    """Runs a system from the start of a period to its end."""

    system: System
    solver: LaneSolver
    handling: Handling
    control: StepControl

    def __call__(
        self, p: Parameters, y0: Vector, wanted: Scalar, spanned: Sequence[Node] = ()
    ) -> PeriodRun:
        """The period from y0, in the lanes that are `wanted`."""
        system, zero = self.system.with_empty_groups, jnp.zeros(y0.shape[1:])
        assert system.period
        period = values_of(system, [system.period], zero, None, p)[0]
        # A little more, so that whatever happens as the period ends is part of it.
        end, longer = lax.stop_gradient(period) * (1 + 1e-11), lanes.slope_of(period)
        problem = OdeProblem(
            system, p, self.control, end, spanned, handling=self.handling, cyclic=True
        )
        integrator = Integrator(problem, self.solver, self.control, y0, end)
        start = integrator.start(dense=False)
        last = integrator.to(start._replace(code=jnp.where(wanted, 0, -1)), end)
        rates, now = (
            lax.stop_gradient(values_of(system, x, end, last.y1, p))
            for x in (system.rates, spanned)
        )
        found = PeriodRun(
            y=last.y1 + jnp.nan_to_num(rates) * longer,
            code=jnp.maximum(last.code, 0),
            smooth=~last.memory.no_derivative,
        )
        if (span := last.memory.span) is None:
            return found
        return found._replace(mean=(span.area + now * longer) / (end + longer), peak=span.peak)


def with_slopes(
    f: Callable[[Vector], tuple[Vector, Tree]], x: Vector, scale: Vector
) -> tuple[Vector, Matrix, Tree]:
    """f's two results at x, with the first one's slopes to x / scale between them.

    The solver controls the error of these slopes too.
    """

    def along(direction: Array) -> tuple[Vector, Vector, Tree]:
        return jax.jvp(f, (x,), (direction,), has_aux=True)

    basis = linear_algebra.identity(len(x)) * scale
    return jax.vmap(along, out_axes=(None, 1, None), axis_name=DIRECTIONS)(basis)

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
from ensemble.numerics.integration import delay_history
from ensemble.numerics.integration.loop import Integrator
from ensemble.numerics.integration.step_size import DIRECTIONS, StepControl
from ensemble.numerics.lanes import Matrix, Scalar, Tree, Vector
from ensemble.numerics.solvers.interface import LaneSolver

_PAST_THE_END = 1e-11  # relative: so that whatever happens as the period ends is part of it
_IDLE = -1  # as a code: any but 0 keeps a lane from stepping


class PeriodRun(NamedTuple):
    """What one period of a run gives."""

    y: Vector  # at its end
    code: Scalar
    smooth: Scalar  # whether its derivatives can be trusted
    mean: Vector | None = None  # of what was followed
    peak: Vector | None = None
    # With delays: what gives the delayed quantities at a share of their lengths before the end.
    look_back: Callable[[Array], Vector] | None = None


@dataclass(frozen=True)
class PeriodMap:
    """Runs a system from the start of a period to its end."""

    system: System
    solver: LaneSolver
    handling: Handling
    control: StepControl
    slots: int = 256  # steps that the past of a delay holds
    differentiates: bool = True

    def __call__(
        self,
        p: Parameters,
        y0: Vector,
        wanted: Scalar,
        spanned: Sequence[Node] = (),
        past: Vector | None = None,
    ) -> PeriodRun:
        """The period from y0, in the lanes that are `wanted`, with statistics of `spanned`.

        The period may depend on the inputs. The run has a fixed length, and the derivatives of
        that length are added afterwards: a longer period moves the state along its last rates.
        """
        system = self.system.with_empty_groups
        zero = jnp.zeros(y0.shape[1:])
        assert system.period
        period = values_of(system, [system.period], t=zero, y=None, p=p)[0]
        end = lax.stop_gradient(period) * (1 + _PAST_THE_END)
        longer = lanes.slope_of(period)  # 0, with the period's derivatives
        problem = OdeProblem(
            system,
            p=p,
            control=self.control,
            end=end,
            spanned=spanned,
            handling=self.handling,
            cyclic=True,
            slots=self.slots,
            past=past,
            differentiates=self.differentiates,
        )
        integrator = Integrator(problem, solver=self.solver, control=self.control, y0=y0, end=end)
        start = integrator.start()
        last = integrator.to(start._replace(code=jnp.where(wanted, 0, _IDLE)), end)

        def at_end(nodes: Sequence[Node]) -> Vector:
            values = problem.rhs.branch(nodes, problem.rhs.args_after(last.memory, until=end))
            return lax.stop_gradient(values(end, last.y1, None))

        def look_back(share: Array) -> Vector:
            assert last.memory.history is not None
            history = delay_history.completed(last.memory.history, until=end)
            t, lengths = period, problem.rhs.lengths(end, p)
            each = [
                delay_history.lookup(history, t, lengths, block, present=None, share=share)
                for block in problem.rhs.blocks.values()
            ]
            return jnp.concatenate(each)

        last_rates = at_end(system.rates)
        last_values = at_end(spanned)
        run = PeriodRun(
            y=last.y1 + jnp.nan_to_num(last_rates) * longer,
            code=jnp.maximum(last.code, 0),  # an idle lane has not failed
            smooth=~last.memory.no_derivative,
            look_back=look_back if system.delays else None,
        )
        span = last.memory.span
        if span is None:
            return run
        mean = (span.area + last_values * longer) / (end + longer)
        return run._replace(mean=mean, peak=span.peak)


def with_slopes(
    f: Callable[[Vector], tuple[Vector, Tree]], x: Vector, scale: Vector
) -> tuple[Vector, Matrix, Tree]:
    """For an f that gives (value, extra): the value, its slopes to x / scale, and the extra.

    The solver controls the error of these slopes too.
    """

    def along(direction: Array) -> tuple[Vector, Vector, Tree]:
        return jax.jvp(f, (x,), (direction,), has_aux=True)

    basis = linear_algebra.identity(len(x)) * scale
    return jax.vmap(along, out_axes=(None, 1, None), axis_name=DIRECTIONS)(basis)

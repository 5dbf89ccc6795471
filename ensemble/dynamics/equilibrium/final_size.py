"""An equilibrium that the path decides, such as an epidemic's final size."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.dynamics.equilibrium.subsystem import SteadyState, Subsystem, SubsystemRates
from ensemble.dynamics.evaluation import Parameters
from ensemble.dynamics.trajectory.kernel import follow
from ensemble.dynamics.trajectory.ode_problem import OdeProblem
from ensemble.expressions.array_nodes import masked, spread
from ensemble.expressions.nodes import ZERO
from ensemble.model.equations.system import System
from ensemble.numerics import lanes, linear_algebra, stability
from ensemble.numerics.integration.step_size import StepControl
from ensemble.numerics.lanes import Vector
from ensemble.numerics.solvers.rodas4 import Rodas4
from ensemble.status import Code

_HORIZON = 1e9  # in units of the fastest time scale; further on, rounding moves conserved totals
_DELAYED_HORIZON = 1e4


def by_integration(
    system: System,
    part: Subsystem,
    p: Parameters,
    y0: Vector,
    control: StepControl,
    held: bool,
) -> tuple[SteadyState, Vector]:
    """The state once nothing moves, by integrating with derivatives; and that well before.

    With `held`, the states outside `part` stay at 0; without, they are carried along.
    """
    if held:
        member = np.isin(np.arange(len(y0)), part.members)
        masks = (
            member[rows].reshape(x.shape)
            for rows, x in zip(system.spans.values(), system.rates, strict=True)
        )
        rates = (
            masked(x, own) if own.any() else spread(ZERO, x.shape)
            for x, own in zip(system.rates, masks, strict=True)
        )
        moving, y0 = replace(system, rates=tuple(rates), events=()), y0 * member[:, None]
    else:
        moving = system
    fixed = SubsystemRates(system, part, *lax.stop_gradient((list(p), y0)))
    first, slopes = linear_algebra.jacobian(fixed.rates, fixed.start)
    rate = stability.fastest(slopes)
    end = (_DELAYED_HORIZON if system.delays else _HORIZON) / rate
    beyond = end * (1 + 2e-12) if moving.events else end  # a reading comes just after any event
    problem = OdeProblem(
        moving.with_empty_groups, p, control, beyond, slots=2048, handling="averaged"
    )
    last, saved = follow(problem, Rodas4(), y0, jnp.stack([end / 3, end]), system.vector)
    saved = saved - lax.stop_gradient(jnp.where(jnp.abs(saved) < 1e-13 * last.peak, saved, 0))
    early, late = lax.stop_gradient(lanes.take(saved, part.members, 1))
    stable = stability.decays(fixed.linearised(late), rate, margin=-1e-8)
    if last.memory.now is not None:  # a state held on a threshold is pushed back from both sides
        stable |= last.memory.now.mode.held.any(0)
    code = jnp.where((late < 0).any(0), Code.NEGATIVE, jnp.where(stable, 0, Code.UNSTABLE))
    code = jnp.where(same(early, late).all(0), code, Code.NO_EQUILIBRIUM)
    if last.memory.agenda is not None:
        code = jnp.where(jnp.isfinite(last.memory.agenda.soonest), Code.NO_EQUILIBRIUM, code)
    code = jnp.where(jnp.isfinite(first).all(0), code, Code.NOT_FINITE)
    saved = _with_slope(saved, jnp.where(last.memory.no_derivative, jnp.nan, 1.0))
    return SteadyState(y=saved[1], code=code, cost=last.steps, most=last.peak), saved[0]


def same(early: Array, late: Array) -> Array:
    """Whether each value has stopped moving."""
    return jnp.abs(early - late) <= 1e-6 * jnp.abs(late)


@jax.custom_jvp
def _with_slope(x: Array, factor: Array) -> Array:
    return x


_with_slope.defjvps(lambda tangent, _, x, factor: tangent * factor, None)

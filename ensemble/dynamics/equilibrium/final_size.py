"""An equilibrium that the path decides, such as an epidemic's final size.

The rates are 0 at a whole range of such states, so no equation picks out the one that is reached.
The model is solved for a very long time instead. It has settled if the state at the end is the
same as it was a third of the way there.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.dynamics.equilibrium.subsystem import SteadyState, Subsystem, without_derivatives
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
_DELAYED_HORIZON = 1e4  # the same, for a model with delays
_PAST_EVENTS = 2e-12  # relative: the run goes on by this, as a reading comes just after any event
_HISTORY_SLOTS = 2048  # steps that are kept for the delays to read
_NEGLIGIBLE = 1e-13  # of a state's peak: any less is 0
_NEUTRAL = -1e-8  # a margin below 0, so that a state which neither grows nor decays is stable
_SETTLED = 1e-6  # relative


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
    moving = system
    if held:
        is_member = np.isin(np.arange(len(y0)), part.members)
        moving = _only_members_move(system, is_member)
        y0 = y0 * is_member[:, None]
    fixed = without_derivatives(system, part, p=p, y0=y0)
    rates_at_start, slopes = linear_algebra.jacobian(fixed.rates, fixed.start)
    fastest = stability.fastest(slopes)
    horizon = _DELAYED_HORIZON if system.delays else _HORIZON
    end = horizon / fastest
    problem = OdeProblem(
        moving.with_empty_groups,
        p=p,
        control=control,
        end=end * (1 + _PAST_EVENTS) if moving.events else end,
        slots=_HISTORY_SLOTS,
        handling="averaged",
    )
    times = jnp.stack([end / 3, end])
    last, saved = follow(problem, solver=Rodas4(), y0=y0, times=times, wanted=system.vector)
    # What is negligible becomes 0, but keeps its derivatives.
    negligible = jnp.where(jnp.abs(saved) < _NEGLIGIBLE * last.peak, saved, 0)
    saved = saved - lax.stop_gradient(negligible)

    early, late = lax.stop_gradient(lanes.take(saved, part.members, axis=1))
    stable = stability.decays(fixed.linearised(late), fastest, margin=_NEUTRAL)
    if last.memory.now is not None:  # a state held on a threshold is pushed back from both sides
        stable |= last.memory.now.mode.held.any(0)
    # Of several faults, the one that is tested last is reported.
    negative = (late < 0).any(0)
    code = jnp.where(stable, 0, Code.UNSTABLE)
    code = jnp.where(negative, Code.NEGATIVE, code)
    code = jnp.where(same(early, late).all(0), code, Code.NO_EQUILIBRIUM)
    if last.memory.agenda is not None:
        event_to_come = jnp.isfinite(last.memory.agenda.soonest)
        code = jnp.where(event_to_come, Code.NO_EQUILIBRIUM, code)
    code = jnp.where(jnp.isfinite(rates_at_start).all(0), code, Code.NOT_FINITE)
    saved = _with_slope(saved, jnp.where(last.memory.no_derivative, jnp.nan, 1.0))
    return SteadyState(y=saved[1], code=code, cost=last.steps, most=last.peak), saved[0]


def _only_members_move(system: System, is_member: np.ndarray) -> System:
    """The system without its events, and with a rate of 0 for each row that is no member."""
    rates = []
    for rows, rate in zip(system.spans.values(), system.rates, strict=True):
        moves = is_member[rows].reshape(rate.shape)
        if moves.any():
            rates.append(masked(rate, moves))
        else:
            rates.append(spread(ZERO, rate.shape))
    return replace(system, rates=tuple(rates), events=())


def same(early: Array, late: Array) -> Array:
    """Whether each value has stopped moving."""
    return jnp.abs(early - late) <= _SETTLED * jnp.abs(late)


@jax.custom_jvp
def _with_slope(x: Array, factor: Array) -> Array:
    """x itself, with its derivatives multiplied by `factor`. NaN marks them as unknown."""
    return x


_with_slope.defjvps(lambda tangent, _, x, factor: tangent * factor, None)

"""An isolated equilibrium of some of a system's states, and how it moves with the inputs.

Newton's method alone may end on any equilibrium, stable or not. So a stiff solver first follows the
model from its start for a very long time, and Newton's method only polishes where that ends.
Derivatives are not carried along the way: they follow from the rates at the equilibrium.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ensemble.dynamics.equilibrium.subsystem import (
    SteadyState,
    Subsystem,
    SubsystemRates,
    without_derivatives,
)
from ensemble.dynamics.evaluation import Parameters
from ensemble.model.equations.system import System
from ensemble.numerics import lanes, linear_algebra, stability
from ensemble.numerics.integration.loop import Equation, Integrator, Step
from ensemble.numerics.integration.step_size import StepControl, smallest_start
from ensemble.numerics.lanes import Matrix, Scalar, Vector
from ensemble.numerics.solvers.rodas4 import Rodas4
from ensemble.status import Code

_HORIZON = 1e13  # in units of the fastest time scale at the start
_TRICKLE = 1e-15  # a pull towards the start, so that nothing decays for ever
_FIRST_STEP = 0.1  # of the fastest time scale
_MOST_GROWTH = 100.0  # of the step size, from one step to the next
_ROUNDING = 1e-9  # of the smallest start: a state that never exceeds this was never occupied
_NEAR = 1e-3  # of a state's peak: the most that polishing may move it
_NEGLIGIBLE = 1e-14  # of a state's peak: any less is 0
_SETTLED = 1e-9  # relative: a Newton step that moves each state by less is the last
_MOST_NEWTON_STEPS = 20


def by_newton(
    system: System, part: Subsystem, p: Parameters, y0: Vector, control: StepControl
) -> SteadyState:
    """The isolated equilibrium that the start tends to, polished by Newton's method.

    Delays are taken as 0 on the way, and counted when judging stability.
    """
    live = SubsystemRates(system, part, p=p, y0=y0)
    if not part.members:
        zero = live.zero.astype(int)
        return SteadyState(y=0 * y0, code=zero, cost=zero, most=0 * y0)
    fixed = without_derivatives(system, part, p=p, y0=y0)
    rates_at_start, slopes_at_start = linear_algebra.jacobian(fixed.rates, fixed.start)
    fastest = stability.fastest(slopes_at_start)

    last = _approach(fixed, fastest, control)
    rounding = _ROUNDING * smallest_start(fixed.start)
    peak = jnp.maximum(last.peak, rounding)
    x, slopes, inverse, converged = _polish(
        fixed, pull=fastest, x=last.y1, peak=peak, wanted=last.code == 0
    )

    # Of several faults, the one that is tested last is reported.
    near = (jnp.abs(x - last.y1) <= _NEAR * peak).all(0)
    fastest_here = stability.fastest(slopes)
    code = jnp.zeros_like(last.code)
    if system.delays:
        stable_with_delays = stability.decays(fixed.linearised(x, pull=fastest), fastest_here)
        code = jnp.where(stable_with_delays, 0, Code.OSCILLATES)
    code = jnp.where(stability.decays(slopes, fastest_here), code, Code.UNSTABLE)
    code = jnp.where((x < 0).any(0), Code.NEGATIVE, code)
    code = jnp.where(converged & near, code, Code.NO_EQUILIBRIUM)
    code = jnp.where(jnp.isfinite(rates_at_start).all(0), code, Code.NOT_FINITE)

    # The implicit function theorem, as a Newton step of length 0: x gains only its derivatives.
    residual = live.rates(x, pull=fastest)
    x = x - linear_algebra.apply(inverse, residual - lax.stop_gradient(residual))
    most = live.vector(jnp.where(last.peak > rounding, last.peak, 0))
    return SteadyState(y=live.vector(x), code=code, cost=last.steps, most=most)


def _approach(fixed: SubsystemRates, fastest: Scalar, control: StepControl) -> Step[None]:
    """The last step of a run from the start to the horizon. `fastest` is the fastest rate."""

    def field(t: Array, x: Vector, _: None) -> Array:
        return fixed.rates(x, pull=fastest) - _TRICKLE * fastest * (x - fixed.start)

    problem = Equation(field, memory=None)
    problem.most_growth = _MOST_GROWTH
    integrator = Integrator(
        problem, solver=Rodas4(), control=control, y0=fixed.start, end=_HORIZON / fastest
    )
    first = integrator.start()._replace(size=_FIRST_STEP / fastest)
    return integrator.to(first, integrator.end)


class _NewtonIterate(NamedTuple):
    """What a step of Newton's method gives."""

    x: Vector
    slopes: Matrix  # the Jacobian where the step began
    inverse: Matrix  # of that
    converged: Scalar


# The latest iterate, the lanes that are still busy, and the count of steps.
_Carry = tuple[_NewtonIterate, Scalar, int]


def _polish(
    fixed: SubsystemRates, pull: Scalar, x: Vector, peak: Vector, wanted: Scalar
) -> _NewtonIterate:
    """Newton's method, until every component has settled in its own digits or is exactly 0."""

    def unfinished(carry: _Carry) -> Array:
        _, busy, count = carry
        return busy.any() & (count < _MOST_NEWTON_STEPS)

    def newton_step(carry: _Carry) -> _Carry:
        old, busy, count = carry
        residual, slopes = linear_algebra.jacobian(lambda x: fixed.rates(x, pull), old.x)
        inverse = linear_algebra.inverse(slopes)
        x = old.x - linear_algebra.apply(inverse, residual)
        x = jnp.where(jnp.abs(x) < _NEGLIGIBLE * peak, 0, x)
        converged = (jnp.abs(x - old.x) <= _SETTLED * jnp.abs(x)).all(0)
        new = _NewtonIterate(x=x, slopes=slopes, inverse=inverse, converged=converged)
        return lanes.pick(busy, new, old), busy & ~converged & jnp.isfinite(x).all(0), count + 1

    blank = jnp.zeros((len(x), *x.shape))
    in_no_lane = wanted & False
    first = _NewtonIterate(x=x, slopes=blank, inverse=blank, converged=in_no_lane)
    last, _, _ = lax.while_loop(unfinished, newton_step, (first, wanted, 0))
    return last

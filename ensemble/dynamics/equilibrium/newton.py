"""An isolated equilibrium of some of a system's states, and how it moves with the inputs."""

import jax.numpy as jnp
from jax import Array, lax

from ensemble.dynamics.equilibrium.subsystem import SteadyState, Subsystem, SubsystemRates
from ensemble.dynamics.evaluation import Parameters
from ensemble.model.equations.system import System
from ensemble.numerics import lanes, linear_algebra, stability
from ensemble.numerics.integration.loop import Equation, Integrator
from ensemble.numerics.integration.step_size import StepControl, smallest_start
from ensemble.numerics.lanes import Matrix, Scalar, Vector
from ensemble.numerics.solvers.rodas4 import Rodas4
from ensemble.status import Code

_HORIZON = 1e13  # in units of the fastest time scale at the start
_TRICKLE = 1e-15  # a pull towards the start, so that nothing decays for ever


def by_newton(
    system: System, part: Subsystem, p: Parameters, y0: Vector, control: StepControl
) -> SteadyState:
    """The isolated equilibrium that the start tends to, polished by Newton's method.

    Delays are taken as 0 on the way, and counted when judging stability.
    """
    live = SubsystemRates(system, part, p, y0)
    if not part.members:
        none = live.zero.astype(int)
        return SteadyState(y=0 * y0, code=none, cost=none, most=0 * y0)
    fixed = SubsystemRates(system, part, *lax.stop_gradient((list(p), y0)))
    first, slopes = linear_algebra.jacobian(fixed.rates, fixed.start)
    rate = stability.fastest(slopes)

    def field(t: Array, x: Vector, _: None) -> Array:
        return fixed.rates(x, rate) - _TRICKLE * rate * (x - fixed.start)

    problem = Equation(field, memory=None)
    problem.most_growth = 100.0
    integrator = Integrator(problem, Rodas4(), control, fixed.start, _HORIZON / rate)
    last = integrator.to(integrator.start(dense=False)._replace(size=0.1 / rate), integrator.end)
    rounding = 1e-9 * smallest_start(fixed.start)
    peak = jnp.maximum(last.peak, rounding)
    x, slopes, inverse, converged = _polish(fixed, rate, last.y1, peak, last.code == 0)

    near = (jnp.abs(x - last.y1) <= 1e-3 * peak).all(0)
    rate_here = stability.fastest(slopes)
    code = jnp.zeros_like(last.code)
    if system.delays:
        code = jnp.where(stability.decays(fixed.linearised(x, rate), rate_here), 0, Code.OSCILLATES)
    code = jnp.where(stability.decays(slopes, rate_here), code, Code.UNSTABLE)
    code = jnp.where((x < 0).any(0), Code.NEGATIVE, code)
    code = jnp.where(converged & near, code, Code.NO_EQUILIBRIUM)
    code = jnp.where(jnp.isfinite(first).all(0), code, Code.NOT_FINITE)
    # The implicit function theorem, as a Newton step of length 0.
    residual = live.rates(x, rate)
    x = x - linear_algebra.apply(inverse, residual - lax.stop_gradient(residual))
    most = live.vector(jnp.where(last.peak > rounding, last.peak, 0))
    return SteadyState(y=live.vector(x), code=code, cost=last.steps, most=most)


# The state, its Jacobian, the inverse and whether it has converged; the busy lanes; the count.
_Iterate = tuple[tuple[Vector, Matrix, Matrix, Scalar], Scalar, int]


def _polish(
    fixed: SubsystemRates, rate: Array, x: Vector, peak: Array, wanted: Array
) -> tuple[Array, Array, Array, Array]:
    """Newton's method, until every component has settled in its own digits or is exactly 0."""

    def newton(carry: _Iterate) -> _Iterate:
        old, busy, count = carry
        residual, slopes = linear_algebra.jacobian(lambda x: fixed.rates(x, rate), old[0])
        inverse = linear_algebra.inverse(slopes)
        x = old[0] - linear_algebra.apply(inverse, residual)
        x = jnp.where(jnp.abs(x) < 1e-14 * peak, 0, x)
        converged = (jnp.abs(x - old[0]) <= 1e-9 * jnp.abs(x)).all(0)
        new = lanes.pick(busy, (x, slopes, inverse, converged), old)
        return new, busy & ~converged & jnp.isfinite(x).all(0), count + 1

    blank = jnp.zeros((len(x), *x.shape))
    start = ((x, blank, blank, wanted & False), wanted, 0)
    return lax.while_loop(lambda c: c[1].any() & (c[2] < 20), newton, start)[0]

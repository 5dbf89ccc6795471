"""The equilibrium of rates that are linear in the states, as births and ageing often are."""

import jax.numpy as jnp
from jax import lax

from ensemble.dynamics.equilibrium.subsystem import SteadyState, Subsystem, SubsystemRates
from ensemble.dynamics.evaluation import Parameters
from ensemble.model.equations.system import System
from ensemble.numerics import lanes, linear_algebra, stability
from ensemble.numerics.lanes import Vector
from ensemble.status import Code


def by_one_solve(system: System, part: Subsystem, p: Parameters, y0: Vector) -> SteadyState:
    """The one equilibrium that keeps the start's totals. Where it is in doubt, the code says so."""
    live = SubsystemRates(system, part, p, y0)
    fixed = SubsystemRates(system, part, *lax.stop_gradient((list(p), y0)))
    x = fixed.start
    slopes = linear_algebra.jacobian(fixed.rates, x)[1]
    diagonal = linear_algebra.identity(len(x)) > 0
    rate = lanes.largest(lanes.largest(jnp.abs(slopes)))
    rate = jnp.where(rate > 0, rate, 1)
    # If no flow is negative and no state gives more than it loses, nothing grows or oscillates.
    stable = (diagonal | (slopes >= 0)).all((0, 1))
    stable &= (lanes.total(slopes) <= stability.MARGIN * rate).all(0)
    pull = None
    if part.conservation is not None:
        pull = rate * fixed.shares(x)
        slopes = slopes - pull[:, None] * part.conservation[:, :, None]
    solve = linear_algebra.solver(slopes)

    def residual(of: SubsystemRates, x: Vector) -> Vector:
        rates = of.rates(x)
        return rates if pull is None else rates - pull * of.excess(x)

    for _ in range(2):  # the second refines the first, and shows whether that was right
        old, x = x, x - solve(residual(fixed, x))
        x = jnp.where(jnp.abs(x) < 1e-14 * lanes.largest(jnp.abs(x)) * (fixed.start == 0), 0, x)
    sound = (jnp.abs(x - old) <= 1e-9 * x).all(0) & stable
    sound &= (jnp.abs(solve(jnp.ones_like(x))) * rate < 1e11).all(0)
    # The implicit function theorem, as a Newton step of length 0.
    x = x - lanes.slope_of(solve(residual(live, x)))
    code = jnp.where(sound, 0, Code.NO_EQUILIBRIUM)
    return SteadyState(y=live.vector(x), code=code, cost=jnp.zeros_like(code), most=y0)

"""The equilibrium of rates that are linear in the states, as births and ageing often are."""

import jax.numpy as jnp

from ensemble.dynamics.equilibrium.subsystem import (
    SteadyState,
    Subsystem,
    SubsystemRates,
    without_derivatives,
)
from ensemble.dynamics.evaluation import Parameters
from ensemble.model.equations.system import System
from ensemble.numerics import lanes, linear_algebra, stability
from ensemble.numerics.lanes import Vector
from ensemble.status import Code

_NEGLIGIBLE = 1e-14  # of the largest state: one that starts at 0 and is below this stays 0
_SETTLED = 1e-9  # relative: the most that the second solve may move a state
_SLOWEST = 1e11  # of the fastest time scale: with a slower one, the matrix counts as singular


def by_one_solve(system: System, part: Subsystem, p: Parameters, y0: Vector) -> SteadyState:
    """The one equilibrium that keeps the start's totals. Where it is in doubt, the code says so.

    For linear rates, one step of Newton's method lands on the equilibrium from anywhere.
    """
    live = SubsystemRates(system, part, p=p, y0=y0)
    fixed = without_derivatives(system, part, p=p, y0=y0)
    x = fixed.start
    _, slopes = linear_algebra.jacobian(fixed.rates, x)
    diagonal = linear_algebra.identity(len(x)) > 0
    fastest = lanes.largest(lanes.largest(jnp.abs(slopes)))
    fastest = jnp.where(fastest > 0, fastest, 1)
    # If no flow is negative and no state gives more than it loses, nothing grows or oscillates.
    stable = (diagonal | (slopes >= 0)).all((0, 1))
    stable &= (lanes.total(slopes) <= stability.MARGIN * fastest).all(0)
    pull = None
    if part.conservation is not None:
        pull = fastest * fixed.shares(x)
        slopes = slopes - pull[:, None] * part.conservation[:, :, None]
    solve = linear_algebra.solver(slopes)

    def residual(subsystem: SubsystemRates, x: Vector) -> Vector:
        rates = subsystem.rates(x)
        if pull is None:
            return rates
        return rates - pull * subsystem.excess(x)

    for _ in range(2):  # the second refines the first, and shows whether that was right
        previous = x
        x = x - solve(residual(fixed, x))
        is_rounding = jnp.abs(x) < _NEGLIGIBLE * lanes.largest(jnp.abs(x))
        x = jnp.where(is_rounding & (fixed.start == 0), 0, x)
    sound = (jnp.abs(x - previous) <= _SETTLED * x).all(0) & stable
    time_scales = jnp.abs(solve(jnp.ones_like(x)))
    sound &= (time_scales * fastest < _SLOWEST).all(0)
    # The implicit function theorem, as a Newton step of length 0: x gains only its derivatives.
    x = x - lanes.slope_of(solve(residual(live, x)))
    code = jnp.where(sound, 0, Code.NO_EQUILIBRIUM)
    return SteadyState(y=live.vector(x), code=code, cost=jnp.zeros_like(code), most=y0)

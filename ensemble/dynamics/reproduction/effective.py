"""Rt: the next-generation number at the state and the rates of one time."""

import jax.numpy as jnp
from jax import lax

from ensemble.dynamics.evaluation import Parameters
from ensemble.dynamics.reproduction.next_generation import infection_flows, is_entered
from ensemble.dynamics.reproduction.per_case import per_case
from ensemble.model.equations.system import System
from ensemble.numerics import lanes, linear_algebra
from ensemble.numerics.lanes import Scalar, Vector
from ensemble.numerics.perron_root import perron


def effective_number(system: System, t: Scalar, y: Vector, p: Parameters) -> Scalar:
    """The spectral radius of F V^-1 at y, or NaN where those break the method's assumptions."""
    system = system.undelayed().with_empty_groups
    infected = lanes.take(y, system.rows(system.infected))

    def flows(x: Vector) -> Vector:
        return infection_flows(system, t, y, p, x)

    f, v = jnp.split(per_case(flows, infected), 2)
    # Where the susceptible are the rest of an empty group, one case there would overdraw it.
    is_empty = ~is_entered(f) & (flows(infected)[: len(f)] == 0)
    f = jnp.where(is_empty[:, None], jnp.maximum(f, 0), f)
    stay = linear_algebra.quick_inverse(v)
    k = linear_algebra.product(f, stay)
    fixed = lax.stop_gradient(k)
    found = perron(jnp.where(is_entered(fixed), jnp.maximum(fixed, 0), 0))
    left, right = found.pairs[0]
    # A first case where there is nobody to infect causes others, though it cannot arise itself.
    left = linear_algebra.apply(jnp.swapaxes(fixed, 0, 1), left)
    overlap = jnp.where(found.root > 0, lanes.total(left * right), jnp.inf)
    number = found.root + lanes.slope_of(
        lanes.total(left * linear_algebra.apply(k, right)) / overlap
    )
    sound = (fixed >= -1e-9 * linear_algebra.norm(fixed)).all((0, 1))
    return jnp.where(
        sound & (stay >= -1e-9 * linear_algebra.norm(stay)).all((0, 1)), number, jnp.nan
    )

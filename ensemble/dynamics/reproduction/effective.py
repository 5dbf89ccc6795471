"""Rt: the next-generation number at the state and the rates of one time."""

import jax.numpy as jnp
from jax import lax

from ensemble.dynamics.evaluation import Parameters
from ensemble.dynamics.reproduction.next_generation import infection_flows, is_entered
from ensemble.dynamics.reproduction.per_case import per_case
from ensemble.model.equations.system import System
from ensemble.numerics import lanes, linear_algebra
from ensemble.numerics.lanes import Matrix, Scalar, Vector
from ensemble.numerics.perron_root import perron

_ROUNDING = 1e-9  # of a matrix's norm: an element may be this far below 0


def effective_number(system: System, t: Scalar, y: Vector, p: Parameters) -> Scalar:
    """The spectral radius of F V^-1 at y, or NaN where those break the method's assumptions.

    The root of K = F V^-1 is found without derivatives. They are added from its eigenvectors:
    a change dK moves the root by (left . dK right) / (left . right).
    """
    system = system.undelayed().with_empty_groups
    infected = lanes.take(y, system.rows(system.infected))

    def flows(x: Vector) -> Vector:
        return infection_flows(system, t=t, y=y, p=p, x=x)

    f, v = jnp.split(per_case(flows, infected), 2)
    # Where the susceptible are the rest of an empty group, one case there would overdraw it.
    is_empty = ~is_entered(f) & (flows(infected)[: len(f)] == 0)
    f = jnp.where(is_empty[:, None], jnp.maximum(f, 0), f)
    stay = linear_algebra.quick_inverse(v)  # the time that a case spends in each state
    k = linear_algebra.product(f, stay)

    fixed_k = lax.stop_gradient(k)
    dominant = perron(jnp.where(is_entered(fixed_k), jnp.maximum(fixed_k, 0), 0))
    left, right = dominant.pairs[0]
    # A first case where there is nobody to infect causes others, though it cannot arise itself.
    left = linear_algebra.apply(jnp.swapaxes(fixed_k, 0, 1), left)
    overlap = jnp.where(dominant.root > 0, lanes.total(left * right), jnp.inf)
    change = lanes.total(left * linear_algebra.apply(k, right)) / overlap
    number = dominant.root + lanes.slope_of(change)
    sound = _is_not_negative(fixed_k) & _is_not_negative(stay)
    return jnp.where(sound, number, jnp.nan)


def _is_not_negative(matrix: Matrix) -> Scalar:
    """Whether no element is below 0 by more than rounding."""
    return (matrix >= -_ROUNDING * linear_algebra.norm(matrix)).all((0, 1))

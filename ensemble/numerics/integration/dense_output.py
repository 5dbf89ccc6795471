"""A quantity over one step, as the quartic through its values at five Gauss-Lobatto nodes."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.numerics import lanes
from ensemble.numerics.lanes import Scalar, Vector

NODES = 0.5 + 0.5 * np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])
_FROM_RISES = np.linalg.inv(np.vander(NODES, increasing=True)[1:, 1:])
_NEWTON_STEPS = 4  # towards a maximum


def sample(f: Callable[[Scalar], Vector], t0: Scalar, t1: Scalar) -> Array:
    """f at the nodes of a step: [node, value, lane]."""
    return jax.vmap(f)(t0 * (1 - NODES[:, None]) + t1 * NODES[:, None])


def fit(samples: Array) -> list[Array]:
    """Coefficients by rising power of the share of the step. A constant stays exact."""
    rises = samples[1:] - samples[0]
    return [samples[0], *(lanes.total(row[:, None, None] * rises) for row in _FROM_RISES)]


def value(coefficients: Sequence[Array | float] | Array, x: Array) -> Array:
    """The polynomial at the share x of the step, by Horner's rule."""
    result = jnp.asarray(coefficients[-1])
    for k in range(len(coefficients) - 2, -1, -1):
        result = result * x + coefficients[k]
    return result


def slope(coefficients: Sequence[Array] | Array) -> list[Array]:
    """The coefficients of the polynomial's derivative."""
    return [k * coefficients[k] for k in range(1, len(coefficients))]


def mean(coefficients: Sequence[Array] | Array) -> Array:
    """The polynomial's mean over the step."""
    return sum((c / k for k, c in enumerate(coefficients[1:], 2)), coefficients[0])


def maximum(curve: list[Array], samples: Array) -> tuple[Array, Array]:
    """Where the curve is highest, and its value there.

    By Newton's method from the highest node, whose last step carries the place's derivative.
    """
    top = lanes.largest(samples)
    node = lanes.largest(jnp.where(samples == top, NODES[:, None, None], 0))
    rise = slope(curve)
    bend = slope(rise)
    x = node
    for _ in range(_NEWTON_STEPS):
        x = lax.stop_gradient(x)
        curvature = lax.stop_gradient(value(bend, x))
        concave = curvature < 0
        move = value(rise, x) / jnp.where(concave, curvature, -1)
        x = jnp.where(concave, jnp.clip(x - move, 0, 1), x)
    return x, value(curve, lax.stop_gradient(x))

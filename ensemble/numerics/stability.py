"""Whether an equilibrium is stable, with or without delays."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.numerics import lanes, linear_algebra
from ensemble.numerics.lanes import Matrix, Scalar, Vector

_NODES = 16  # at which the past of each delay is sampled
MARGIN = 1e-12  # of the fastest rate: a slower decay counts as neutral
_CAYLEY_STEP = 1e3  # the time step of the Cayley transform, in units of 1 / rate
_VANISHING = 0.5  # a power with a norm below this goes on to 0
_EXPLODING = 1e100  # one with a norm above this is taken to grow without end
_MOST_SQUARINGS = 44


def fastest(jacobian: Matrix) -> Scalar:
    """A rate to measure time by. Unlike a norm, it does not depend on the states' units."""
    rate = jnp.sqrt(lanes.largest(lanes.total(jnp.abs(jacobian * jnp.swapaxes(jacobian, 0, 1)))))
    return jnp.where((rate > 0) & jnp.isfinite(rate), rate, 1)


def decays(matrix: Matrix, rate: Scalar, margin: float = MARGIN) -> Scalar:
    """Whether every eigenvalue's real part is below -margin * rate.

    The Cayley transform maps those into the unit circle, so its powers vanish just then.
    """
    eye = linear_algebra.identity(len(matrix))
    shifted = matrix / rate + margin * eye
    cayley = 2 * linear_algebra.inverse(eye - _CAYLEY_STEP * shifted) - eye

    def unsure(size: Array) -> Array:
        return (size >= _VANISHING) & (size < _EXPLODING)

    def goes_on(carry: tuple[Array, Array, int]) -> Array:
        _, size, count = carry
        return unsure(size).any() & (count < _MOST_SQUARINGS)

    def square(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        power, size, count = carry
        power = linear_algebra.product(power, power)
        return power, jnp.where(unsure(size), linear_algebra.norm(power), size), count + 1

    start = (cayley, jnp.ones_like(rate), 0)
    _, size, _ = lax.while_loop(goes_on, square, start)
    return size < _VANISHING


def generator(now: Matrix, gains: Matrix, reads: Matrix, inner: Matrix, lengths: Vector) -> Matrix:
    """A matrix whose rightmost eigenvalues are those of y' = now y + gains (reads y)(t - length).

    Where a delay holds another, `inner` has the slopes of its quantity to what that one gives.
    Each past is sampled at Chebyshev nodes (Breda, Maset and Vermiglio 2005).
    """
    x = np.cos(np.pi * np.arange(_NODES + 1) / _NODES)
    weights = np.r_[2, np.ones(_NODES - 1), 2] * (-1.0) ** np.arange(_NODES + 1)
    slope = np.outer(weights, 1 / weights) / (x[:, None] - x + np.eye(_NODES + 1))
    slope = 2 * (slope - np.diag(slope.sum(1)))[1:]
    n = len(now)
    pasts = len(lengths) * _NODES
    oldest = (gains[:, :, None] * np.eye(_NODES)[-1][:, None]).reshape(n, pasts, -1)
    newest = (slope[:, :1, None] * (reads / lengths[:, None])[:, None]).reshape(pasts, n, -1)
    each = linear_algebra.identity(len(lengths)) / lengths
    within = (each[:, None, :, None] * slope[:, None, 1:, None]).reshape(pasts, pasts, -1)
    first_from_oldest = slope[:, :1, None] * np.eye(_NODES)[-1]  # as [node, 1, node]
    nested = (inner / lengths[:, None])[:, None, :, None] * first_from_oldest[..., None]
    within = within + nested.reshape(pasts, pasts, -1)
    return jnp.concatenate([jnp.concatenate(row, 1) for row in ([now, oldest], [newest, within])])

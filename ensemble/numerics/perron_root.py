"""The dominant eigenvalue of a non-negative matrix, and its eigenvectors."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.numerics import lanes, linear_algebra
from ensemble.numerics.lanes import Matrix, Scalar, Vector

_SMALL = 16  # rows, up to which a matrix is squared a fixed number of times
_SQUARINGS = 40  # of the shifted matrix, at most
_GELFAND_SQUARINGS = 6  # they give a power of at least the number of rows
_FEWEST_PRODUCTS = 4  # with a vector, whose growth is a rough root
_SHIFT = 0.25  # of that rough root
_SETTLED = 1e-10  # a change in the normalised power, below which it is squared no more


class Perron(NamedTuple):
    """The spectral radius, and the eigenvectors that go with it."""

    root: Scalar
    # Two (left, right) pairs. They differ just where the root is repeated.
    pairs: tuple[tuple[Vector, Vector], ...]


def perron(k: Matrix) -> Perron:
    """The Perron root of K, by repeated squaring of K + sI.

    The shift parts the root from a second eigenvalue of the same size and opposite sign.
    """
    n = len(k)
    shift, power = _by_convergence(k) if n > _SMALL else _by_count(k)
    starts = np.random.default_rng(0).uniform(0.1, 1, (2, 2, n, 1))
    pairs = tuple(
        (linear_algebra.apply(jnp.swapaxes(power, 0, 1), a), linear_algebra.apply(power, b))
        for a, b in starts
    )
    left, right = pairs[0]
    root = lanes.total(left * linear_algebra.apply(k, right)) / lanes.total(left * right)
    return Perron(root=jnp.where(shift == 0, 0, root), pairs=pairs)


def _normalised(a: Matrix) -> tuple[Matrix, Scalar]:
    size = linear_algebra.norm(a)
    return a / jnp.where(size > 0, size, 1), size


def _shifted(k: Matrix, shift: Scalar) -> Matrix:
    return _normalised(k + jnp.where(shift > 0, shift, 1) * linear_algebra.identity(len(k)))[0]


def _squared(a: Matrix) -> Matrix:
    return _normalised(linear_algebra.product(a, a))[0]


def _by_count(k: Matrix) -> tuple[Scalar, Matrix]:
    """The shift, which is 0 exactly when the root is, and a high power of the shifted matrix."""

    def square(i: Array, carry: tuple[Matrix, Scalar]) -> tuple[Matrix, Scalar]:
        power, estimate = carry
        power, size = _normalised(linear_algebra.product(power, power))
        return power, estimate * size ** (0.5 ** (i + 1))

    # Gelfand's formula.
    _, shift = lax.fori_loop(0, _GELFAND_SQUARINGS, square, _normalised(k))
    return shift, lax.fori_loop(0, _SQUARINGS, lambda _, a: _squared(a), _shifted(k, shift))


def _by_convergence(k: Matrix) -> tuple[Scalar, Matrix]:
    """The same, with no more products of matrices than it takes."""

    def grow(carry: tuple[Vector, Scalar, int, Array]) -> tuple[Vector, Scalar, int, Array]:
        old, logarithm, count, _ = carry
        new = linear_algebra.apply(k, old)
        size = lanes.total(new)
        # The root is 0 if the vector dies out, which it does by losing an entry at each step.
        shrinks = ((new > 0).sum(0) < (old > 0).sum(0)).any()
        return new / jnp.where(size > 0, size, 1), logarithm + jnp.log(size), count + 1, shrinks

    def needs_product(carry: tuple[Vector, Scalar, int, Array]) -> Array:
        _, _, count, shrinks = carry
        return shrinks | (count < _FEWEST_PRODUCTS)

    start = jnp.full(k.shape[1:], 1 / len(k)), jnp.zeros(k.shape[2:]), 0, jnp.array(True)
    _, logarithm, count, _ = lax.while_loop(needs_product, grow, start)

    def square(carry: tuple[Matrix, Scalar, int]) -> tuple[Matrix, Scalar, int]:
        old, moving, count = carry
        new = lanes.pick(moving, _squared(old), old)
        return new, linear_algebra.norm(new - old) > _SETTLED, count + 1

    def needs_squaring(carry: tuple[Matrix, Scalar, int]) -> Array:
        _, moving, count = carry
        return moving.any() & (count < _SQUARINGS)

    shift = _SHIFT * jnp.exp(logarithm / count)
    first = _shifted(k, shift), shift > 0, 0
    power, _, _ = lax.while_loop(needs_squaring, square, first)
    return shift, power

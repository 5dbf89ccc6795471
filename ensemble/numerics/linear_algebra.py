"""Matrices, one in each lane. Small ones are worked on across the lanes, and large ones by LAPACK.

A LAPACK call would stop XLA from fusing the loop around it, and could not use SIMD across draws.
It must also get one matrix at a time. JAX shares a batch among the threads that run our kernels and
waits for them, so they can all come to wait for each other.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.numerics.lanes import Matrix, Scalar, Vector, largest, total

LARGE = 40  # rows, beyond which a matrix is large
_OWN_PRODUCT = 16  # rows, beyond which a matrix product is left to XLA
Result = TypeVar("Result")


def identity(n: int) -> Matrix | np.ndarray:
    """The identity matrix, as [row, column, 1]."""
    if n > LARGE:  # worked out when it is needed, and not written into the program
        return jnp.eye(n)[:, :, None]
    return np.eye(n)[:, :, None]


def apply(a: Matrix | np.ndarray, x: Vector | np.ndarray) -> Vector:
    """The matrix times the vector."""
    if len(x) > LARGE and a.shape[-1] == 1:
        return jnp.matmul(a[..., 0], x)
    return jnp.sum(a * x, 1)


def product(a: Matrix, b: Matrix) -> Matrix:
    """The matrix product."""
    if len(b) > _OWN_PRODUCT and a.shape[-1] == b.shape[-1] == 1:
        return jnp.matmul(a[..., 0], b[..., 0])[..., None]
    if len(b) > _OWN_PRODUCT:
        return jnp.einsum("ijl,jkl->ikl", a, b)
    return jnp.sum(a[:, :, None] * b, 1)


def norm(a: Matrix) -> Scalar:
    """The largest sum of a column's absolute values."""
    return largest(total(jnp.abs(a)))


def jacobian(f: Callable[[Vector], Vector], y: Vector) -> tuple[Vector, Matrix]:
    """f(y), and its Jacobian."""
    basis = jnp.broadcast_to(identity(len(y)), (len(y), *y.shape))
    return jax.vmap(lambda v: jax.jvp(f, (y,), (v,)), out_axes=(None, 1))(basis)


def quick_inverse(a: Matrix) -> Matrix:
    """The inverse by Gauss-Jordan without pivoting, for a caller that can tell a bad result."""
    if len(a) > LARGE:
        return inverse(a)
    index = np.arange(len(a))[:, None]

    def eliminate(k: Array, a: Array) -> Array:
        row = _at(a, k, axis=0)
        column = _at(a, k, axis=1)
        here = index == k
        row = jnp.where(here, 1, row) * (1 / _at(row, k, axis=0))
        return jnp.where(here[:, None], row, jnp.where(here, 0, a) - column[:, None] * row)

    return lax.fori_loop(0, len(a), eliminate, a)


def inverse(a: Matrix) -> Matrix:
    """The inverse by Gauss-Jordan with partial pivoting; not finite for a singular matrix."""
    n = len(a)
    if n > LARGE:
        return lax.custom_linear_solve(
            lambda x: product(a, x),
            jnp.broadcast_to(identity(n), a.shape),
            lambda _, b: solver(a)(b),
        )
    index = np.arange(n)[:, None]

    def eliminate(k: Array, m: Array) -> Array:
        size = jnp.where(index >= k, jnp.abs(_at(m, k, axis=1)), -1)
        # The pivot is in the first row of the greatest size.
        chosen = (index == n - largest(jnp.where(size == largest(size), n - index, 0)))[:, None]
        row = total(jnp.where(chosen, m, 0))
        m = jnp.where(chosen, _at(m, k, axis=0), m)
        row = row / _at(row, k, axis=0)
        return jnp.where((index == k)[:, None], row, m - _at(m, k, axis=1)[:, None] * row)

    both = jnp.concatenate([a, jnp.broadcast_to(identity(n), a.shape)], axis=1)
    return lax.fori_loop(0, n, eliminate, both)[:, n:]


def _one_at_a_time(routine: Callable[..., Result], *batches: Array) -> Result:
    """The routine on batches of matrices: whole on a GPU, and in turn on a CPU."""

    def in_turn(*batches: Array) -> Result:
        each = lax.map(lambda matrices: routine(*(x[None] for x in matrices)), batches)
        return jax.tree.map(lambda x: x[:, 0], each)

    if len(batches[0]) == 1:
        return routine(*batches)
    return lax.platform_dependent(*batches, cpu=in_turn, default=routine)


def solver(a: Matrix) -> Callable[..., Array]:
    """What solves a x = b for a vector or a matrix b, or the same `transposed`.

    It factorises a once, and does not differentiate it.
    """
    lu, pivots, order = _one_at_a_time(lax.linalg.lu, jnp.moveaxis(lax.stop_gradient(a), -1, 0))
    if len(lu) == 1:
        order = _order(pivots[0])[None]

    def solve(b: Array, transposed: bool = False) -> Array:
        x = jnp.moveaxis(b, -1, 0).reshape(len(lu), len(b), -1)

        def substitute(x: Array, **part: bool) -> Array:
            routine = functools.partial(
                lax.linalg.triangular_solve, left_side=True, transpose_a=transposed, **part
            )
            return _one_at_a_time(routine, lu, x)

        if transposed:
            x = substitute(substitute(x, lower=False), lower=True, unit_diagonal=True)
            x = jnp.take_along_axis(x, jnp.argsort(order)[..., None], 1)
        else:
            x = jnp.take_along_axis(x, order[..., None], 1, mode="promise_in_bounds")
            x = substitute(substitute(x, lower=True, unit_diagonal=True), lower=False)
        return jnp.moveaxis(x, 0, -1).reshape(b.shape)

    return solve


def _order(pivots: Array) -> Array:
    """The rows after LAPACK's swaps. JAX's own loop visits every row, though few are swapped."""
    rows = jnp.arange(len(pivots), dtype=pivots.dtype)

    def after(k: Array | int) -> Array:
        return jnp.where((rows > k) & (pivots != rows), rows, len(rows)).min()

    def swap(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k, order = carry
        moved = jnp.where(
            rows == k, order[pivots[k]], jnp.where(rows == pivots[k], order[k], order)
        )
        return after(k), moved

    return lax.while_loop(lambda carry: carry[0] < len(rows), swap, (after(-1), rows))[1]


def _at(a: Array, k: Array, axis: int) -> Array:
    return lax.dynamic_index_in_dim(a, k, axis, keepdims=False)

"""Arrays with a draw in each lane, along the last axis, and choosing between them by lane."""

from collections.abc import Callable, Sequence
from typing import Annotated, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.arrays import Value

Scalar: TypeAlias = Annotated[Array, "[lane]"]
Vector: TypeAlias = Annotated[Array, "[row, lane]"]
Matrix: TypeAlias = Annotated[Array, "[row, column, lane]"]
_SLICES = 12  # the most runs of rows that are taken as slices
Tree = TypeVar("Tree")  # any nesting of such arrays


def stack(values: Sequence["Value | float"], shape: tuple[int, ...]) -> Vector:
    """The values as rows, each broadcast to the lanes' `shape`."""
    if not len(values):
        return jnp.zeros((0, *shape))
    # Not jnp.stack: under vmap that puts the new axis first, and XLA transposes at every stage.
    return lax.concatenate([jnp.broadcast_to(v, (1, *shape)) for v in values], 0)


def _runs(rows: Sequence[int]) -> list[np.ndarray]:
    return np.split(np.array(rows, int), np.flatnonzero(np.diff(rows) != 1) + 1)


def take(x: Array, rows: Sequence[int], axis: int = 0) -> Array:
    """These rows of x. A few slices cost nothing, where a gather would copy."""
    runs = _runs(rows) if len(rows) else []
    if not runs or len(runs) > _SLICES:
        return jnp.take(x, np.array(rows, int), axis, mode="clip")
    return lax.concatenate([lax.slice_in_dim(x, r[0], r[-1] + 1, axis=axis) for r in runs], axis)


def embed(x: Vector, rows: Sequence[int], count: int) -> Vector:
    """`count` rows, of which `rows` hold x and the others 0."""
    source = np.arange(count) + len(rows)
    source[list(rows)] = np.arange(len(rows))
    return take(jnp.concatenate([x, jnp.zeros((count, *x.shape[1:]))]), source.tolist())


def pick(mask: Array, new: Tree, old: Tree) -> Tree:
    """`new` where `mask` holds, and `old` elsewhere."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), new, old)


def lookup(table: Array, places: Scalar) -> Scalar:
    """Each lane's own entry of a table, which all share or else is [entry, lane]."""
    if table.ndim == 2:
        return jnp.take_along_axis(table, places[None], 0, mode="clip")[0]
    return table.at[places].get(mode="clip", wrap_negative_indices=False)


def only_if(mask: Scalar, f: Callable[[Tree], Tree], given: Tree) -> Tree:
    """`f(given)` in the lanes of `mask`, at no cost if there are none.

    A loop that runs once or never, since a conditional would not be fused with its surroundings.
    """

    def once(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        _, old = carry
        return jnp.array(False), pick(mask, f(old), old)

    return lax.while_loop(lambda carry: carry[0], once, (mask.any(), given))[1]


@jax.custom_jvp
def slope_of(x: Array) -> Array:
    """0, with the derivatives of x. Where none is taken, x is not even computed."""
    return jnp.zeros_like(x)


slope_of.defjvps(lambda tangent, *_: tangent)


def larger(a: Array, b: Array) -> Array:
    """The maximum, or b if either is NaN: one instruction, where `jnp.maximum` takes three."""
    return lax.select(a > b, a, b)


def total(x: Array) -> Array:
    """The sum along the first axis."""
    return x.sum(0)


def largest(x: Array) -> Array:
    """The maximum along the first axis, or 0 if that is empty."""
    return x.max(0) if len(x) else x.sum(0)

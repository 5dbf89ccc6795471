"""A small sparse matrix of whole numbers times a vector in each lane."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from ensemble.numerics import lanes
from ensemble.numerics.lanes import Vector

Rows = Sequence[Sequence[tuple[int, float]]]  # for each, its columns with their values
_WRITTEN_OUT = 64  # entries, up to which each is an operation of its own
_LONG = 8  # entries of a row, beyond which it is summed as a whole


def layers(matrix: Rows) -> list[tuple[list[int], np.ndarray]]:
    """The first entry of every row, then the second, and so on: the columns, and the values.

    A row that has no more entries has the value 0.
    """
    found = []
    for k in range(max(map(len, matrix), default=0)):
        columns, values = zip(*(row[k] if k < len(row) else (0, 0) for row in matrix), strict=True)
        found.append((list(columns), np.array(values, float)[:, None]))
    return found


def times(matrix: Rows, x: Vector) -> Vector:
    """The product, in which x must be finite."""
    zero = jnp.zeros(x.shape[1:])
    if len(matrix) + sum(map(len, matrix)) <= _WRITTEN_OUT:
        terms = ([x[k] if n == 1 else n * x[k] for k, n in row] for row in matrix)
        return lanes.stack([sum(row[1:], row[0]) if row else zero for row in terms], zero.shape)
    total = jnp.zeros((len(matrix), *zero.shape))
    for columns, values in layers([row if len(row) <= _LONG else () for row in matrix]):
        total += values * lanes.take(x, columns)
    if long := [k for k, row in enumerate(matrix) if len(row) > _LONG]:
        dense = np.zeros((len(long), len(x), 1))
        for row, k in zip(dense, long, strict=True):
            for column, value in matrix[k]:
                row[column] += value
        total += lanes.embed(jnp.sum(dense * x, 1), long, len(matrix))
    return total

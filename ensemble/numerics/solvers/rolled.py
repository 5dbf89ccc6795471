"""The stages of an explicit Runge-Kutta step as a loop, so that the rates are compiled once."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from ensemble.numerics.lanes import Scalar, Vector
from ensemble.numerics.solvers.interface import combine


def stages_in_a_loop(
    rates: Callable[[Scalar, Vector], Vector],
    span: tuple[Scalar, Scalar],
    y0: Vector,
    *,
    first: Vector | None,
    rows: Sequence[ArrayLike],
    shares: ArrayLike,
) -> tuple[Vector, list[Vector]]:
    """The state at the step's end, and each stage's rates. `first` are the first's, if known.

    Each stage after the first has its weights in `rows`, and its share of the step in `shares`.
    The last stage is at the step's end.
    """
    t0, t1 = span
    times = np.r_[0, shares]
    weights = np.zeros((len(times), len(times) - 1))
    for stage, row in enumerate(rows, 1):
        weights[stage, :stage] = row

    def one_stage(stage: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        _, k = carry
        share, row = (lax.dynamic_index_in_dim(x, stage, keepdims=False) for x in (times, weights))
        y = y0 + (t1 - t0) * combine(list(row), list(k))
        t = jnp.where(share == 1, t1, t0 + share * (t1 - t0))
        return y, lax.dynamic_update_index_in_dim(k, rates(t, y), stage, 0)

    k = jnp.zeros((len(times), *y0.shape))
    if first is not None:
        k = jnp.concatenate([first[None], k[1:]])
    y, k = lax.fori_loop(0 if first is None else 1, len(times), one_stage, (y0, k))
    return y, list(k)

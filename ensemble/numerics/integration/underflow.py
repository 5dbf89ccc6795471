"""Following states that sink below the range of floating point, and may yet return.

So far down, states act on each other linearly and on nothing else. Each cluster of them can thus be
scaled up as one, provided that the clusters stay in order and far apart.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.numerics import lanes

SURFACE = 2.0**-500  # what lies above this is not scaled
_APART = 50  # powers of 2 between clusters
_REFILLED = 1e10 * SURFACE  # a scaled state that is above this has been filled from above


def lifted(y: Array, lift: Array) -> tuple[Array, Array]:
    """`y`, which is the true state times 2^lift, with a new lift that keeps it within range."""
    size = jnp.abs(lax.stop_gradient(y))
    lift = jnp.where(size > _REFILLED, 0, lift)
    # Whole numbers, since XLA may round two copies of one sum differently, and they are compared.
    depth = jnp.where(size > 0, jnp.floor(jnp.log2(SURFACE / size)) + lift, 0)
    index = np.arange(len(y))[:, None]
    # above[j, i]: state j lies above state i
    above = (depth[:, None] < depth) | ((depth[:, None] == depth) & (index[:, None] < index))
    gap = depth - lanes.largest(jnp.where(above, jnp.maximum(depth, 0)[:, None], 0))
    excess = jnp.floor(jnp.maximum(gap - _APART, 0))
    new = excess + lanes.total(jnp.where(above, excess[:, None], 0))
    return y * jnp.where(size > 0, jnp.exp2(new - lift), 1), new

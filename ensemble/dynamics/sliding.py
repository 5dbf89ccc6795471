"""Motion along a threshold that the rates push towards from both sides (Filippov 1988)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ensemble.dynamics import lanes
from ensemble.dynamics.switching import Mode

Branch = Callable[[Array, Array, Array | None], Array]  # of the time, the state and any levels


def blend(
    values: Branch, gaps: Branch, holds: np.ndarray, t: Array, y: Array, mode: Mode
) -> tuple[Array, Array]:
    """The mix of branches that keeps each held gap still, and each switch's weight in that mix.

    `values` gives the rates, and then whatever else is to be mixed in the same way.
    `holds` marks the switches that can hold a state.
    """
    places = np.flatnonzero(holds)
    each = np.eye(len(holds), dtype=bool)[:, places, None]
    held = mode.held[places]
    levels = jnp.concatenate(
        [mode.level[:, None], jnp.where(each, mode.other[:, None], mode.level[:, None])], axis=1
    )
    found = jax.vmap(lambda level: values(t, y, level), 1, 1)(levels)
    own, changes = found[:, 0], jnp.where(held, found[:, 1:] - found[:, :1], 0)

    def speed(dt: Array, dy: Array) -> Array:
        return jax.jvp(lambda t, y: gaps(t, y, mode.level)[places], (t, y), (dt, dy))[1]

    drift = jnp.where(held, speed(jnp.ones_like(t), own[: len(y)]), 0)
    effect = jax.vmap(lambda dy: speed(0 * t, dy), 1, 1)(changes[: len(y)])
    effect = jnp.where(held[:, None] & held, effect, lanes.identity(len(places)))
    # Two spellings of one threshold make this singular; then they share the weight.
    effect = effect * (1 + 1e-15 * lanes.identity(len(places)))
    weights = -lanes.apply(lanes.inverse(effect), drift)
    mixed = own + lanes.apply(changes, weights)
    size = jnp.abs(own) + lanes.apply(jnp.abs(changes), jnp.abs(weights))
    return jnp.where(jnp.abs(mixed) < 1e-13 * size, 0, mixed), lanes.apply(each, weights)

"""Motion along a threshold that the rates push towards from both sides (Filippov 1988)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ensemble.numerics import lanes, linear_algebra
from ensemble.numerics.integration.switching import Mode

Branch = Callable[[Array, Array, Array | None], Array]  # of the time, the state and any levels
_NUDGE = 1e-15  # of the diagonal, which keeps a singular matrix invertible
_ROUNDING = 1e-13  # of the terms of a mixed rate: a smaller one is 0
_GENTLE = 0.2  # scales the pull, so that the mix stays between the two branches


def blend(
    values: Branch, surface: Branch, holds: np.ndarray, t: Array, y: Array, mode: Mode
) -> tuple[Array, Array]:
    """The mix of branches that keeps each held `surface` still, and each switch's weight in it.

    `values` gives the rates, and then whatever else is to be mixed in the same way.
    `holds` marks the switches that can hold a state.
    """
    places = np.flatnonzero(holds)
    each = np.eye(len(holds), dtype=bool)[:, places, None]
    held = mode.held[places]
    levels = jnp.concatenate(
        [mode.level[:, None], jnp.where(each, mode.other[:, None], mode.level[:, None])], axis=1
    )
    branches = jax.vmap(lambda level: values(t, y, level), in_axes=1, out_axes=1)(levels)
    current = branches[:, 0]
    changes = jnp.where(held, branches[:, 1:] - branches[:, :1], 0)

    def speed(dt: Array, dy: Array) -> Array:
        return jax.jvp(lambda t, y: surface(t, y, mode.level)[places], (t, y), (dt, dy))[1]

    drift = speed(jnp.ones_like(t), current[: len(y)])
    drift = drift + (mode.pull * surface(t, y, mode.level))[places]
    drift = jnp.where(held, drift, 0)
    effect = jax.vmap(lambda dy: speed(0 * t, dy), in_axes=1, out_axes=1)(changes[: len(y)])
    effect = jnp.where(held[:, None] & held, effect, linear_algebra.identity(len(places)))
    # Two spellings of one threshold make this singular; then they share the weight.
    effect = effect * (1 + _NUDGE * linear_algebra.identity(len(places)))
    weights = -linear_algebra.apply(linear_algebra.inverse(effect), drift)
    mixed = current + linear_algebra.apply(changes, weights)
    size = jnp.abs(current) + linear_algebra.apply(jnp.abs(changes), jnp.abs(weights))
    mixed = jnp.where(jnp.abs(mixed) < _ROUNDING * size, 0, mixed)
    return mixed, linear_algebra.apply(each, weights)


def speeds(rates: Branch, gaps: Branch) -> Branch:
    """How fast each gap changes along the rates."""

    def speed(t: Array, y: Array, level: Array | None) -> Array:
        along = jnp.ones_like(t), rates(t, y, level)
        return jax.jvp(lambda t, y: gaps(t, y, level), (t, y), along)[1]

    return speed


def indirect(rates: Branch, gaps: Branch, pull: Array) -> Branch:
    """The surface to hold where a switch acts on its gap's acceleration, not on its speed."""

    def surface(t: Array, y: Array, level: Array | None) -> Array:
        gap = gaps(t, y, level)
        return jnp.where(pull > 0, speeds(rates, gaps)(t, y, level) + pull * gap, gap)

    return surface


def averaged(
    rates: Branch, gaps: Branch, t: Array, y: Array, old: Mode, new: Mode, way: Array
) -> Mode:
    """`new`, holding each switch that has gone its `way` and turns its gap back from both sides.

    The flips of such a switch come ever faster, and their average is a motion along the threshold.
    """
    bends = speeds(rates, speeds(rates, gaps))
    before, after = jax.vmap(lambda level: bends(t, y, level))(jnp.stack([old.level, new.level]))
    holds = (way * before > 0) & (way * after < 0) & ~new.held
    gentlest = _GENTLE * jnp.minimum(abs(before), abs(after))
    pull = gentlest / abs(speeds(rates, gaps)(t, y, new.level))
    return lanes.pick(
        holds & jnp.isfinite(pull), Mode(level=new.level, other=old.level, pull=pull), new
    )

"""The first time within a step at which any of several smooth functions leaves its range."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ensemble.numerics import lanes
from ensemble.numerics.integration import dense_output
from ensemble.numerics.lanes import Scalar, Vector

TICK = 1e-15  # the share of a time that can be told apart from it
_SECANTS = 12  # iterations, after which every other one halves the bracket
_MOST_ITERATIONS = 150
_NEVER = 2  # as a share of the step, it lies beyond the end
_OVERSHOOT = 0.3  # of the spread of a gap's samples: how far it may pass them between nodes
_NARROWEST = 1e-3 * TICK  # of the first bracket: the width to end on near time 0
_LEAST_MOVE = 0.45  # of the width to end on: how far each trial keeps from the bracket's ends


class Exit(NamedTuple):
    """Each is [lane]. Where nothing leaves its range, both times are the end of the step."""

    leaves: Array  # whether anything does
    before: Array  # the last time at which all are within range
    after: Array  # the first at which one is not


def first_exit(
    gaps: Callable[[Array], Array],
    low: Vector,
    high: Vector,
    t0: Scalar,
    t1: Scalar,
    wanted: Scalar,
) -> Exit:
    """Where `gaps(t)`, as [gap, lane], first leaves [low, high], in the lanes that are `wanted`.

    A gap that leaves and returns within the step is caught at the turning points of its quartic.
    The bracket is then closed by the Illinois method (Dowell and Jarratt 1971). NaN is in range.
    """

    def excess(gap: Array) -> Array:
        return jnp.maximum(low - gap, gap - high)

    samples = dense_output.sample(gaps, t0, t1)
    nodes = dense_output.NODES[:, None]
    first = jnp.where((excess(samples) > 0).any(1) & (nodes > 0), nodes, _NEVER).min(0)

    def time(share: Array) -> Array:
        return jnp.where(share < 1, t0 + share * (t1 - t0), t1)

    def bracket(_: Exit) -> Exit:
        both = jnp.concatenate([samples, -samples], axis=1)
        x, maximum = dense_output.maximum(dense_output.fit(both), both)
        turn = jnp.where((maximum > jnp.concatenate([high, -low])) & (x > 0), x, _NEVER).min(0)
        grazes = (turn < first) & (excess(gaps(time(turn))) > 0).any(0)
        share = jnp.where(grazes, turn, first)
        start = time(jnp.where(nodes < share, nodes, 0).max(0))
        exits = wanted & (share <= 1)
        ends = _close(lambda t: excess(gaps(t)), before=start, after=time(share), wanted=exits)
        before, after = lanes.pick(exits, ends, (t1, t1))
        return Exit(leaves=exits, before=before, after=after)

    none = Exit(leaves=jnp.zeros_like(wanted), before=t1, after=t1)
    top, bottom = samples.max(0), samples.min(0)
    near_high = excess(top + _OVERSHOOT * (top - bottom)) > 0
    near_low = excess(bottom - _OVERSHOOT * (top - bottom)) > 0
    near = near_high | near_low
    return lanes.only_if(wanted & (near.any(0) | (first <= 1)), bracket, none)


def _close(
    excess: Callable[[Array], Array], before: Array, after: Array, wanted: Array
) -> tuple[Array, Array]:
    floor = _NARROWEST * (after - before)

    def wide(carry: tuple[Array, ...]) -> Array:
        a, b, *_ = carry
        return wanted & (b - a > TICK * b + floor)

    def goes_on(carry: tuple[Array, ...]) -> Array:
        *_, count = carry
        return wide(carry).any() & (count < _MOST_ITERATIONS)

    def narrow(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        a, b, inside, outside, side, count = carry
        shares = jnp.where(outside > 0, inside / (inside - outside), 1)
        share = jnp.where(jnp.isfinite(shares), shares, 0.5).min(0)
        share = jnp.where((count > _SECANTS) & (count % 2 == 1), 0.5, share)
        least = _LEAST_MOVE * (TICK * b + floor)
        t = jnp.clip(a + share * (b - a), a + least, b - least)
        value = excess(t)
        out = (value > 0).any(0)
        damp = jnp.where(side == jnp.where(out, 1, -1), 0.5, 1)
        left = a, t, damp * inside, value, jnp.ones_like(side)
        right = t, b, value, damp * outside, -jnp.ones_like(side)
        return *lanes.pick(wide(carry), lanes.pick(out, left, right), carry[:-1]), count + 1

    start: tuple[Array, ...] = (
        before,
        after,
        excess(before),
        excess(after),
        jnp.zeros_like(after),
        jnp.array(0),
    )
    a, b, *_ = lax.while_loop(goes_on, narrow, start)
    return a, b

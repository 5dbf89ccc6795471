"""The mean, the maximum and its time, from every solver step and not just the saved times."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ensemble.dynamics import lanes, quartic


class Span(NamedTuple):
    area: Array
    peak: Array
    when: Array


def empty(count: int, width: int) -> Span:
    zero = jnp.zeros((count, width))
    return Span(zero, zero - jnp.inf, zero)


def extend(span: Span, samples: Array, t0: Array, t1: Array) -> Span:
    curve = quartic.fit(samples)
    x, peak = _summit(curve, samples)
    higher = peak > span.peak
    return Span(
        span.area + (t1 - t0) * quartic.mean(curve),
        *lanes.pick(higher, (peak, t0 + x * (t1 - t0)), (span.peak, span.when)),
    )


def _summit(curve: list[Array], samples: Array) -> tuple[Array, Array]:
    """Newton's method from the highest node. Its last step carries the summit's derivative."""
    top = lanes.largest(samples)
    node = lanes.largest(jnp.where(samples == top, quartic.NODES[:, None, None], 0))
    rise = quartic.slope(curve)
    bend = quartic.slope(rise)
    x = node
    for _ in range(4):
        x = lax.stop_gradient(x)
        curvature = lax.stop_gradient(quartic.value(bend, x))
        concave = curvature < 0
        move = quartic.value(rise, x) / jnp.where(concave, curvature, -1)
        x = jnp.where(concave, jnp.clip(x - move, 0, 1), x)
    return x, quartic.value(curve, lax.stop_gradient(x))

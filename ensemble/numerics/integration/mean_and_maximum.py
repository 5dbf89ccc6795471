"""The mean, the maximum and its time, from every solver step and not just the saved times."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ensemble.numerics import lanes
from ensemble.numerics.integration import dense_output
from ensemble.numerics.lanes import Scalar, Vector

_ROUNDING = 1e-9  # relative; what rounding and the search for a switch can leave


class Span(NamedTuple):
    """The integral, the maximum and its time, of each quantity so far."""

    area: Vector
    peak: Vector
    when: Vector


def empty(count: int, width: int) -> Span:
    """The span of `count` quantities in `width` lanes, before any step."""
    zero = jnp.zeros((count, width))
    return Span(area=zero, peak=zero - jnp.inf, when=zero)


def extend(span: Span, samples: Array, t0: Scalar, t1: Scalar) -> Span:
    """The span with one more step, whose `samples` are [node, quantity, lane]."""
    curve = dense_output.fit(samples)
    x, peak = dense_output.maximum(curve, samples)
    higher = peak > span.peak
    # Of two peaks that only rounding tells apart, as when a trigger caps each, the first counts.
    same_peak = span.when >= (1 - _ROUNDING) * t0
    moves = higher & (same_peak | (peak - span.peak > _ROUNDING * jnp.abs(peak)))
    return Span(
        area=span.area + (t1 - t0) * dense_output.mean(curve),
        peak=lanes.pick(higher, peak, span.peak),
        when=lanes.pick(moves, t0 + x * (t1 - t0), span.when),
    )

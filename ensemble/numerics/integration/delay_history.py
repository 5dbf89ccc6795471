"""The past of each delayed quantity, as a ring of one quartic per step."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.numerics import lanes
from ensemble.numerics.integration import dense_output
from ensemble.numerics.lanes import Scalar, Vector

_ROUNDING = 1e-12  # of the time: an echo that is no further ahead has been reached


class History(NamedTuple):
    """The latest steps of the delayed quantities."""

    starts: Array  # [slot, lane]
    pieces: Array  # [slot, coefficients and then the step's length, quantity, lane]
    breaks: Array  # [slot, lane]: whether the step began at a switch
    head: Scalar  # the slot of the step being attempted
    initial: Vector  # each quantity before day 0
    now: Scalar  # the time up to which the past is known
    # For each quantity, when it last started again from 0, and from what value. None if none can.
    restart: tuple[Vector, Vector] | None = None


class Block(NamedTuple):
    """The rows of the quantities that one delay holds."""

    rows: slice
    alike: bool  # whether they have one length


def empty(initial: Vector, slots: int, restarts: bool = False) -> History:
    """A history of `slots`, a power of 2, in which each quantity has always been `initial`."""
    zero = jnp.zeros(initial.shape[1:])
    constant = jnp.stack([initial, *[0 * initial] * 4, 0 * initial + 1])
    starts = jnp.full((slots, *zero.shape), -1.0)
    pieces = jnp.broadcast_to(constant, (slots, *constant.shape))
    return History(
        starts=starts,
        pieces=pieces,
        breaks=starts > 0,
        head=zero.astype(int) + 1,
        initial=initial,
        now=zero,
        restart=(jnp.zeros_like(initial), jnp.zeros_like(initial)) if restarts else None,
    )


def begin(history: History, t0: Scalar, moved: Scalar) -> History:
    """The history as a step from t0 begins. Lanes that have `moved` take a new slot."""
    return history._replace(head=(history.head + moved) % len(history.starts), now=t0)


def record(
    history: History, curve: list[Array], t0: Scalar, t1: Scalar, broken: Scalar | None
) -> History:
    """The history with this attempt's quartic in the current slot."""
    piece = jnp.stack([*curve, jnp.broadcast_to(t1 - t0, curve[0].shape)])
    return history._replace(
        starts=_put(history.starts, t0, history.head),
        pieces=_put(history.pieces, piece, history.head),
        breaks=history.breaks if broken is None else _put(history.breaks, broken, history.head),
    )


def completed(history: History) -> History:
    """The history for reading within the step just recorded, which need no longer be guessed."""
    return history._replace(head=(history.head + 1) % len(history.starts))


def next_echo(history: History, lengths: Vector) -> Array:
    """The next time at which a delay brings back a switch of the past, or infinity."""
    echoes = history.starts[:, None] + lengths
    ahead = history.breaks[:, None] & (echoes > history.now * (1 + _ROUNDING))
    return jnp.where(ahead, echoes, jnp.inf).min((0, 1))


def overflows(history: History, lengths: Vector) -> Array:
    """Whether the longest delay reaches back beyond the oldest step that is kept."""
    oldest = _get(history.starts, (history.head + 1) % len(history.starts))
    return oldest > jnp.maximum(history.now - lanes.largest(lengths), 0)


def lookup(
    history: History, t: Scalar, lengths: Vector, present: Vector, blocks: Sequence[Block]
) -> Vector:
    """Each quantity at t minus its delay.

    A delay shorter than the step, 0 included, falls within the step itself. There the value is
    the present one less the change over the delay, as the last step's quartic extends it.
    """
    delayed = []
    for rows, alike in blocks:
        then = t - (lengths[rows.start] if alike else lengths[rows])
        slot = _holding(history, then)
        start = _start(history, slot)
        if alike:
            piece = _get(history.pieces, slot)[:, rows]
        else:
            piece = jnp.take_along_axis(history.pieces[:, :, rows], slot[None, None], 0)[0]
        past, ahead = (dense_output.value(piece[:5], (x - start) / piece[5]) for x in (then, t))
        recent = present[rows] - (ahead - past)
        if history.restart is not None:
            since, dropped = (x[rows] for x in history.restart)
            past -= jnp.where((start < since) & (since <= history.now), dropped, 0)
        value = jnp.where(then > history.now, recent, past)
        delayed.append(jnp.where(then < 0, history.initial[rows], value))
    return jnp.concatenate(delayed)


def _holding(history: History, then: Array) -> Array:
    """The slot of the last finished step that starts by `then`, by bisection on its age."""
    last = len(history.starts) - 1
    slot = jnp.broadcast_to(history.head, then.shape)
    for back in 2 ** np.arange(last.bit_length())[::-1]:
        older = (slot - back) & last
        slot = lax.select(_start(history, older) > then, older, slot)
    return (slot - 1) & last


def _start(history: History, slot: Array) -> Array:
    if slot.ndim == 1:
        return _get(history.starts, slot)
    return jnp.take_along_axis(history.starts, slot, 0)


def _get(ring: Array, slot: Scalar) -> Array:
    if len(slot) == 1:  # a plain slice, unlike a gather, stays within a fused CPU loop
        return lax.dynamic_index_in_dim(ring, slot[0], keepdims=False, allow_negative_indices=False)
    return jax.vmap(lambda lane, i: lane[i], in_axes=-1, out_axes=-1)(ring, slot)


def _put(ring: Array, value: Array, slot: Scalar) -> Array:
    if len(slot) == 1:
        return lax.dynamic_update_index_in_dim(ring, value, slot[0], 0)
    put = jax.vmap(lambda lane, x, i: lane.at[i].set(x), in_axes=-1, out_axes=-1)
    return put(ring, value, slot)

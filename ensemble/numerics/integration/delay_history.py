"""The past of each delayed quantity, as a ring of one quartic per step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.numerics import in_place, lanes
from ensemble.numerics.integration import dense_output
from ensemble.numerics.lanes import Scalar, Vector

_ROUNDING = 1e-12  # of the time: an echo that is no further ahead has been reached
_INSIDE = 1e-8  # of a part of the past: its ends are sampled this far in, and so not across a jump


class History(NamedTuple):
    """The latest steps of the delayed quantities."""

    starts: Array  # [slot, lane]
    pieces: Array  # [slot, coefficients and then the step's length, quantity, lane]
    breaks: Array  # [slot, lane]: whether the step began at a switch
    head: Scalar  # the slot of the step being attempted
    # Before day 0: each quantity's one value as [1, 1, quantity, lane], or quartics over equal
    # parts of its delay as [part, coefficient, quantity, lane].
    initial: Array
    now: Scalar  # the time up to which the past is known
    # For each quantity, when it last started again from 0, and from what value. None if none can.
    restart: tuple[Vector, Vector] | None = None
    # [slot, quantity, lane]: 0, with the derivatives of the time of any jump as the step began,
    # times the quantity's fall there. None where no derivative is taken, or nothing can jump.
    falls: Array | None = None


class Block(NamedTuple):
    """The rows of the quantities that one delay holds."""

    rows: slice
    alike: bool  # whether they have one length


def before_start(samples: Vector, quantities: int) -> Array:
    """`History.initial`, from one value of each quantity, or from its values at `past_shares`."""
    if len(samples) == quantities:
        return samples[None, None]
    by_part = samples.reshape(-1, len(dense_output.NODES), quantities, samples.shape[-1])
    return jax.vmap(lambda part: jnp.stack(dense_output.fit(part)))(by_part)


def past_shares(parts: int, within: np.ndarray = dense_output.NODES) -> np.ndarray:
    """How far back a past in so many parts is sampled, as shares of its delay, oldest first."""
    inside = np.clip(within, _INSIDE, 1 - _INSIDE)
    return np.asarray(1 - (np.arange(parts)[:, None] + inside).ravel() / parts)


def empty(initial: Array, slots: int, *, restarts: bool, keeps_falls: bool) -> History:
    """A history of `slots`, a power of 2, in which no step has been taken yet."""
    last = dense_output.value(initial[-1], jnp.ones(()))  # each quantity just before day 0
    zero = jnp.zeros(last.shape[1:])
    constant = jnp.stack([last, *[0 * last] * 4, 0 * last + 1])
    starts = jnp.full((slots, *zero.shape), -1.0)
    pieces = jnp.broadcast_to(constant, (slots, *constant.shape))
    return History(
        starts=starts,
        pieces=pieces,
        breaks=starts > 0,
        head=zero.astype(int) + 1,
        initial=initial,
        now=zero,
        restart=(jnp.zeros_like(last), jnp.zeros_like(last)) if restarts else None,
        falls=jnp.zeros((slots, *last.shape)) if keeps_falls else None,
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


def record_fall(history: History, first: Vector, shift: Scalar, beyond: Vector) -> History:
    """The history with `falls` for the step being attempted, whose quantities begin at `first`.

    `shift` has the derivatives of the step's start. Where several things happened at that moment,
    `beyond` is what their own times add.
    """
    assert history.falls is not None
    previous = (history.head - 1) % len(history.starts)
    piece = _get(history.pieces, previous)
    last = dense_output.value(piece[:5], (history.now - _get(history.starts, previous)) / piece[5])
    fall = jnp.nan_to_num(lax.stop_gradient(last - first))
    return history._replace(falls=_put(history.falls, fall * shift + beyond, history.head))


def completed(history: History, until: Scalar | None = None) -> History:
    """The history for reading within the step just recorded, which need no longer be guessed.

    If something jumps at `until`, only a delay of 0 sees that at once.
    """
    now = history.now if until is None else lax.stop_gradient(until) * (1 - _ROUNDING)
    return history._replace(head=(history.head + 1) % len(history.starts), now=now)


def next_echo(history: History, lengths: Vector) -> Array:
    """The next time at which a delay brings back a switch of the past, or infinity."""
    echoes = history.starts[:, None] + lengths
    ahead = history.breaks[:, None] & (echoes > history.now * (1 + _ROUNDING))
    return jnp.where(ahead, echoes, jnp.inf).min((0, 1))


def echoes_reached(history: History, lengths: Vector, t: Scalar) -> Array:
    """The echoes that were ahead as the step began and are not at t, as [slot, delay, lane]."""
    echoes = history.starts[:, None] + lengths
    ahead = history.breaks[:, None] & (echoes > history.now * (1 + _ROUNDING))
    return ahead & (echoes <= t * (1 + _ROUNDING))


def around(t: Scalar) -> tuple[Scalar, Scalar]:
    """Times just before and just after every echo that has been reached at t."""
    return t * (1 - 2 * _ROUNDING), t * (1 + 2 * _ROUNDING)


def overflows(history: History, lengths: Vector) -> Array:
    """Whether the longest delay reaches back beyond the oldest step that is kept."""
    oldest = _get(history.starts, (history.head + 1) % len(history.starts))
    return oldest > jnp.maximum(history.now - lanes.largest(lengths), 0)


def lookup(
    history: History,
    t: Scalar,
    lengths: Vector,
    block: Block,
    *,
    present: Vector | None,
    share: Array | float = 1,
) -> Vector:
    """One block's quantities at t minus their delay, or minus that `share` of it.

    A delay shorter than the step, 0 included, falls within the step itself. There the value is
    the `present` one less the change over the delay, as the last step's quartic extends it.
    `present` may be None if no delay is that short.
    """
    rows = block.rows
    length = lengths[rows.start] if block.alike else lengths[rows]
    then = t - length * share
    slot = _holding(history, then)
    start = _start(history, slot)
    piece = _piece(history.pieces, slot, rows)
    value = past = dense_output.value(piece[:5], (then - start) / piece[5])
    if history.restart is not None:
        since, dropped = (x[rows] for x in history.restart)
        value -= jnp.where((start < since) & (since <= history.now), dropped, 0)
    if present is not None:
        ahead = dense_output.value(piece[:5], (t - start) / piece[5])
        value = jnp.where(then > history.now, present - (ahead - past), value)
    return jnp.where(then < 0, _before_zero(history.initial, rows, then, length), value)


def _before_zero(initial: Array, rows: slice, then: Array, length: Array) -> Vector:
    """The quantities at a time before 0."""
    if initial.shape[1] == 1:
        return initial[0, 0, rows]
    place = len(initial) * (1 + jnp.minimum(then, 0) / jnp.where(length > 0, length, 1))
    part = jnp.clip(jnp.floor(lax.stop_gradient(place)), 0, len(initial) - 1)
    return dense_output.value(_piece(initial, part.astype(int), rows), place - part)


def _piece(ring: Array, slot: Array, rows: slice) -> Array:
    """What [slot, coefficient, quantity, lane] holds at one slot, or at one for each quantity."""
    if slot.ndim == 1:
        return _get(ring, slot)[:, rows]
    return jnp.take_along_axis(ring[:, :, rows], slot[None, None], 0)[0]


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
        return in_place.at_index(ring, slot[0], value)
    put = jax.vmap(lambda lane, x, i: lane.at[i].set(x), in_axes=-1, out_axes=-1)
    return put(ring, value, slot)

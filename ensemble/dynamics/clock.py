"""Ending a step exactly where a rate jumps in time."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from ensemble.dynamics import lanes
from ensemble.model.switches import Switch
from ensemble.model.system import System


def next_jump(
    system: System, switches: Sequence[Switch], p: Sequence[Array], t0: Array, t1: Array
) -> tuple[Array, Array]:
    """The times just before and just after the first jump in (t0, t1], or t1 twice.

    They carry the derivative of the jump's time, so a date or a delay has an index too.
    """
    fixed, start, end = lax.stop_gradient((list(p), t0, t1))

    def levels(t: Array) -> Array:
        return lanes.stacked(system, [switch.level for switch in switches], t, None, fixed)

    before = levels(start)

    def changed(t: Array) -> Array:
        return jnp.abs(levels(t) - before) > 0

    found, tick = changed(end).any(0), 1e-15 * end

    def wide(bracket: tuple[Array, Array]) -> Array:
        return found & (bracket[1] - bracket[0] > tick)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        half = lanes.pick(changed(middle).any(0), (low, middle), (middle, high))
        return lanes.pick(wide(bracket), half, bracket)

    low, high = lax.while_loop(lambda bracket: wide(bracket).any(), halve, (start, end))

    def gaps(t: Array) -> Array:
        return lanes.stacked(system, [switch.gap for switch in switches], t, None, p)

    gap, rate = jax.jvp(gaps, (low,), (jnp.ones_like(low),))
    shifts = (lax.stop_gradient(gap) - gap) / lax.stop_gradient(jnp.where(rate == 0, 1, rate))
    shift = jnp.zeros_like(low)
    # Operands come first among the switches, and an inner jump is what moves an outer one.
    for own, hit in reversed(list(zip(shifts, changed(high), strict=True))):
        shift = jnp.where(hit, own, shift)
    low = jnp.maximum(low, start + tick)
    return lanes.pick(found, (low + shift, jnp.maximum(low, high) + shift), (t1, t1))

"""The branch that each switch is in, where a step leaves it, and what that does to derivatives.

A derivative jumps by the change in the rates times the movement of the switch's time (the
saltation matrix; see Hiskens and Pai 2000).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.arrays import Value
from ensemble.expressions.array_evaluation import unflattened
from ensemble.expressions.branches import Level, Switch
from ensemble.numerics import lanes, root_finding
from ensemble.numerics.lanes import Scalar, Vector

_ROUNDING = 1e-13  # of the terms of a gap
_HELD_ROUNDING = 1e-9  # of a held switch's gap, which is a weight between 0 and 1
_NESTING = 20  # switches within the gaps of switches


class Mode(NamedTuple):
    """The branch that each switch is in. Each field is [switch, lane]."""

    level: Array
    other: Array  # for a switch that holds the state on its threshold, the level across it
    pull: Array  # if it holds through another state, the rate at which the gap is closed; else 0

    @classmethod
    def free(cls, level: Array) -> "Mode":
        """The mode with these levels, in which no switch holds the state."""
        return cls(level=level, other=level, pull=jnp.zeros_like(level))

    @property
    def held(self) -> Array:
        """Whether each switch holds the state on its threshold."""
        return jnp.abs(self.other - self.level) > 0


Function: TypeAlias = Callable[..., Vector]  # of the time, the state or None, and the mode


class Crossing(NamedTuple):
    """What is known just after some switches have changed."""

    y: Vector  # the same state, with its derivatives carried across
    mode: Mode
    shift: Scalar  # 0, with the derivatives of the crossing's time
    area: Vector  # 0, with what the integrals' derivatives gain beyond that shift
    shifts: Vector  # the same as `shift`, for each switch by itself


_Changing: TypeAlias = tuple[Crossing, Vector, Vector, Vector, Vector]
_Following: TypeAlias = tuple[Mode, Vector, Vector, Array, int]


class Switches:
    """The switches of one system, as arrays [switch, lane]. A stratified one has many rows."""

    def __init__(self, switches: Sequence[Switch], slides: bool) -> None:
        self.switches = list(switches)

        def where(test: Callable[[Switch], bool]) -> np.ndarray:
            sizes = [switch.level.gap.size for switch in switches]
            return np.repeat(np.array([test(s) for s in switches], bool), sizes)[:, None]

        self.on_state = where(lambda s: s.on_state)
        self.whole = where(lambda s: s.level.kind == "floor")
        self.root = where(lambda s: s.kind == "root")
        self.mark = where(lambda s: s.kind == "mark")
        self.holds = where(lambda s: slides and s.on_state and s.kind == "jump")

    def locks(self, level: Array) -> dict[Level, Value]:
        """The levels as an expression takes them."""
        each = unflattened(level, (switch.level.gap.shape for switch in self.switches))
        return {s.level: x for s, x in zip(self.switches, each, strict=True) if s.kind != "mark"}

    def natural(self, gap: Array) -> Array:
        """The level that each gap has when nothing holds it."""
        return jnp.where(self.whole, jnp.floor(gap), jnp.sign(gap))

    def limits(self, mode: Mode) -> tuple[Array, Array]:
        """The range of each gap. For a held switch, the gap is the weight of its other branch."""
        level = mode.level
        low = jnp.where(self.whole, level, jnp.where(level < 0, -jnp.inf, 0))
        high = jnp.where(self.whole, level + 1, jnp.where(level > 0, jnp.inf, 0))
        return jnp.where(mode.held, 0, low), jnp.where(mode.held, 1, high)

    def exit(
        self,
        gaps: Function,
        path: Callable[[Array], Array] | None,
        mode: Mode,
        span: tuple[Array, Array],
        wanted: Array,
    ) -> root_finding.Exit:
        """Where a switch on the state changes along `path`, or without one, a switch in time."""
        t0 = span[0]
        state: Callable[[Array], Array | None] = path or (lambda t: None)
        low, high = self.limits(mode)
        if path is None:
            first = gaps(t0, None, mode)
            noise = jnp.zeros(())
        else:
            y0 = path(t0)
            spread = y0 * np.linspace(1, 2, len(y0))[:, None] ** np.pi
            first, change = jax.jvp(lambda y: gaps(t0, y, mode), (y0,), (spread,))
            noise = (
                _ROUNDING * jnp.nan_to_num(jnp.abs(change), posinf=0) + _HELD_ROUNDING * mode.held
            )
        # A gap that starts a rounding error out of range counts only if it moves further out.
        watched = self.on_state == (path is not None)
        low = jnp.where(watched, jnp.minimum(low, first) - noise, -jnp.inf)
        high = jnp.where(watched, jnp.maximum(high, first) + noise, jnp.inf)
        return root_finding.first_exit(lambda t: gaps(t, state(t), mode), low, high, *span, wanted)

    def crossed(self, mode: Mode, first: Array, last: Array) -> Array:
        """1 or -1 for each gap that has moved from `first` to above or below its range."""
        low, high = self.limits(mode)
        return 1.0 * (last > jnp.maximum(high, first)) - 1.0 * (last < jnp.minimum(low, first))

    def cross(
        self,
        rates: Function,
        gaps: Function,
        integrands: Function,
        t: Array,
        way: Array,
        start: Crossing,
    ) -> Crossing:
        """Change each switch that has a `way` to go, one by one: each time moves in its own way."""
        index = np.arange(len(self.mark))[:, None]
        y = start.y

        def slopes(mode: Mode, f: Array) -> tuple[Array, Array]:
            """Each gap, and its rate of change."""
            along = jnp.ones_like(t), lax.stop_gradient(f)
            return jax.jvp(lambda t, y: gaps(t, y, mode), (t, y), along)

        def of_chosen(x: Array, chosen: Array) -> Array:
            return lanes.total(jnp.where(chosen, x, 0))

        f = rates(t, y, start.mode)
        gap, speed = slopes(start.mode, f)
        speed, here = lax.stop_gradient((speed, gap))
        moves = (way != 0) & (jnp.abs(speed) > 0) & ~start.mode.held
        shifts = jnp.where(moves, (here - gap) / jnp.where(moves, speed, 1), 0)
        shifts = jnp.where(jnp.isfinite(here), shifts, 0)

        def next_of(way: Array) -> Array:
            return index == jnp.where(way != 0, index, len(index)).min(0)

        lead = of_chosen(shifts, next_of(way))

        def change(carry: _Changing) -> _Changing:
            old, f, integrand, gap, way = carry
            chosen = next_of(way)
            mode, moved = self.flip(lambda m: gaps(t, y, m), old.mode, gap, chosen * way)
            new_f = rates(t, y, mode)
            if self.holds.any():
                back = way * slopes(mode, new_f)[1] < 0
                holds = chosen & self.holds & back & ~old.mode.held
                mode = mode._replace(other=jnp.where(holds, old.mode.level, mode.other))
                new_f = rates(t, y, mode)
            new_f, new_integrand, new_gap = lax.stop_gradient(
                (new_f, integrands(t, y, mode), gaps(t, y, mode))
            )
            shift = of_chosen(shifts, chosen)
            new = Crossing(
                y=old.y + _jump(f, new_f) * shift,
                mode=mode,
                shift=lead,
                shifts=shifts,
                area=old.area + _jump(integrand, new_integrand) * (shift - lead),
            )
            changed = new, new_f, new_integrand, new_gap, jnp.where(chosen | moved, 0, way)
            return lanes.pick((way != 0).any(0), changed, carry)

        def any_left(carry: _Changing) -> Array:
            *_, way = carry
            return (way != 0).any()

        first = start, *lax.stop_gradient((f, integrands(t, y, start.mode), gap)), way
        return lax.while_loop(any_left, change, first)[0]

    def next_level(self, mode: Mode, gap: Array, way: Array) -> Array:
        """The level of each switch once it has gone its `way`."""
        natural = self.natural(gap)
        # A root's base rests at 0, if it can, before it goes below.
        level = jnp.where((natural == mode.level) | self.root, mode.level + way, natural)
        return jnp.where(mode.held, jnp.where(way > 0, mode.other, mode.level), level)

    def flip(
        self, gaps: Callable[[Mode], Array], mode: Mode, gap: Array, way: Array
    ) -> tuple[Mode, Array]:
        """The mode after any one switch has gone its `way`, and which others differ from `gap`."""
        chosen = way != 0
        mode = lanes.pick(chosen, Mode.free(self.next_level(mode, gap, way)), mode)

        def follow(carry: _Following) -> _Following:
            mode, old, moved, _, count = carry
            new = lax.stop_gradient(gaps(mode))
            low, high = self.limits(mode)
            same = jnp.abs(new - old) <= _ROUNDING * jnp.abs(old)
            level = jnp.where(new > 1, mode.other, mode.level)
            level = jnp.where(mode.held, level, self.natural(new))
            stays = (mode.held & (new >= low) & (new <= high)) | chosen
            stays |= ~mode.held & ((same & ~jnp.isnan(mode.level)) | jnp.isnan(new))
            changed = ~stays & ((level != mode.level) | mode.held)
            mode = lanes.pick(changed, Mode.free(level), mode)
            return mode, new, moved | changed, changed.any(), count + 1

        def unsettled(carry: _Following) -> Array:
            *_, any_changed, count = carry
            return any_changed & (count < _NESTING)

        start = mode, gap, chosen & False, jnp.array(True), 0
        mode, _, moved, *_ = lax.while_loop(unsettled, follow, start)
        return mode, moved


def _jump(before: Array, after: Array) -> Array:
    return jnp.nan_to_num(before - after, posinf=0, neginf=0)

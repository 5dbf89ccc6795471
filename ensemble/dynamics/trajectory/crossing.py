"""Ending a step where a switch changes, and telling chatter from switches that are merely many.

A step is taken with every switch locked in its branch. If a gap left its range on the way, the step
is cut short there, and the next one starts in the new branch. A switch's `way` is the direction in
which its level changes, or 0 if it stays. Chatter is a switch that flips back and forth without
letting time advance. A mark is a switch at which the rates are smooth, but may peak.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import lax

from ensemble.dynamics.trajectory.right_hand_side import RightHandSide
from ensemble.dynamics.trajectory.step_memory import Args, Memory
from ensemble.expressions.array_nodes import size_of
from ensemble.expressions.nodes import Node
from ensemble.numerics import lanes
from ensemble.numerics.integration import sliding
from ensemble.numerics.integration.loop import Step
from ensemble.numerics.integration.switching import Crossing, Mode
from ensemble.numerics.lanes import Scalar, Vector
from ensemble.numerics.solvers.interface import Path
from ensemble.status import Code

_BRIEF = 1e-5  # of the time span: a switch that lasts longer is no part of any chatter
_NO_TIME = 1e-9  # of the time so far

# Counts of brief switches in a row.
_CHATTER = 40  # beyond the number of switches: chatter, if the last took no time
_ENDLESS = 2_000  # chatter, however long they took
_AVERAGED = 10_000  # the flips are replaced by their average, if the handling allows

_AIMED = 0.02  # the share of a step that may lie beyond a mark
_AT_START = 1e-6  # of a step: a mark before this has nothing before it to miss

# How far below 0 rounding may leave a state that runs out.
_ROUNDING_OF_FALL = 1e-9  # of its fall in the step
_ROUNDING_OF_PEAK = 1e-13


def cut_at_switch(
    rhs: RightHandSide,
    spanned: Sequence[Node],
    end: Scalar,
    step: Step[Memory],
    path: Path,
    mask: Scalar,
) -> tuple[Step[Memory], Crossing, Vector]:
    """The step cut at the first switch in it, what is known there, and the way each switch went."""
    switches = rhs.switches
    memory = step.memory
    assert memory.now is not None
    args = rhs.args_after(memory)
    mode = memory.now.mode
    streak_so_far = memory.now.streak
    gaps = _by_mode(rhs.gaps, args)

    # A step already ends at any switch in time. One on the state is sought along its path.
    t0 = step.t0
    t, y = step.resume, step.y1
    cut = jnp.zeros_like(mask)
    if switches.on_state.any():
        cut, _, after = switches.exit(
            gaps=_by_mode(rhs.gaps, lax.stop_gradient(args)),
            path=lambda t: lax.stop_gradient(path(t)),
            mode=mode,
            span=(t0, step.t1),
            wanted=mask,
        )
        t, y = lanes.pick(cut, (after, path(after)), (t, y))
    first, last = lax.stop_gradient((gaps(t0, step.y0, mode), gaps(t, y, mode)))
    way = jnp.where(mask & (cut | ~switches.on_state), switches.crossed(mode, first, last), 0)

    # A step that ran well past a mark has not seen what lies just before it. It is tried again.
    share = (t - t0) / (step.t1 - t0)
    missed = (switches.mark & switches.on_state & (way != 0)).any(0)
    missed &= (share > _AT_START) & (share < 1 - _AIMED)
    way = jnp.where(missed, 0, way)
    changes = (way != 0).any(0)

    def integrands(t: Scalar, y: Vector, args: Args) -> Vector:
        return rhs.values(spanned, t=t, y=y, args=args)

    args = rhs.args_after(memory, until=t)

    def cross(carry: tuple[Crossing, Scalar]) -> tuple[Crossing, Scalar]:
        start, no_derivative = carry
        crossing = switches.cross(
            rates=_by_mode(rhs.at_a_jump, args),
            gaps=_by_mode(rhs.gaps, args),
            integrands=_by_mode(integrands, args),
            t=t,
            way=way,
            start=start._replace(y=_not_below_empty(y, step)),
        )
        if rhs.handling == "averaged" and switches.holds.any():
            fast_way = jnp.where(switches.holds & (streak_so_far > _AVERAGED), way, 0)
            averaged = sliding.averaged(
                rates=rhs.branch(rhs.system.rates, args),
                gaps=rhs.branch(rhs.gap_nodes, args),
                t=t,
                y=y,
                old=mode,
                new=crossing.mode,
                way=fast_way,
            )
            crossing = crossing._replace(mode=lax.stop_gradient(averaged))
        return crossing, no_derivative | (crossing.mode.pull > 0).any(0)

    uncrossed = Crossing(
        y=y, mode=mode, shift=0 * t0, area=jnp.zeros((size_of(spanned), len(t0))), shifts=0 * way
    )
    if rhs.is_smooth and not spanned:  # nothing changes at a mark but its own level
        level = switches.next_level(mode, gap=last, way=way)
        crossing = uncrossed._replace(mode=Mode.free(jnp.where(way != 0, level, mode.level)))
        no_derivative = memory.no_derivative
    else:
        crossing, no_derivative = lanes.only_if(changes, cross, (uncrossed, memory.no_derivative))

    # A brief step lengthens the streak. Any other that ends at a switch starts it again from 1.
    brief = cut & (t - t0 < _BRIEF * end)
    streak = jnp.where(changes, brief * streak_so_far + 1, 0)
    if rhs.handling == "averaged":
        chatters = streak > 2 * _AVERAGED  # averaging has not ended it
    else:
        stalled = (streak > _CHATTER + len(way)) & (t - t0 < _NO_TIME * t)
        chatters = stalled | (streak > _ENDLESS)

    following = memory.now._replace(mode=crossing.mode, shift=crossing.shift, streak=streak)
    step = step._replace(
        resume=t,
        y1=crossing.y,
        accepted=step.accepted & ~missed,
        size=jnp.where(missed, (t - t0) * (1 + _AIMED / 4), step.size),  # to just past the mark
        code=jnp.where(chatters & (step.code == 0), Code.CHATTERS, step.code),
        memory=memory._replace(
            next=lanes.pick(mask, following, memory.next), no_derivative=no_derivative
        ),
    )
    return step, crossing, way


def _by_mode(
    f: Callable[[Scalar, Vector, Args], Vector], args: Args
) -> Callable[[Scalar, Vector, Mode], Vector]:
    """f as a function of the time, the state and the mode, with the rest of `args` fixed."""
    return lambda t, y, mode: f(t, y, args._replace(mode=mode))


def _not_below_empty(y: Vector, step: Step[Memory]) -> Vector:
    """y, in which a state that has just run out is at 0, and not a rounding error below."""
    fall = step.y0 - jnp.minimum(step.y1, 0)
    rounding = _ROUNDING_OF_FALL * fall + _ROUNDING_OF_PEAK * step.peak
    has_run_out = (y < 0) & (step.y0 >= 0) & (y > -rounding)
    return y - lax.stop_gradient(jnp.where(has_run_out, y, 0))

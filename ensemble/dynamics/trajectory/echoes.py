"""A jump of the past that a delay brings back, and what it does to the derivatives.

It is carried across as a switch is: the state's derivatives gain the fall in the rates, times the
movement of the echo's time. That time is the time of the first jump plus the length of the delay.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.dynamics.evaluation import values_of
from ensemble.dynamics.trajectory.right_hand_side import RightHandSide
from ensemble.dynamics.trajectory.step_memory import Args, Memory
from ensemble.expressions.nodes import Delay, Node
from ensemble.numerics import lanes
from ensemble.numerics.integration import delay_history
from ensemble.numerics.integration.loop import Step
from ensemble.numerics.integration.switching import Crossing, Mode
from ensemble.numerics.lanes import Scalar, Vector

_JUMP = 1e-7  # relative: a delayed quantity that changes by less at an echo only has a kink there


class Echoed(NamedTuple):
    """What is known just after any echo."""

    crossing: Crossing  # whose `area` has all that the echo adds, and not only what is beyond
    jumped: Scalar  # whether a delayed quantity jumped
    fall: Vector  # of each integrand, without derivatives


class Echoes:
    """The echoes of a system at given parameters. `integrands` are as for a crossing."""

    def __init__(self, rhs: RightHandSide, integrands: Sequence[Node]) -> None:
        self.rhs = rhs
        self.integrands = integrands
        self.distinct = sorted(set(rhs.first_alike))
        read = rhs.system.nodes(rhs.gap_nodes)
        self._moves_switches = any(isinstance(node, Delay) for node in read)

    def cross(self, step: Step[Memory], crossing: Crossing, way: Vector, mask: Scalar) -> Echoed:
        """The crossing at the step's end, with any echo that is reached there."""
        rhs, history, t = self.rhs, step.memory.history, step.resume
        assert history is not None
        lengths = rhs.lengths(t, rhs.p)
        reached = delay_history.echoes_reached(history, lanes.take(lengths, self.distinct), t)

        def at_echo(_: Echoed) -> Echoed:
            by_row = reached[:, np.searchsorted(self.distinct, rhs.first_alike)]
            return self._across(step, crossing, way, reached=by_row, lengths=lengths)

        nothing = Echoed(crossing, jumped=mask & False, fall=jnp.zeros_like(crossing.area))
        return lanes.only_if(mask & reached.any((0, 1)), at_echo, nothing)

    def _across(
        self, step: Step[Memory], crossing: Crossing, way: Vector, reached: Array, lengths: Vector
    ) -> Echoed:
        """`reached` marks the echoes, as [slot, delayed quantity, lane]."""
        rhs, system, history = self.rhs, self.rhs.system, step.memory.history
        assert history is not None
        args = rhs.args_after(step.memory, until=step.resume)
        t, y, args = lax.stop_gradient((step.resume, crossing.y, args))
        assert args.mode is not None
        level = args.mode.level

        def values(wanted: Sequence[Node], lagged: Vector, level: Vector) -> Vector:
            locks = rhs.switches.locks(level)
            return values_of(system, wanted, t=t, y=y, p=args.p, lagged=lagged, locks=locks)

        before, after = self._lagged_around(t, y, args)
        change = jnp.abs(before - after) / (jnp.abs(before) + jnp.abs(after))
        change = jnp.where(reached.any(0) & (change > _JUMP), change, 0)
        before = jnp.where(change > 0, before, after)
        jumped = (change > 0).any(0)

        level_after = level
        if self._moves_switches:

            def gaps(lagged: Vector, mode: Mode) -> Vector:
                return values(rhs.gap_nodes, lagged, mode.level)

            mode, flipped = rhs.switches.flip(
                gaps=lambda mode: gaps(after, mode),
                mode=crossing.mode,
                gap=gaps(before, crossing.mode),
                way=jnp.zeros_like(way),
            )
            crossing = crossing._replace(mode=mode)
            level_after = jnp.where(flipped, mode.level, level)
        if history.falls is None:
            return Echoed(crossing, jumped=jumped, fall=jnp.zeros_like(crossing.area))

        # Each quantity's fall times the movement of its echo, and that movement for the greatest.
        falls = lanes.total(jnp.where(reached, history.falls, 0))
        falls = jnp.where(change > 0, falls + (before - after) * lanes.slope_of(lengths), 0)
        greatest = np.arange(len(change))[:, None] == change.argmax(0)
        shift = lanes.total(jnp.where(greatest, falls, 0))
        shift /= jnp.where(jumped, lanes.total(jnp.where(greatest, before - after, 0)), 1)

        wanted = [*system.rates, *self.integrands]
        fall = jnp.nan_to_num(values(wanted, before, level) - values(wanted, after, level_after))
        # Echoes that move apart each act by themselves, which is exact where their effects add up.
        _, apart = jax.jvp(
            lambda lagged: values(wanted, lagged, level),
            ((before + after) / 2,),
            (falls - (before - after) * shift,),
        )
        gain = lanes.slope_of(fall * shift + apart)
        crossing = crossing._replace(
            y=crossing.y + gain[: len(y)],
            shift=jnp.where((way != 0).any(0), crossing.shift, shift),
            area=crossing.area + gain[len(y) :],
        )
        return Echoed(crossing, jumped=jumped, fall=fall[len(y) :])

    def _lagged_around(self, t: Scalar, y: Vector, args: Args) -> tuple[Vector, Vector]:
        """What the delays give just before t, and just after it."""
        assert args.mode is not None
        lagged, level = self.rhs.branch(self.rhs.system.delays, args), args.mode.level
        before, after = delay_history.around(t)
        return lagged(before, y, level), lagged(after, y, level)

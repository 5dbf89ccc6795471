"""A model's rates, with its delays looked up and its switches held in their branches.

A switch is a jump or a kink, as in `if(I > 100, a, b)`. Its gap is a smooth quantity, here I - 100,
and its level is the sign or floor of that gap. A step keeps every level fixed, so that the solver
sees smooth rates. Where both branches push the state back to the threshold, the switch holds the
state there, and the rates are the blend of the two that keeps it so.
"""

from collections.abc import Callable, Sequence
from typing import Literal

import jax.numpy as jnp
from jax import Array

from ensemble.arrays import Value
from ensemble.dynamics.evaluation import Parameters, values_of
from ensemble.dynamics.trajectory.step_memory import Args, Memory
from ensemble.expressions.array_nodes import rows_of
from ensemble.expressions.branches import Level, Switch
from ensemble.expressions.nodes import Delay, Node, Number
from ensemble.model.equations import switches
from ensemble.model.equations.system import LookBack, System
from ensemble.numerics.integration import delay_history, sliding
from ensemble.numerics.integration.switching import Switches
from ensemble.numerics.lanes import Scalar, Vector

# "quick" steps to all switches but roots. "careful" takes those too, and lets a state slide on a
# threshold. "averaged" also replaces flips that come ever faster by their average.
Handling = Literal["quick", "careful", "averaged"]


class RightHandSide:
    """A system at given parameters. The switches are those of its rates and of `also`."""

    def __init__(
        self,
        system: System,
        p: Parameters,
        also: Sequence[Node],
        handling: Handling,
        long_delays: bool = False,
        differentiates: bool = True,
    ) -> None:
        """With `long_delays`, no step is longer than any delay."""
        self.long_delays = long_delays
        self.differentiates = differentiates
        self.system = system
        self.p = list(p)
        self.handling = handling
        triggers = [event.trigger for event in system.events if event.trigger]
        followed = switches.find(system, [*system.rates, *also, *triggers])
        if handling == "quick":
            followed = [switch for switch in followed if switch.kind != "root"]
        if system.events and not followed:
            # An event's time is carried as a switch's is, so add one that never changes.
            followed = [Switch(Level("sign", Number(1.0)), kind="mark", on_state=False)]
        self.switches = Switches(followed, slides=handling != "quick")
        self.is_smooth = self.switches.mark.all() and not (system.events or system.delays)
        self.gap_nodes = [switch.level.gap for switch in followed]
        self.delayed = system.delayed
        self.blocks = {
            delay: delay_history.Block(slice(rows.start, rows.stop), alike=not delay.length.shape)
            for delay, rows in zip(system.delays, rows_of(system.delays).values(), strict=True)
        }
        # For each delayed quantity, the first that is sure to have the same length.
        self.first_alike = [
            rows.start if alike else row
            for rows, alike in self.blocks.values()
            for row in range(rows.start, rows.stop)
        ]

    def args(self, memory: Memory) -> Args:
        """The arguments for the step that the memory is of."""
        mode = None if memory.now is None else memory.now.mode
        return Args(p=self.p, history=memory.history, mode=mode)

    def args_after(self, memory: Memory, until: Scalar | None = None) -> Args:
        """The same once that step is taken, when a delay shorter than it reads the step itself.

        `until` is its end, if something may jump there.
        """
        args = self.args(memory)
        if memory.history is None:
            return args
        return args._replace(history=delay_history.completed(memory.history, until))

    def field(self, t: Scalar, y: Vector, args: Args) -> Vector:
        """The rate of change of each state."""
        return self.values(self.system.rates, t=t, y=y, args=args)

    def at_a_jump(self, t: Scalar, y: Vector, args: Args) -> Vector:
        """The same, or 0 where they would only carry derivatives across, and none are taken."""
        if self.differentiates or self.switches.holds.any():
            return self.field(t, y, args)
        return jnp.zeros_like(y)

    def values(self, wanted: Sequence[Node], t: Scalar, y: Vector, args: Args) -> Vector:
        """`wanted` as [value, lane], in the branches of `args.mode` if there is one."""
        if args.mode is None:
            return self.branch(wanted, args)(t, y, None)
        if not self.switches.holds.any():
            return self.branch(wanted, args)(t, y, args.mode.level)
        rates_and_wanted, _ = self._blend(wanted, t=t, y=y, args=args)
        return rates_and_wanted[len(y) :]

    def gaps(self, t: Scalar, y: Vector, args: Args) -> Vector:
        """Each switch's gap or, where it holds the state, the weight of its other branch."""
        assert args.mode is not None
        gaps = self.branch(self.gap_nodes, args)(t, y, args.mode.level)
        if not self.switches.holds.any():
            return gaps
        held = args.mode.held
        _, weights = self._blend(wanted=(), t=t, y=y, args=args)
        return jnp.where(held, weights, gaps)

    def lengths(self, t: Scalar, p: Parameters) -> Vector:
        """The length of each delay."""
        return values_of(self.system, self.system.lags, t=t, y=None, p=p)

    def branch(self, wanted: Sequence[Node], args: Args) -> sliding.Branch:
        """`wanted` as a function of the time, the state and the levels of the switches."""

        def values(t: Scalar, y: Vector, level: Vector | None) -> Vector:
            locks = None if level is None else self.switches.locks(level)
            lagged = None if args.history is None else self._look_back(t, args)
            return values_of(self.system, wanted, t=t, y=y, p=args.p, lagged=lagged, locks=locks)

        return values

    def _look_back(self, t: Scalar, args: Args) -> LookBack:
        """What gives each delay its value at t. An inner delay is asked for before an outer."""
        history, lengths = args.history, self.lengths(t, args.p)
        assert history is not None

        def look_back(delay: Delay, quantity: Callable[[], Value]) -> Value:
            shape = (*delay.shape, *t.shape)
            present = None
            if not self.long_delays:
                present = jnp.broadcast_to(quantity(), shape).reshape(-1, *t.shape)
            past = delay_history.lookup(history, t, lengths, self.blocks[delay], present=present)
            return past.reshape(shape)

        return look_back

    def _blend(
        self, wanted: Sequence[Node], t: Scalar, y: Vector, args: Args
    ) -> tuple[Array, Array]:
        """The rates and then `wanted`, mixed so that held states stay; and each switch's weight."""
        assert args.mode is not None
        values = self.branch([*self.system.rates, *wanted], args)
        gaps = self.branch(self.gap_nodes, args)
        if self.handling == "averaged":
            gaps = sliding.indirect(self.branch(self.system.rates, args), gaps, args.mode.pull)
        return sliding.blend(
            values, surface=gaps, holds=self.switches.holds, t=t, y=y, mode=args.mode
        )

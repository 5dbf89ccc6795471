"""A model's rates, with its delays looked up and its switches held in their branches."""

from collections.abc import Sequence
from typing import Literal

import jax.numpy as jnp
from jax import Array

from ensemble.dynamics.evaluation import Parameters, values_of
from ensemble.dynamics.trajectory.step_memory import Args, Memory
from ensemble.expressions.array_nodes import rows_of
from ensemble.expressions.branches import Level, Switch
from ensemble.expressions.nodes import Node, Number
from ensemble.model.equations import switches
from ensemble.model.equations.system import System
from ensemble.numerics.integration import (
    delay_history,
    sliding,
)
from ensemble.numerics.integration.switching import Switches
from ensemble.numerics.lanes import Scalar, Vector

# "quick" steps to all switches but roots. "careful" takes those too, and lets a state slide on a
# threshold. "averaged" also replaces flips that come ever faster by their average.
Handling = Literal["quick", "careful", "averaged"]


class RightHandSide:
    """A system at given parameters. The switches are those of its rates and of `also`."""

    def __init__(
        self, system: System, p: Parameters, also: Sequence[Node], handling: Handling
    ) -> None:
        self.system, self.p, self.handling = system, list(p), handling
        triggers = [event.trigger for event in system.events if event.trigger]
        found = [
            switch
            for switch in switches.find(system, [*system.rates, *also, *triggers])
            if switch.kind != "root" or handling != "quick"
        ]
        if system.events and not found:  # an event's time is carried as a switch's is
            found = [Switch(Level("sign", Number(1.0)), kind="mark", on_state=False)]
        self.switches = Switches(found, slides=handling != "quick")
        self.gap_nodes = [switch.level.gap for switch in found]
        self.delayed = system.delayed
        self.blocks = [
            delay_history.Block(rows=slice(rows.start, rows.stop), alike=not delay.length.shape)
            for delay, rows in zip(system.delays, rows_of(system.delays).values(), strict=True)
        ]

    def args(self, memory: Memory) -> Args:
        """The arguments for the step that the memory is of."""
        return Args(self.p, memory.history, memory.now and memory.now.mode)

    def args_after(self, memory: Memory) -> Args:
        """The same once that step is taken, when a delay shorter than it reads the step itself."""
        history = memory.history and delay_history.completed(memory.history)
        return self.args(memory)._replace(history=history)

    def field(self, t: Scalar, y: Vector, args: Args) -> Vector:
        """The rate of change of each state."""
        return self.values(self.system.rates, t, y, args)

    def values(self, wanted: Sequence[Node], t: Scalar, y: Vector, args: Args) -> Vector:
        """`wanted` as [value, lane], in the branches of `args.mode` if there is one."""
        if args.mode is None or not self.switches.holds.any():
            return self.branch(wanted, args)(t, y, args.mode and args.mode.level)
        return self._blend(wanted, t, y, args)[0][len(y) :]

    def gaps(self, t: Scalar, y: Vector, args: Args) -> Vector:
        """Each switch's gap or, where it holds the state, the weight of its other branch."""
        assert args.mode is not None
        gaps = self.branch(self.gap_nodes, args)(t, y, args.mode.level)
        if not self.switches.holds.any():
            return gaps
        return jnp.where(args.mode.held, self._blend((), t, y, args)[1], gaps)

    def lengths(self, t: Scalar, p: Parameters) -> Vector:
        """The length of each delay."""
        return values_of(self.system, self.system.lags, t, None, p)

    def branch(self, wanted: Sequence[Node], args: Args) -> sliding.Branch:
        """`wanted` as a function of the time, the state and the levels of the switches."""

        def values(t: Scalar, y: Vector, level: Vector | None) -> Vector:
            locks, lagged = None if level is None else self.switches.locks(level), None
            if args.history is not None:
                present = values_of(self.system, self.delayed, t, y, args.p, None, locks)
                lagged = delay_history.lookup(
                    args.history, t, self.lengths(t, args.p), present, self.blocks
                )
            return values_of(self.system, wanted, t, y, args.p, lagged, locks)

        return values

    def _blend(
        self, wanted: Sequence[Node], t: Scalar, y: Vector, args: Args
    ) -> tuple[Array, Array]:
        assert args.mode is not None
        values = self.branch([*self.system.rates, *wanted], args)
        gaps = self.branch(self.gap_nodes, args)
        if self.handling == "averaged":
            gaps = sliding.indirect(self.branch(self.system.rates, args), gaps, args.mode.pull)
        return sliding.blend(values, gaps, self.switches.holds, t, y, args.mode)

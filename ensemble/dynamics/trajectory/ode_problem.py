"""A model's equations as the integration loop needs them, with their switches and delays.

The loop asks for the `memory` at time 0, and then calls four methods for each step: `begin`, `aim`
to choose its end, `attempted` once the solver has tried it, and `accepted` if its error is small.
An echo is a switch of the past that a delay brings back.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from ensemble.dynamics.evaluation import Parameters, values_of
from ensemble.dynamics.reproduction.effective import effective_number
from ensemble.dynamics.trajectory.crossing import cut_at_switch
from ensemble.dynamics.trajectory.events import Events
from ensemble.dynamics.trajectory.right_hand_side import Handling, RightHandSide
from ensemble.dynamics.trajectory.step_memory import Args, Memory, Switched
from ensemble.dynamics.trajectory.windows import Windows
from ensemble.expressions.array_nodes import size_of, spread
from ensemble.expressions.nodes import ZERO, EffectiveNumber, Node
from ensemble.model.equations import switches
from ensemble.model.equations.system import System
from ensemble.numerics import lanes, root_finding
from ensemble.numerics.integration import (
    delay_history,
    dense_output,
    mean_and_maximum,
    step_size,
    underflow,
)
from ensemble.numerics.integration.loop import Equation, Step
from ensemble.numerics.integration.switching import Mode
from ensemble.numerics.lanes import Scalar, Vector
from ensemble.numerics.solvers.interface import Path
from ensemble.status import Code

LONGEST = 1 / 500  # of the time span, if a rate depends on time
_LONGEST_IN_CYCLE = 1 / 24  # the same, of one period
_LEEWAY = 1.01  # a step may be this many times the longest before it is cut

# Margins in time, near rounding. Each is a share of the time so far, or of the whole span.
_AROUND_ECHO = 1e-14  # a step ends this far before an echo, and the next starts as far after
_BEFORE_EVENT = 1e-15  # the shortest step to an event
_BEFORE_EVENT_OF_SPAN = 1e-22
_AFTER_EVENT = 2e-15  # from there to the start of the next step
_INSTANT = 1e-13  # a step no longer than this lies between two switches at one moment
_INSTANT_OF_SPAN = 1e-21

_FLOORS = 100  # times the floor, added to a state's peak in judging whether it is below 0


class OdeProblem(Equation[Memory]):
    """A system's equations at given parameters. `spanned` is followed over every step."""

    def __init__(
        self,
        system: System,
        p: Parameters,
        control: step_size.StepControl,
        end: Scalar,
        spanned: Sequence[Node] = (),
        slots: int = 256,
        handling: Handling = "quick",
        lifts: bool = False,
        cyclic: bool = False,
        logged: int = 0,
    ) -> None:
        """The delays can read the last `slots` steps. With `lifts`, deep troughs are scaled up.

        With `cyclic`, the run is one period of many. The first `logged` firings are noted.
        """
        self.system = system
        self.p = list(p)
        self.control = control
        self.end = end
        self.spanned = spanned
        self.slots = slots
        self.lifts = lifts
        self.longest = _LONGEST_IN_CYCLE if cyclic else LONGEST

        self.rhs = RightHandSide(system, p=p, also=spanned, handling=handling)
        self.field = self.rhs.field
        self.switches = self.rhs.switches
        self.delayed = self.rhs.delayed
        self.jumps = bool(self.switches.switches) or lifts
        self.events = None
        if system.events:
            self.events = Events(self.rhs, spanned=spanned, cyclic=cyclic, logged=logged)
        self.windows = Windows(system)

        wanted = [*system.rates, *spanned]
        self._has_hidden_switch = switches.hidden(system, wanted)
        self._limits_steps = switches.reads_a_clock(system, wanted) or any(
            switch.on_state and switch.kind == "mark" for switch in self.switches.switches
        )
        self._has_echoes = False
        if self.delayed:
            present = system.undelayed()
            self._has_echoes = bool(system.events or switches.find(present, present.rates))
        # The states that the user wrote come first, and the hidden ones after them.
        written_states = system.states[: len(system.states) - len(system.hidden)]
        self._written_rows = len(system.rows(written_states))

    def observe(self, wanted: Sequence[Node], step: Step[Memory], t: Scalar, y: Vector) -> Array:
        """`wanted` as its expression reads, except while a state is held on a threshold."""
        y = self._resolved(step, y)
        args = self.rhs.args_after(step.memory)
        if EffectiveNumber() in wanted:  # Rt is no expression, so it is worked out apart
            place = wanted.index(EffectiveNumber())
            number = effective_number(self.system, t=t, y=y, p=self.p)
            before = self.observe(wanted[:place], step=step, t=t, y=y)
            after = self.observe(wanted[place + 1 :], step=step, t=t, y=y)
            return jnp.concatenate([before, number[None], after])
        plain = self.rhs.values(wanted, t=t, y=y, args=args._replace(mode=None))
        if args.mode is None or not self.switches.holds.any():
            return plain
        is_held = args.mode.held.any(0)
        return jnp.where(is_held, self.rhs.values(wanted, t=t, y=y, args=args), plain)

    def memory(self, y0: Vector) -> Memory:
        """The memory at time 0."""
        zero = jnp.zeros(y0.shape[1:])
        initial = values_of(self.system, self.delayed, t=zero, y=y0, p=self.p)
        history = None
        if self.delayed:
            history = delay_history.empty(initial, self.slots, restarts=bool(self.windows.states))
        switched = None
        if self.switches.switches:
            gaps = values_of(self.system, self.rhs.gap_nodes, t=zero, y=y0, p=self.p)
            level = self.switches.natural(lax.stop_gradient(gaps))
            switched = Switched(mode=Mode.free(level), shift=zero, streak=zero.astype(int))
        span = None
        if self.spanned:
            span = mean_and_maximum.empty(size_of(self.spanned), len(zero))
        in_no_lane = zero > 0
        return Memory(
            history=history,
            span=span,
            now=switched,
            next=switched,
            no_derivative=in_no_lane | self._has_hidden_switch,
            negative=jnp.where((y0[: self._written_rows] < 0).any(0), 0, jnp.inf),
            lift=jnp.zeros(y0.shape) if self.lifts else None,
            agenda=self.events.start(y0, switched.mode) if self.events and switched else None,
        )

    def begin(self, memory: Memory, t0: Scalar, moved: Scalar) -> tuple[Memory, Args]:
        """The memory as a step from t0 begins, and the arguments of the rates."""
        if memory.history is not None:
            memory = memory._replace(history=delay_history.begin(memory.history, t0, moved))
        memory = memory._replace(now=lanes.pick(moved, memory.next, memory.now))
        return memory, self.rhs.args(memory)

    def aim(self, memory: Memory, t0: Scalar, t1: Scalar, active: Scalar) -> tuple[Array, Array]:
        """The step's end, brought forward to any switch in time, and the next step's start."""
        if self._limits_steps:
            too_long = t1 - t0 > _LEEWAY * self.longest * self.end
            t1 = jnp.where(too_long, t0 + self.longest * self.end, t1)
        resume = t1
        args = lax.stop_gradient(self.rhs.args(memory))
        if args.history is not None and self._has_echoes:
            echo = delay_history.next_echo(args.history, self.rhs.lengths(t0, args.p))
            t1, resume = lanes.pick(
                echo < t1, (echo * (1 - _AROUND_ECHO), echo * (1 + _AROUND_ECHO)), (t1, t1)
            )
        if memory.agenda is not None:
            earliest = t0 * (1 + _BEFORE_EVENT) + _BEFORE_EVENT_OF_SPAN * self.end
            due = jnp.maximum(memory.agenda.soonest, earliest)
            t1, resume = lanes.pick(due <= t1, (due, due * (1 + _AFTER_EVENT)), (t1, resume))
        if args.mode is None or not self._has_switch_in_time():
            return t1, resume

        # The state is not known yet, so a switch on it is given a gap that never changes.
        gaps_in_time = [
            spread(ZERO, switch.level.gap.shape) if switch.on_state else switch.level.gap
            for switch in self.switches.switches
        ]

        def gaps(t: Scalar, y: None, mode: Mode) -> Array:
            locks = self.switches.locks(mode.level)
            return values_of(self.system, gaps_in_time, t=t, y=None, p=args.p, locks=locks)

        crosses, before, after = self.switches.exit(
            gaps, path=None, mode=args.mode, span=(t0, resume), wanted=active
        )
        before = jnp.maximum(before, t0 + root_finding.TICK * after)
        return lanes.pick(crosses, (before, jnp.maximum(before, after)), (t1, resume))

    def _has_switch_in_time(self) -> bool:
        """Whether any switch depends on the time, and not on the state."""
        return any(
            "t" in self.system.reads([switch.level.gap]) and not switch.on_state
            for switch in self.switches.switches
        )

    def attempted(
        self, step: Step[Memory], path: Path, error: Vector
    ) -> tuple[Memory, Vector, Scalar | int]:
        """The memory with this step in its history, the error with that of short delays, a code."""
        memory = step.memory
        history = memory.history
        if history is None:
            return memory, error, 0
        t0, t1 = step.t0, step.t1
        lengths = self.rhs.lengths(t0, self.p)
        locks = None if memory.now is None else self.switches.locks(memory.now.mode.level)

        def delayed_at(t: Scalar) -> Vector:
            return values_of(self.system, self.delayed, t=t, y=path(t), p=self.p, locks=locks)

        def last_rates(lagged: Vector) -> Vector:
            system = self.system
            return values_of(
                system, system.rates, t=t1, y=step.y1, p=self.p, lagged=lagged, locks=locks
            )

        samples = dense_output.sample(delayed_at, t0, t1)
        curve = dense_output.fit(samples)
        # Where a delay fell within the step, compare what was assumed with what came out.
        assumed = delay_history.lookup(
            history, t=t1, lengths=lengths, present=samples[-1], blocks=self.rhs.blocks
        )
        within_step = lengths < t1 - t0
        actual = jnp.where(within_step, dense_output.value(curve, 1 - lengths / (t1 - t0)), assumed)
        actual_rates = last_rates(actual)
        assumed_rates = last_rates(assumed)
        # The sign makes this error add to the solver's, and never cancel it.
        sign = jnp.where(error * (actual_rates - assumed_rates) < 0, -1, 1)
        error = error + sign * (t1 - t0) * (actual_rates - assumed_rates)
        if self.windows.states:
            error = self.windows.error(step, error)

        code = jnp.where(delay_history.overflows(history, lengths), Code.HISTORY_FULL, 0)
        code = jnp.where((lengths < 0).any(0), Code.NEGATIVE_DELAY, code)
        starts_at_switch = None
        if memory.now is not None and self._has_echoes:
            starts_at_switch = memory.now.streak > 0
        history = delay_history.record(history, curve=curve, t0=t0, t1=t1, broken=starts_at_switch)
        return memory._replace(history=history), error, code

    def accepted(self, step: Step[Memory], path: Path, mask: Scalar, floor: Vector) -> Step[Memory]:
        """The step, cut at any switch, with its running statistics brought up to date."""
        begins, ends = step.t0, step.t1
        area = jnp.zeros(())
        if self.switches.switches:
            step, crossing, way = cut_at_switch(
                self.rhs, spanned=self.spanned, end=self.end, step=step, path=path, mask=mask
            )
            mask = mask & step.accepted
            area = crossing.area
            if self.events:
                step, area = self.events.fire(step, crossing=crossing, way=way, mask=mask)
            assert step.memory.now is not None and step.memory.next is not None
            # The shifts are 0, and give these two times their derivatives.
            begins = step.t0 + step.memory.now.shift
            ends = jnp.minimum(step.t1, step.resume) + step.memory.next.shift
        step = self._watch(step, mask, floor)
        if step.memory.lift is not None:
            as_it_is = (step.y1, step.memory.lift)
            y1, lift = lanes.pick(mask, underflow.lifted(*as_it_is), as_it_is)
            step = step._replace(y1=y1, memory=step.memory._replace(lift=lift))
        if step.memory.span is not None:
            span = self._extended_span(step, path=path, begins=begins, ends=ends, area=area)
            span = lanes.pick(mask, span, step.memory.span)
            step = step._replace(memory=step.memory._replace(span=span))
        if self.windows.states:
            step = self.windows.restarted(step, self.rhs.lengths(step.t0, self.p), mask)
        return step

    def _extended_span(
        self, step: Step[Memory], path: Path, begins: Scalar, ends: Scalar, area: Array
    ) -> mean_and_maximum.Span:
        """The running statistics with this step in them. `area` is gained at the step's end."""
        old = step.memory.span
        assert old is not None
        args = self.rhs.args_after(step.memory)

        def spanned_at(t: Scalar) -> Array:
            return self.rhs.values(self.spanned, t=t, y=self._resolved(step, path(t)), args=args)

        samples = dense_output.sample(spanned_at, begins, ends)
        new = mean_and_maximum.extend(old, samples=samples, t0=begins, t1=ends)
        # Between two switches at one moment, the values belong to no time.
        takes_time = ends - begins > _INSTANT * ends + _INSTANT_OF_SPAN * self.end
        return lanes.pick(takes_time, new, old)._replace(area=new.area + area)

    def _watch(self, step: Step[Memory], mask: Scalar, floor: Vector) -> Step[Memory]:
        """The step, with a note of any state that is below 0 or returns from too deep a trough."""
        control = self.control
        peak = self._peak(step)

        def look(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            y1, code, negative = carry
            y1, returns = step_size.above_noise(control, y0=step.y0, y1=y1, peak=peak)
            below_zero = y1 < -control.rtol * (peak + _FLOORS * floor)
            any_below = below_zero[: self._written_rows].any(0)
            negative = jnp.minimum(negative, jnp.where(any_below, step.resume, jnp.inf))
            code = jnp.where(returns & (code == 0), Code.TOO_DEEP, code)
            return y1, code, lax.stop_gradient(negative)

        low = mask & step_size.is_low(control, step.y1, peak).any(0)
        y1, code, negative = lanes.only_if(low, look, (step.y1, step.code, step.memory.negative))
        return step._replace(y1=y1, code=code, memory=step.memory._replace(negative=negative))

    def _peak(self, step: Step[Memory]) -> Vector:
        """What a trough is measured against. A total that has started again is in none."""
        if self.windows.states:
            return jnp.where(self.windows.is_total, 0, step.peak)
        return step.peak

    def _resolved(self, step: Step[Memory], y: Vector) -> Array:
        """y as an output shows it, with 0 for a state that is too small to be known."""
        y = step_size.resolved(self.control, y, self._peak(step))
        if self.lifts:
            return jnp.where(jnp.abs(y) < underflow.SURFACE, 0, y)
        return y

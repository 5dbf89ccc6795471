"""A model's equations as the integration loop needs them, with their switches and delays.

The loop asks for the `memory` at time 0, and then calls four methods for each step: `begin`, `aim`
to choose its end, `attempted` once the solver has tried it, and `accepted` if its error is small.
An echo is a switch of the past that a delay brings back.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ensemble.dynamics.evaluation import Parameters, values_of
from ensemble.dynamics.reproduction.effective import effective_number
from ensemble.dynamics.trajectory.crossing import cut_at_switch
from ensemble.dynamics.trajectory.echoes import Echoes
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
_SHORTEST_LONG = 1 / 4000  # of the time span: with a shorter delay, `long_delays` gives up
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
        past: Vector | None = None,
        long_delays: bool = False,
        differentiates: bool = True,
    ) -> None:
        """The delays can read the last `slots` steps. With `lifts`, deep troughs are scaled up.

        With `cyclic`, the run is one period of many. The first `logged` firings are noted.
        `past` is what the delays read before time 0, if that is not what they read at time 0.
        With `long_delays`, no step is longer than any delay, which saves much work in each.
        """
        self.system = system
        self.p = list(p)
        self.control = control
        self.end = end
        self.spanned = spanned
        self.slots = slots
        self.lifts = lifts
        self.past = past
        self.longest = _LONGEST_IN_CYCLE if cyclic else LONGEST

        self.rhs = RightHandSide(
            system,
            p=p,
            also=spanned,
            handling=handling,
            long_delays=long_delays,
            differentiates=differentiates,
        )
        self.field = self.rhs.field
        self.switches = self.rhs.switches
        self.delayed = self.rhs.delayed
        self.jumps = bool(self.switches.switches) or lifts

        has_jumps = any(switch.kind == "jump" for switch in self.switches.switches)
        past_may_jump = bool(self.delayed and (has_jumps or system.events or past is not None))
        self._keeps_falls = past_may_jump and differentiates
        # A jump's time matters to the history just as it does to an integral.
        self._integrands = [*spanned, *self.delayed] if self._keeps_falls else spanned
        self.echoes = Echoes(self.rhs, self._integrands) if past_may_jump else None
        self.events = None
        if system.events:
            self.events = Events(self.rhs, spanned=self._integrands, cyclic=cyclic, logged=logged)
        self.windows = Windows(system)

        wanted = [*system.rates, *spanned]
        self._has_hidden_switch = switches.hidden(system, wanted)
        self._limits_steps = switches.reads_a_clock(system, wanted) or any(
            switch.on_state and switch.kind == "mark" for switch in self.switches.switches
        )
        self._has_echoes = False
        if self.delayed:
            present = system.undelayed()
            self._has_echoes = past_may_jump or bool(switches.find(present, present.rates))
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
        history = None
        if self.delayed:
            past = self.past
            if past is None:
                past = values_of(self.system, self.delayed, t=zero, y=y0, p=self.p)
            history = delay_history.empty(
                delay_history.before_start(past, size_of(self.delayed)),
                self.slots,
                restarts=bool(self.windows.states),
                keeps_falls=self._keeps_falls,
            )
        switched = None
        if self.switches.switches:
            lagged = None if history is None else history.initial[0, 0]
            gaps = values_of(self.system, self.rhs.gap_nodes, t=zero, y=y0, p=self.p, lagged=lagged)
            level = self.switches.natural(lax.stop_gradient(gaps))
            switched = Switched(mode=Mode.free(level), shift=zero, streak=zero.astype(int))
            if self.past is not None:  # it may differ from the present, so time 0 has an echo
                switched = switched._replace(streak=switched.streak + 1)
            if self._keeps_falls:
                switched = switched._replace(beyond=jnp.zeros((size_of(self.delayed), len(zero))))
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
        args = lax.stop_gradient(self.rhs.args(memory))
        lengths = lanes.take(self.rhs.lengths(t0, args.p), sorted(set(self.rhs.first_alike)))
        if self.rhs.long_delays:
            t1 = jnp.minimum(t1, t0 + jnp.maximum(lengths.min(0), _SHORTEST_LONG * self.end))
        resume = t1
        if args.history is not None and self._has_echoes:
            echo = delay_history.next_echo(args.history, lengths)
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
        level = None if memory.now is None else memory.now.mode.level
        delayed = self.rhs.branch(self.delayed, self.rhs.args(memory))
        curve = dense_output.fit(dense_output.sample(lambda t: delayed(t, path(t), level), t0, t1))
        code = jnp.where(delay_history.overflows(history, lengths), Code.HISTORY_FULL, 0)
        if self.rhs.long_delays:
            is_short = (lengths < _SHORTEST_LONG * self.end).any(0)
            code = jnp.where(is_short, Code.TOO_MANY_STEPS, code)
        else:
            error = self._with_short_delays(step, error, curve=curve, lengths=lengths)
        code = jnp.where((lengths < 0).any(0), Code.NEGATIVE_DELAY, code)
        if self.windows.states:
            error = self.windows.error(step, error)

        starts_at_switch = None
        if memory.now is not None and self._has_echoes:
            starts_at_switch = memory.now.streak > 0
        history = delay_history.record(history, curve=curve, t0=t0, t1=t1, broken=starts_at_switch)
        # After that, since to read the ring as it was before would make XLA copy it in each step.
        if memory.now is not None and memory.now.beyond is not None:
            history = delay_history.record_fall(
                history, first=curve[0], shift=memory.now.shift, beyond=memory.now.beyond
            )
        return memory._replace(history=history), error, code

    def _with_short_delays(
        self, step: Step[Memory], error: Vector, curve: list[Array], lengths: Vector
    ) -> Vector:
        """The step's error, with that of what was assumed of any delay that fell within it."""
        system, memory, t0, t1 = self.system, step.memory, step.t0, step.t1
        assert memory.history is not None
        locks = None if memory.now is None else self.switches.locks(memory.now.mode.level)

        def last_rates(lagged: Vector) -> Vector:
            return values_of(
                system, system.rates, t=t1, y=step.y1, p=self.p, lagged=lagged, locks=locks
            )

        present = dense_output.value(curve, jnp.ones(()))
        by_block = [
            delay_history.lookup(memory.history, t1, lengths, block, present=present[block.rows])
            for block in self.rhs.blocks.values()
        ]
        assumed = jnp.concatenate(by_block)
        within_step = lengths < t1 - t0
        actual = jnp.where(within_step, dense_output.value(curve, 1 - lengths / (t1 - t0)), assumed)
        missed = last_rates(actual) - last_rates(assumed)
        # The sign makes this error add to the solver's, and never cancel it.
        return error + jnp.where(error * missed < 0, -1, 1) * (t1 - t0) * missed

    def accepted(self, step: Step[Memory], path: Path, mask: Scalar, floor: Vector) -> Step[Memory]:
        """The step, cut at any switch, with its running statistics brought up to date."""
        begins, ends = step.t0, step.t1
        area = jnp.zeros(())
        if self.switches.switches:
            step, area = self._across_jumps(step, path, mask)
            mask = mask & step.accepted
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

    def _across_jumps(
        self, step: Step[Memory], path: Path, mask: Scalar
    ) -> tuple[Step[Memory], Vector]:
        """The step after the switches, echoes and events at its end, and what the areas gain."""
        step, crossing, way = cut_at_switch(
            self.rhs, spanned=self._integrands, end=self.end, step=step, path=path, mask=mask
        )
        mask = mask & step.accepted

        def with_next(step: Step[Memory], where: Scalar, **changes: Any) -> Step[Memory]:
            old = step.memory.next
            assert old is not None
            following = lanes.pick(where, old._replace(**changes), old)
            return step._replace(memory=step.memory._replace(next=following))

        if self.echoes:
            assert step.memory.next is not None
            crossing, jumped, fall = self.echoes.cross(step, crossing, way, mask)
            # The rates have jumped, so this moment has an echo in its turn.
            streak = jnp.maximum(step.memory.next.streak, 1)
            step = with_next(step, jumped, mode=crossing.mode, shift=crossing.shift, streak=streak)
            step = step._replace(y1=crossing.y)
        area = crossing.area
        if self.events:
            step, area = self.events.fire(step, crossing=crossing, way=way, mask=mask)
        if self._keeps_falls:
            assert step.memory.next is not None
            area = area - fall * step.memory.next.shift  # which the step's end gains by moving
            spanned = size_of(self.spanned)
            step = with_next(step, mask, beyond=area[spanned:])
            area = area[:spanned]
        return step, area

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

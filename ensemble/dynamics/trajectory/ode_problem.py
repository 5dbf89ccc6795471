"""A model's equations as the integration loop needs them, with their switches and delays."""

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
_LONGEST_IN_CYCLE = 1 / 24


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
        """With `cyclic`, the run is one period of many. The first `logged` firings are noted."""
        self.system, self.p, self.control, self.end = system, list(p), control, end
        self.spanned, self.slots = spanned, slots
        wanted = [*system.rates, *spanned]
        self.rhs = RightHandSide(system, p, spanned, handling)
        self.field, self.switches, self.delayed = (
            self.rhs.field,
            self.rhs.switches,
            self.rhs.delayed,
        )
        found = self.switches.switches
        self.jumps, self.lifts = bool(found) or lifts, lifts
        self.hidden = switches.hidden(system, wanted)
        self.events = Events(self.rhs, spanned, cyclic, logged) if system.events else None
        self.longest = _LONGEST_IN_CYCLE if cyclic else LONGEST
        self.timed = switches.reads_a_clock(system, wanted)
        self.timed |= any(switch.on_state and switch.kind == "mark" for switch in found)
        present = system.undelayed() if system.delays else system
        self._echoes = bool(
            self.delayed and (system.events or switches.find(present, present.rates))
        )
        self.windows = Windows(system)
        self._own = len(system.rows(system.states[: len(system.states) - len(system.hidden)]))

    def observe(self, wanted: Sequence[Node], step: Step[Memory], t: Scalar, y: Vector) -> Array:
        """`wanted` as its expression reads, except while a state is held on a threshold."""
        y, args = self._resolved(step, y), self.rhs.args_after(step.memory)
        if EffectiveNumber() in wanted:
            k, number = wanted.index(EffectiveNumber()), effective_number(self.system, t, y, self.p)
            before, after = (
                self.observe(part, step, t, y) for part in (wanted[:k], wanted[k + 1 :])
            )
            return jnp.concatenate([before, number[None], after])
        plain = self.rhs.values(wanted, t, y, args._replace(mode=None))
        if args.mode is None or not self.switches.holds.any():
            return plain
        return jnp.where(args.mode.held.any(0), self.rhs.values(wanted, t, y, args), plain)

    def memory(self, y0: Vector) -> Memory:
        """The memory at time 0."""
        system, zero = self.system, jnp.zeros(y0.shape[1:])
        initial = values_of(system, self.delayed, zero, y0, self.p)
        history = switched = None
        if self.delayed:
            history = delay_history.empty(initial, self.slots, bool(self.windows.states))
        if self.switches.switches:
            gaps = values_of(system, self.rhs.gap_nodes, zero, y0, self.p)
            level = self.switches.natural(lax.stop_gradient(gaps))
            switched = Switched(mode=Mode.free(level), shift=zero, streak=zero.astype(int))
        return Memory(
            history=history,
            span=mean_and_maximum.empty(size_of(self.spanned), len(zero)) if self.spanned else None,
            now=switched,
            next=switched,
            no_derivative=(zero > 0) | self.hidden,
            negative=jnp.where((y0[: self._own] < 0).any(0), 0, jnp.inf),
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
        if self.timed:
            t1 = jnp.where(
                t1 - t0 > 1.01 * self.longest * self.end, t0 + self.longest * self.end, t1
            )
        resume, args = t1, lax.stop_gradient(self.rhs.args(memory))
        if args.history is not None and self._echoes:
            echo = delay_history.next_echo(args.history, self.rhs.lengths(t0, args.p))
            t1, resume = lanes.pick(echo < t1, (echo * (1 - 1e-14), echo * (1 + 1e-14)), (t1, t1))
        if memory.agenda is not None:
            due = jnp.maximum(memory.agenda.soonest, t0 * (1 + 1e-15) + 1e-22 * self.end)
            t1, resume = lanes.pick(due <= t1, (due, due * (1 + 2e-15)), (t1, resume))
        if args.mode is None or not any(
            "t" in self.system.reads([s.level.gap]) and not s.on_state
            for s in self.switches.switches
        ):
            return t1, resume
        clock = [
            spread(ZERO, s.level.gap.shape) if s.on_state else s.level.gap
            for s in self.switches.switches
        ]

        def gaps(t: Scalar, y: None, mode: Mode) -> Array:
            locks = self.switches.locks(mode.level)
            return values_of(self.system, clock, t, None, args.p, None, locks)

        found, before, after = self.switches.exit(gaps, None, args.mode, (t0, resume), active)
        before = jnp.maximum(before, t0 + root_finding.TICK * after)
        return lanes.pick(found, (before, jnp.maximum(before, after)), (t1, resume))

    def attempted(
        self, step: Step[Memory], path: Path, error: Vector
    ) -> tuple[Memory, Vector, Scalar | int]:
        """The memory with this step in its history, and the error with that of short delays."""
        memory, system, p = step.memory, self.system, self.p
        if (past := memory.history) is None:
            return memory, error, 0
        t0, t1, lengths = step.t0, step.t1, self.rhs.lengths(step.t0, p)
        locks = memory.now and self.switches.locks(memory.now.mode.level)
        samples = dense_output.sample(
            lambda t: values_of(system, self.delayed, t, path(t), p, None, locks), t0, t1
        )
        curve = dense_output.fit(samples)
        # Where a delay fell within the step, compare what was assumed with what came out.
        assumed = delay_history.lookup(past, t1, lengths, samples[-1], self.rhs.blocks)
        came = jnp.where(
            lengths < t1 - t0, dense_output.value(curve, 1 - lengths / (t1 - t0)), assumed
        )
        f, g = (values_of(system, system.rates, t1, step.y1, p, x, locks) for x in (came, assumed))
        error = error + jnp.where(error * (f - g) < 0, -1, 1) * (t1 - t0) * (f - g)
        if self.windows.states:
            error = self.windows.error(step, error)
        code = jnp.where(delay_history.overflows(past, lengths), Code.HISTORY_FULL, 0)
        code = jnp.where((lengths < 0).any(0), Code.NEGATIVE_DELAY, code)
        past = delay_history.record(
            past, curve, t0, t1, memory.now.streak > 0 if memory.now and self._echoes else None
        )
        return memory._replace(history=past), error, code

    def accepted(self, step: Step[Memory], path: Path, mask: Scalar, floor: Vector) -> Step[Memory]:
        """The step, cut at any switch, with its running statistics brought up to date."""
        begins, ends, area = step.t0, step.t1, jnp.zeros(())
        if self.switches.switches:
            step, crossing, way = cut_at_switch(self.rhs, self.spanned, self.end, step, path, mask)
            mask, area = mask & step.accepted, crossing.area
            if self.events:
                step, area = self.events.fire(step, crossing, way, mask)
            assert step.memory.now is not None and step.memory.next is not None
            begins = step.t0 + step.memory.now.shift
            ends = jnp.minimum(step.t1, step.resume) + step.memory.next.shift
        step = self._watch(step, mask, floor)
        memory: Memory = step.memory
        if memory.lift is not None:
            y1, lift = lanes.pick(
                mask, underflow.lifted(step.y1, memory.lift), (step.y1, memory.lift)
            )
            step, memory = step._replace(y1=y1), memory._replace(lift=lift)
        if memory.span is not None:
            args = self.rhs.args_after(memory)

            def sample(t: Scalar) -> Array:
                return self.rhs.values(self.spanned, t, self._resolved(step, path(t)), args)

            span = mean_and_maximum.extend(
                memory.span, dense_output.sample(sample, begins, ends), begins, ends
            )
            # Between two switches at one moment, the values belong to no time.
            span = lanes.pick(
                ends - begins > 1e-13 * ends + 1e-21 * self.end, span, memory.span
            )._replace(area=span.area + area)
            memory = memory._replace(span=lanes.pick(mask, span, memory.span))
        step = step._replace(memory=memory)
        if self.windows.states:
            step = self.windows.restarted(step, self.rhs.lengths(step.t0, self.p), mask)
        return step

    def _watch(self, step: Step[Memory], mask: Scalar, floor: Vector) -> Step[Memory]:
        """The step, with a note of any state that is below 0 or returns from too deep a trough."""
        control, peak = self.control, self._peak(step)

        def look(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            y1, code, negative = carry
            y1, returns = step_size.above_noise(control, step.y0, y1, peak)
            below = (y1 < -control.rtol * (peak + 100 * floor))[: self._own].any(0)
            negative = jnp.minimum(negative, jnp.where(below, step.resume, jnp.inf))
            code = jnp.where(returns & (code == 0), Code.TOO_DEEP, code)
            return y1, code, lax.stop_gradient(negative)

        low = mask & step_size.is_low(control, step.y1, peak).any(0)
        y1, code, negative = lanes.only_if(low, look, (step.y1, step.code, step.memory.negative))
        return step._replace(y1=y1, code=code, memory=step.memory._replace(negative=negative))

    def _peak(self, step: Step[Memory]) -> Vector:
        """What a trough is measured against. A total that has started again is in none."""
        return jnp.where(self.windows.is_total, 0, step.peak) if self.windows.states else step.peak

    def _resolved(self, step: Step[Memory], y: Vector) -> Array:
        y = step_size.resolved(self.control, y, self._peak(step))
        return jnp.where(jnp.abs(y) < underflow.SURFACE, 0, y) if self.lifts else y

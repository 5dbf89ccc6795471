"""A model's path through time, with its jumps and delays, and the outputs read from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ensemble.dynamics import clock, control, history, lanes, quartic, spans
from ensemble.dynamics.kernel import Answer, split
from ensemble.dynamics.march import March, Problem, Step
from ensemble.dynamics.solvers import LaneSolver
from ensemble.model import switches
from ensemble.model.parser import Tree
from ensemble.model.system import System
from ensemble.status import Code

_LONGEST = 1 / 500  # of the time span: rates that depend on time may hold a brief, smooth pulse


class Memory(NamedTuple):
    history: history.History | None
    span: spans.Span | None
    regime: Array  # the switches on the state, as they were at the start
    switched: Array


class Course(Problem):
    """A system's equations at given parameters. `spanned` is followed over every step."""

    def __init__(
        self,
        system: System,
        p: Sequence[Array],
        rules: control.Control,
        end: Any,
        spanned: Sequence[Tree] = (),
        slots: int = 256,
    ) -> None:
        self.system, self.p, self.rules, self.end = system, list(p), rules, end
        self.spanned, self.slots = spanned, slots
        self.clock, self.triggers = switches.find(system, [*system.rates, *spanned])
        self.jumps = bool(self.clock)
        self.delayed = [node[1] for node in system.delays]

    def field(self, t: Array, y: Array, args: Any) -> Array:
        return self.values(self.system.rates, t, y, args)

    def values(self, wanted: Sequence[Tree], t: Array, y: Array, args: Any) -> Array:
        p, past = args
        lagged = None
        if past is not None:
            present = lanes.stacked(self.system, self.delayed, t, y, p)
            lagged = history.lookup(past, t, self.lengths(t, p), present)
        return lanes.stacked(self.system, wanted, t, y, p, lagged)

    def observe(self, wanted: Sequence[Tree], step: Step, t: Array, y: Array) -> Array:
        y = control.resolved(self.rules, y, step.peak)
        return self.values(wanted, t, y, (self.p, step.memory.history))

    def lengths(self, t: Array, p: Sequence[Array]) -> Array:
        return lanes.stacked(self.system, [node[2] for node in self.system.delays], t, None, p)

    def memory(self, y0: Array) -> Memory:
        zero = jnp.zeros(y0.shape[1:])
        initial = lanes.stacked(self.system, self.delayed, zero, y0, self.p)
        return Memory(
            history.empty(initial, self.slots) if self.delayed else None,
            spans.empty(len(self.spanned), len(zero)) if self.spanned else None,
            self.values([s.level for s in self.triggers], zero, y0, (self.p, None)),
            zero > 0,
        )

    def begin(self, memory: Memory, t0: Array, moved: Array) -> tuple[Memory, Any]:
        if memory.history is not None:
            memory = memory._replace(history=history.begin(memory.history, t0, moved))
        return memory, (self.p, memory.history)

    def aim(self, t0: Array, t1: Array) -> tuple[Array, Array]:
        if self.system.timed:
            t1 = jnp.where(t1 - t0 > 1.01 * _LONGEST * self.end, t0 + _LONGEST * self.end, t1)
        return clock.next_jump(self.system, self.clock, self.p, t0, t1) if self.jumps else (t1, t1)

    def attempted(self, step: Step, path: Any, error: Array) -> tuple[Memory, Array, Any]:
        past, system, p = step.memory.history, self.system, self.p
        if past is None:
            return step.memory, error, 0
        t0, t1, lengths = step.t0, step.t1, self.lengths(step.t0, p)
        samples = quartic.sample(
            lambda t: lanes.stacked(system, self.delayed, t, path(t), p), t0, t1
        )
        curve = quartic.fit(samples)
        # Where a delay fell within the step, compare what was assumed with what came out.
        assumed = jnp.stack(history.lookup(past, t1, lengths, samples[-1]))
        came = jnp.where(lengths < t1 - t0, quartic.value(curve, 1 - lengths / (t1 - t0)), assumed)
        f, g = (lanes.stacked(system, system.rates, t1, step.y1, p, x) for x in (came, assumed))
        error = error + jnp.where(error * (f - g) < 0, -1, 1) * (t1 - t0) * (f - g)
        code = jnp.where(history.overflows(past, lengths), Code.HISTORY_FULL, 0)
        code = jnp.where((lengths < 0).any(0), Code.NEGATIVE_DELAY, code)
        return step.memory._replace(history=history.record(past, curve, t0, t1)), error, code

    def accepted(self, step: Step, path: Any, mask: Array) -> Memory:
        memory: Memory = step.memory
        if self.triggers:
            regime = self.observe([s.level for s in self.triggers], step, step.t1, step.y1)
            switched = memory.switched | (mask & (regime != memory.regime).any(0))
            memory = memory._replace(switched=switched)
        if memory.span is not None:
            samples = quartic.sample(
                lambda t: self.observe(self.spanned, step, t, path(t)), step.t0, step.t1
            )
            span = spans.extend(memory.span, samples, step.t0, step.t1)
            memory = memory._replace(span=lanes.pick(mask, span, memory.span))
        return memory


def follow(
    course: Course, solver: LaneSolver, y0: Array, times: Array, wanted: Sequence[Tree]
) -> tuple[Step, Array]:
    """The last step, and `wanted` as [time, value, lane]: NaN from where a lane failed."""
    march = March(course, solver, course.rules, y0, course.end)

    def save(step: Step, time: Array) -> tuple[Step, Array]:
        step = march.to(step, time)
        t = jnp.broadcast_to(time, step.t0.shape)
        values = course.observe(wanted, step, t, march.path(step)(t))
        return step, jnp.where(step.code == 0, values, jnp.nan)

    return lax.scan(save, march.start(), times)


@dataclass(frozen=True)
class Trajectory:
    """Columns: `sampled` at each time, then the max, argmax and mean of each of `spanned`.

    With `spanned`, the last time ends the span and the one before it lies near the end.
    """

    system: System
    solver: LaneSolver
    sampled: tuple[str, ...]
    spanned: tuple[str, ...] = ()
    slots: int = 256

    def __call__(self, inputs: Array, shared: tuple[control.Control, Array]) -> Answer:
        rules, times = shared
        p, y0 = split(self.system, inputs)
        end = jnp.maximum(times[-1], 1e-30)
        course = Course(self.system, p, rules, end, self.system.observed(self.spanned), self.slots)
        last, saved = follow(course, self.solver, y0, times, self.system.observed(self.sampled))
        value, code = saved.reshape(-1, y0.shape[1]), last.code[None]
        if self.spanned:
            area, peak, when = last.memory.span
            ends = saved[-2:, [self.sampled.index(name) for name in self.spanned], :]
            flat = (peak - ends <= 30 * rules.rtol * jnp.abs(peak)).all(0)
            extra = jnp.concatenate([peak, jnp.where(flat, jnp.nan, when), area / end])
            whole = jnp.tile(jnp.isfinite(area) & (code == 0), (3, 1))
            value = jnp.concatenate([value, jnp.where(whole, extra, jnp.nan)])
        return Answer(value, code, last.steps, smooth=~last.memory.switched)

"""Stochastic runs as a kernel, with a run in each lane."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.arrays import Value
from ensemble.dynamics.agreement import Arrays
from ensemble.dynamics.chance import exact, leaps, whole_events
from ensemble.dynamics.chance.crossings import Crossings
from ensemble.dynamics.chance.motion import Motion, Walk
from ensemble.dynamics.derivatives import numbered
from ensemble.dynamics.evaluation import Inputs, split_inputs
from ensemble.dynamics.timetable import Timetable
from ensemble.expressions.array_nodes import size_of
from ensemble.expressions.nodes import Node
from ensemble.model.equations.jump_process import JumpProcess
from ensemble.numerics import lanes
from ensemble.numerics.lanes import Scalar, Vector
from ensemble.numerics.linear_algebra import LARGE
from ensemble.status import Code
from ensemble.workload import Workload

KEY_ROWS = 2  # at the end of a run's row: the halves of its key, since a double holds only 53 bits
# Rounding may now and then put two transitions in the other order, after which two runs part.
_CLOSE, _MAY_PART = 1e-6, 0.1
_FEW_NUMBERS = 64  # in a step, up to which making its random numbers is much of the work


class Sitting(NamedTuple):
    """What all runs share."""

    times: Array | np.ndarray  # at which they are saved
    most_steps: Array | np.int64
    data: Sequence[Value]  # the model's arrays


class _Watch(NamedTuple):
    """What has become of each watched quantity so far."""

    max: Vector
    argmax: Vector
    extinction: Vector  # or infinity


class _Diary(NamedTuple):
    """The events of each run, by the entries of its timetable."""

    due: Vector
    armed: Vector
    spent: Vector
    crossed: Vector  # whether its trigger held in passing, and it has yet to fire
    firings: Scalar


class _Run(NamedTuple):
    walk: Walk
    watch: _Watch | None
    diary: _Diary | None
    rounds: Array  # of the loop, which all lanes share


@dataclass(frozen=True)
class RunKernel:
    """`sampled` at each saved time, and what each of `watched` has done by then.

    A run's row has its draw's inputs, any start that was found beforehand, and then its key.
    """

    process: JumpProcess
    method: Literal["exact", "leap"]
    sampled: tuple[Node, ...]
    watched: tuple[Node, ...]
    times: int
    handed: int  # rows of the start

    @property
    def label(self) -> str:
        """What it computes, in the user's words."""
        return "exact stochastic runs" if self.method == "exact" else "stochastic runs by leaps"

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The numbers of the columns that it gives at each time, by name."""
        watched = dict.fromkeys(_Watch._fields, (size_of(self.watched),))
        return numbered(sampled=(size_of(self.sampled),), **watched)

    @property
    def width(self) -> int:
        """The numbers that a run gives."""
        return self.times * sum(numbers.size for numbers in self.columns.values())

    @property
    def workload(self) -> Workload:
        """The size of one run's work."""
        states = len(self.process.system.compartments)
        in_each_step = states + 2 * len(self.process.channels)
        if self.method == "leap" or not self.process.is_steady:
            in_each_step *= 3
        return Workload(
            loop="own",
            states=states,
            footprint=in_each_step + self.width,
            in_each_step=in_each_step,
            is_large=states > LARGE,
            has_long_chains=in_each_step <= _FEW_NUMBERS,
            takes_long=True,
        )

    def compact(self) -> "RunKernel":
        """It has only one form."""
        return self

    def prepare(self) -> None:
        """It needs no other library."""

    def __call__(self, rows: Vector, shared: Sitting) -> dict[str, Array]:
        """`value` [time and column], `code` and `cost`."""
        system, count = self.process.system, len(self.process.system.inputs)
        start = rows[count : count + self.handed] if self.handed else None
        p, y0 = split_inputs(system, Inputs(rows[:count], shared.data, start=start))
        high, low = rows[-KEY_ROWS:].astype(jnp.uint64)
        times = jnp.asarray(shared.times)
        motion = Motion(self.process, p, key=(high << np.uint64(32)) | low, span=times[-1])
        course = _Course(self, motion, shared.most_steps)

        def save(k: Array, so_far: tuple[_Run, Array]) -> tuple[_Run, Array]:
            run, saved = so_far
            run = course.until(run, lax.dynamic_index_in_dim(times, k, keepdims=False))
            sampled = motion.values(self.sampled, run.walk.t, run.walk.y)
            seen = jnp.concatenate([sampled, *(run.watch or ())])
            seen = jnp.where(run.walk.code == 0, seen, jnp.nan)
            return run, lax.dynamic_update_index_in_dim(saved, seen, k, 0)

        blank = jnp.zeros((self.times, self.width // self.times, rows.shape[1]))
        run, saved = lax.fori_loop(0, self.times, save, (course.first(y0, times[-1]), blank))
        steps = run.walk.steps
        return {
            "value": saved.reshape(self.width, -1),
            "code": run.walk.code[None].astype(jnp.int8),
            "cost": lanes.total(run.walk.rings) if steps is None else steps,
        }

    def disagreement(
        self,
        fast: Arrays,
        rows: np.ndarray,
        shared: Sitting,
        plainly: Callable[[float, Sitting], Arrays],
    ) -> str:
        """How `fast` differs from the plain answer for these rows, or "" if it does not."""
        plain = plainly(1.0, shared)
        same = np.isclose(fast["value"], plain["value"], rtol=_CLOSE, atol=_CLOSE, equal_nan=True)
        if (~same.all(1)).mean() > _MAY_PART:
            return "its runs are not the plain code's"
        return ""

    def trials(self, shared: Sitting) -> list[Sitting]:
        """Only the settings that were asked for, since runs have no tolerance to tighten."""
        return [shared]


class _Course:
    """Takes runs from one saved time to the next, through their events."""

    def __init__(self, kernel: RunKernel, motion: Motion, most_steps: Array | np.int64) -> None:
        self.motion, self.watched, self.most_steps = motion, kernel.watched, most_steps
        self.timetable = Timetable(motion.system, motion.values)
        self._crossings = Crossings(motion, self.timetable)
        self._has_triggers = any(event.trigger for event in motion.system.events)
        self._step = exact.steady_step if kernel.process.is_steady else exact.varying_step
        if kernel.method == "leap":
            self._step = leaps.leap

    def first(self, y0: Vector, span: Array) -> _Run:
        """The runs at time 0, before any event."""
        walk = self.motion.first_walk(y0)
        zero, watch, diary = walk.t, None, None
        if self._step is not exact.steady_step:
            walk = walk._replace(h=zero + span, cap=zero + jnp.inf, steps=zero)
        if self.watched:
            each = jnp.zeros((size_of(self.watched), len(zero)))
            watch = _Watch(max=each - jnp.inf, argmax=each, extinction=each + jnp.inf)
        if self.motion.system.events:
            armed = self.timetable.first_armed(zero, walk.y)
            due = self.timetable.first_due(zero, walk.y)
            none = jnp.zeros_like(armed)
            diary = _Diary(due, armed=armed, spent=none, crossed=none, firings=zero)
        return self._noted(_Run(walk, watch, diary, rounds=jnp.array(0)))

    def _noted(self, run: _Run) -> _Run:
        """The run, with what its present state adds to its watch and does to its triggers."""
        t, y, watch, diary = run.walk.t, run.walk.y, run.watch, run.diary
        if watch:
            x = self.motion.values(self.watched, t, y)
            watch = _Watch(
                max=jnp.maximum(x, watch.max),
                argmax=jnp.where(x > watch.max, t, watch.argmax),
                extinction=jnp.where((x <= 0) & (t < watch.extinction), t, watch.extinction),
            )
        if diary and self._has_triggers:
            diary = diary._replace(armed=diary.armed | ~self.timetable.holding(t, y))
        return run._replace(watch=watch, diary=diary, rounds=run.rounds + 1)

    def _rising(self, run: _Run) -> Vector:
        """Whether each entry's trigger fires now."""
        assert run.diary is not None
        holds = self.timetable.holding(run.walk.t, run.walk.y) | run.diary.crossed
        return holds & run.diary.armed & ~run.diary.spent

    def _stepped(self, run: _Run, stop: Scalar) -> _Run:
        """The runs at `stop`, or at an earlier trigger."""

        def end(run: _Run) -> Scalar:
            halts = run.walk.code != 0
            if self._has_triggers:
                halts |= self._rising(run).any(0)
            return jnp.where(halts, run.walk.t, stop)

        def goes_on(run: _Run) -> Array:
            return ((end(run) - run.walk.t).max() > 0) & (run.rounds < self.most_steps)

        def step(run: _Run) -> _Run:
            walk, diary = self._step(self.motion, run.walk, end(run)), run.diary
            if diary and self._crossings.equalities:
                held = self._crossings.held(run.walk, walk)
                diary = diary._replace(crossed=diary.crossed | (held & diary.armed))
            return self._noted(run._replace(walk=walk, diary=diary))

        run = lax.while_loop(goes_on, step, run)
        code = jnp.where(end(run) > run.walk.t, float(Code.TOO_MANY_TRANSITIONS), run.walk.code)
        return run._replace(walk=run.walk._replace(code=code))

    def until(self, run: _Run, time: Array) -> _Run:
        """The runs at this time, once all that is due then has fired."""
        target = jnp.broadcast_to(time, run.walk.t.shape)
        if run.diary is None:
            return self._stepped(run, target)

        def to_a_firing(so_far: tuple[_Run, Array]) -> tuple[_Run, Array]:
            run, _ = so_far
            assert run.diary is not None
            stop = jnp.maximum(jnp.minimum(target, run.diary.due.min(0)), run.walk.t)
            run = self._stepped(run, stop)
            assert run.diary is not None
            _, firing = self.timetable.next(
                run.walk.t, run.diary.due, self._rising(run), run.walk.t
            )
            firing &= run.walk.code == 0
            return self._noted(self._fired(run, firing)), firing.any()

        return lax.while_loop(lambda so_far: so_far[1], to_a_firing, (run, jnp.array(True)))[0]

    def _fired(self, run: _Run, firing: Vector) -> _Run:
        walk, diary = run.walk, run.diary
        assert diary is not None
        whole = partial(whole_events.rounded, self.motion, firings=diary.firings)
        y, due = self.timetable.fired(firing, walk.t, walk.y, diary.due, None, amounts=whole)
        code = self.motion.unless_negative(y, walk.code)
        endless = firing.any(0) & (run.rounds >= self.most_steps)
        diary = _Diary(
            due=due,
            armed=diary.armed & ~firing,
            spent=diary.spent | (firing & self.timetable.once),
            crossed=diary.crossed & ~firing,
            firings=diary.firings + firing.any(0),
        )
        code = jnp.where(endless, float(Code.EVENT_CHATTERS), code)
        return run._replace(walk=walk._replace(y=y, code=code), diary=diary)

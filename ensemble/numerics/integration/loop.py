"""The integration loop. Each lane has its own time and step size."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ensemble.numerics import in_place, lanes
from ensemble.numerics.integration import step_size
from ensemble.numerics.lanes import Scalar, Vector
from ensemble.numerics.solvers.interface import Dense, LaneSolver, Path
from ensemble.status import Code

Memory = TypeVar("Memory")  # what a problem keeps of the path

_FIRST_CHANGE = 1e-3  # of the largest state: how far the first step goes at the first rates
_LONGEST_FIRST = 1e-3  # of the time span
_STRETCH = 1.01  # a step may grow by this factor to reach the end, and so leave no sliver
_STUCK = 1e-15  # of the time so far: a step so short makes no headway
_STUCK_AT_START = 1e-100  # the same at time 0, as a length of time
_LEAST_LOG_ERROR = -9.0  # a smaller error is remembered as this, for the next step's size
# With jumps, a step that is so short a share of the time so far has a higher floor to its error.
_SHORT_STEP = 1e-11
_SHORT_FLOOR = 1e-9  # of each state's peak
_SHORTER_STEP = 1e-13
_SHORTER_FLOOR = 1e-4


class Step(NamedTuple, Generic[Memory]):
    """The latest attempt. A lane that has finished before others repeats it, to the bit."""

    t0: Scalar
    t1: Scalar
    resume: Scalar  # where the next step starts: t1, just past it, or at a switch on the way
    y0: Vector
    y1: Vector  # at `resume`
    state0: Vector | None  # the solver's own, at t0
    state1: Vector | None
    dense: Dense | None  # which does not go round the loop
    accepted: Scalar
    size: Scalar  # of the next attempt
    log_error: Scalar  # of the last accepted step, relative to the tolerance
    peak: Vector  # each state's largest size so far
    steps: Scalar  # attempts so far
    code: Scalar  # why the lane has failed, or 0
    memory: Memory


class _Going(NamedTuple, Generic[Memory]):
    """Lanes on their way through some targets."""

    step: Step[Memory]
    next: Scalar  # the number of each lane's next target
    saved: Array  # [lane, target, row]


class Equation(Generic[Memory]):
    """An equation y' = field(t, y, args). A subclass may add jumps, and a memory of the path."""

    jumps = False
    most_growth = 10.0  # of the step size, from one step to the next

    def __init__(self, field: Callable[..., Vector], memory: Memory) -> None:
        self.field = field
        self._memory = memory

    def memory(self, y0: Vector) -> Memory:
        """The memory at time 0."""
        return self._memory

    def begin(self, memory: Memory, t0: Scalar, moved: Scalar) -> tuple[Memory, object]:
        """The memory as a step from t0 begins, and the field's arguments."""
        return memory, None

    def aim(self, memory: Memory, t0: Scalar, t1: Scalar, active: Scalar) -> tuple[Scalar, Scalar]:
        """Where a step towards t1 must end, and where the next one starts."""
        return t1, t1

    def attempted(
        self, step: Step[Memory], path: Path, error: Vector
    ) -> tuple[Memory, Vector, Scalar | int]:
        """The memory after an attempt, its error, and a failure code or 0."""
        return step.memory, error, 0

    def accepted(self, step: Step[Memory], path: Path, mask: Scalar, floor: Vector) -> Step[Memory]:
        """The step as it is kept, in the lanes of `mask`. It may be cut short or taken back."""
        return step


class Integrator(Generic[Memory]):
    """Adaptive steps from y0 at time 0 towards `end`."""

    def __init__(
        self,
        problem: Equation[Memory],
        solver: LaneSolver,
        control: step_size.StepControl,
        y0: Vector,
        end: Scalar,
    ) -> None:
        self.problem = problem
        self.control = control
        self.solver = solver
        self.y0 = y0
        self.end = end
        self.field = problem.field
        self.unit = step_size.smallest_start(y0)

    def start(self) -> Step[Memory]:
        """A step not yet attempted, with the first step size."""
        y0 = self.y0
        zero = jnp.zeros(y0.shape[1:])
        never = zero > 0
        memory, args = self.problem.begin(self.problem.memory(y0), zero, never)
        state = self.solver.init(self.field, zero, zero, y0, args)
        f0 = self.field(zero, y0, args) if state is None else state
        size = _FIRST_CHANGE * (lanes.largest(jnp.abs(y0)) + self.unit) / lanes.largest(jnp.abs(f0))
        longest = jnp.minimum(_LONGEST_FIRST, self.control.longest) * self.end
        size = lax.stop_gradient(jnp.fmin(size, longest))
        count = jnp.zeros(zero.shape, int)
        return Step(
            t0=zero,
            t1=size,
            resume=size,
            y0=y0,
            y1=y0,
            state0=state,
            state1=state,
            dense=None,
            accepted=never,
            size=size,
            log_error=zero.astype(jnp.float32),
            peak=lax.stop_gradient(jnp.abs(y0)),
            steps=count,
            code=count,
            memory=memory,
        )

    def path(self, step: Step[Memory]) -> Path:
        """The state at any time within the step."""
        assert step.dense is not None
        return self.solver.interpolation_cls(t0=step.t0, t1=step.t1, **step.dense).evaluate

    def to(self, step: Step[Memory], target: Scalar) -> Step[Memory]:
        """The accepted step that holds `target` in each lane, or the one at which it failed."""

        def behind(step: Step[Memory]) -> Scalar:
            return (step.code == 0) & (~step.accepted | (step.resume < target))

        def advance(step: Step[Memory]) -> Step[Memory]:
            return self._try(step, behind(step))._replace(dense=None)

        return lax.while_loop(lambda step: behind(step).any(), advance, step)

    def through(
        self, targets: Array, read: Callable[[Step[Memory], Scalar], Vector], rows: int
    ) -> tuple[Step[Memory], Array]:
        """The last step, and what is `read` at each target, as [target, value, lane].

        `read` takes the step that holds each lane's target, and that target's number, and gives so
        many `rows`. No lane waits for another on the way. They are NaN from where a lane failed.
        """
        count = len(targets)
        ends = jnp.concatenate([targets, jnp.full_like(targets[:1], jnp.inf)])

        def is_unfinished(going: _Going[Memory]) -> Scalar:
            return (going.step.code == 0) & (going.next < count)

        def advance(going: _Going[Memory]) -> _Going[Memory]:
            step = self._try(going.step, is_unfinished(going))
            reached = jnp.where((step.code == 0) & step.accepted, step.resume, -jnp.inf)

            def is_due(which: Scalar) -> Scalar:
                return lanes.lookup(ends, which) <= reached

            def save(carry: tuple[Scalar, Scalar, Array]) -> tuple[Scalar, Scalar, Array]:
                due, which, saved = carry
                # A lane with nothing due writes to a spare place after the last.
                saved = in_place.by_lane(saved, jnp.where(due, which, count), read(step, which))
                return is_due(which + due), which + due, saved

            before = is_due(going.next), going.next, going.saved
            _, following, saved = lax.while_loop(lambda carry: carry[0].any(), save, before)
            return _Going(step._replace(dense=None), following, saved)

        blank = jnp.full((self.y0.shape[1], count + 1, rows), jnp.nan)
        # With derivatives from the first, or JAX would trace the loop again on finding them.
        blank += 0 * self.y0[0, :, None, None]
        first = _Going(self.start(), jnp.zeros(len(blank), int), blank)
        last = lax.while_loop(lambda going: is_unfinished(going).any(), advance, first)
        return last.step, jnp.moveaxis(last.saved[:, :count], 0, -1)

    def _try(self, old: Step[Memory], active: Scalar) -> Step[Memory]:
        problem = self.problem
        moved = active & old.accepted
        t0, y0, state0 = lanes.pick(
            moved, (old.resume, old.y1, old.state1), (old.t0, old.y0, old.state0)
        )
        y0, state0 = self._plainly((y0, state0))
        memory, args = problem.begin(old.memory, t0, moved)
        size = jnp.minimum(old.size, self.control.longest * self.end)
        wanted = jnp.where(t0 + _STRETCH * size < self.end, t0 + size, self.end)
        aimed = problem.aim(memory, t0, wanted, active)
        t1, resume = lanes.pick(active, aimed, (old.t1, old.resume))
        y1, error, dense, state1, gap = self.solver.step(
            self.field, t0, t1, y0, args, solver_state=state0, made_jump=problem.jumps
        )
        step = old._replace(
            t0=t0, t1=t1, resume=resume, y0=y0, y1=y1, state0=state0, state1=state1, dense=dense,
            memory=memory,
        )  # fmt: skip
        memory, error, code = problem.attempted(step, self.path(step), error)
        empty = (self.y0 == 0) if problem.jumps else None
        floor = step_size.floor(self.control, old.peak, self.unit, empty)
        loose = floor
        if problem.jumps:
            # A state that reaches 0 in a finite time, or leaves it, has no relative accuracy there.
            # Its derivatives have less still, as their rates jump.
            share = jnp.where(t1 - t0 < _SHORTER_STEP * t0, _SHORTER_FLOOR, _SHORT_FLOOR)
            short = t1 - t0 < _SHORT_STEP * t0
            loose = jnp.where(short, jnp.maximum(floor, share * old.peak), floor)
        squared = step_size.squared_error(error, y0, y1, loose)
        most: Scalar | float = problem.most_growth
        if gap is not None:
            stable = step_size.stable_growth(gap, t1 - t0, step_size.size(y0, y1, loose))
            most = jnp.fmin(lax.stop_gradient(stable), most)
        step = self._judge(step._replace(memory=memory), squared, most, wanted, code, active)
        step = problem.accepted(step, self.path(step), active & step.accepted, floor)
        fresh = active & step.accepted
        peak = lanes.larger(jnp.abs(lax.stop_gradient(step.y1)) * fresh, step.peak)
        return step._replace(
            y1=self._plainly(jnp.where(active, step.y1, old.y1)),
            peak=self._plainly(peak),
        )

    def _plainly(self, chosen: lanes.Tree) -> lanes.Tree:
        """The same numbers, times a 1 that the compiler cannot see.

        It would write a choice between new and old by a masked store, which is slow with AVX2.
        """
        one = self.control.rtol / self.control.rtol
        return jax.tree.map(lambda x: x * one, chosen)

    def _judge(
        self,
        step: Step[Memory],
        squared: Scalar,
        most: Scalar | float,
        wanted: Scalar,
        code: Scalar | int,
        active: Scalar,
    ) -> Step[Memory]:
        control = self.control
        squared, t0, t1, wanted = lax.stop_gradient((squared, step.t0, step.t1, wanted))
        squared = squared * (1 / control.rtol**2)
        accepted = squared <= 1
        log_error = step_size.log_error(squared)
        order = self.solver.order()
        growth = step_size.growth(log_error, log_previous=step.log_error, order=order, most=most)
        size = (t1 - t0) * growth
        if self.problem.jumps:  # a step cut short by a jump says little about the next
            size = jnp.where(accepted & (t1 < wanted), jnp.maximum(size, step.size), size)
        spent = step.steps.astype(jnp.int32) > control.allowance + control.budget * (t0 / self.end)
        stuck = ~accepted & ~(size > _STUCK * t0 + _STUCK_AT_START)
        code = jnp.where(stuck, Code.NOT_FINITE, jnp.where(spent, Code.TOO_MANY_STEPS, code))
        return step._replace(
            accepted=jnp.where(active, accepted, step.accepted),
            size=jnp.where(active, size, step.size),
            log_error=jnp.where(
                active & accepted, jnp.maximum(log_error, _LEAST_LOG_ERROR), step.log_error
            ),
            steps=step.steps + active,
            code=jnp.where(active, code, step.code),
        )

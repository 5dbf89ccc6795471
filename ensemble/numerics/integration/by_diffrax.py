"""One draw's path by diffrax's own `diffeqsolve`: its solver, its loop and its step sizes.

We add only the size against which each state's error is measured, and a look at each step.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import optimistix
from jax import Array, lax

from ensemble.numerics.integration import dense_output, mean_and_maximum, step_size
from ensemble.numerics.lanes import Scalar, Vector
from ensemble.status import Code

# Every array here has one lane, so that the model's expressions read as they do elsewhere.
Function = Callable[[Scalar, Vector], Vector]
_MOST_ATTEMPTS = 10_000_000  # between two saved times; the budget of steps ends a solve sooner
_NEAR = 1e-7  # of the time span: the longest step that may pass the middle of a pulse
_CONVERGED = 1e-9  # a change in Newton's method, which leaves an error of about its square
_STUCK = 1e-14  # of the time so far: a step so short makes no headway
_STUCK_AT_START = 1e-100  # the same at time 0, as a length of time
_NOISE_FLOORS = 100  # a state is below 0 only beyond the tolerance on its peak and this many floors


class SmoothEquation(NamedTuple):
    """An equation y' = rates(t, y), and what is to be watched on the way to `end`."""

    rates: Function
    y0: Vector
    end: Array
    control: step_size.StepControl
    longest: Array  # step
    marks: Function | None  # levels that change in the middle of each brief pulse
    spanned: Function | None  # quantities whose mean and maximum are wanted
    declared: int  # how many of the first states must not fall below 0


class Seen(NamedTuple):
    """What the accepted steps have shown."""

    peak: Vector  # each state's largest size
    steps: Scalar
    code: Scalar  # why the solve has failed, or 0
    negative: Scalar  # a time by which a state had fallen below 0
    span: mean_and_maximum.Span | None


class _Watching(diffrax.AbstractAdaptiveSolver):
    """A solver with `Seen` beside its own state. diffrax keeps that of accepted steps only."""

    solver: diffrax.AbstractSolver
    problem: SmoothEquation
    term_structure: ClassVar = diffrax.ODETerm

    @property
    def interpolation_cls(self) -> Any:  # type: ignore[override]
        return self.solver.interpolation_cls

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return self.solver.init(terms, t0, t1, y0, args), _nothing_seen(self.problem)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        problem = self.problem
        state, seen = solver_state
        y1, error, dense, state, result = self.solver.step(
            terms, t0, t1, y0, args, state, made_jump
        )
        assert error is not None
        path = self.solver.interpolation_cls(t0=t0, t1=t1, **dense)
        size = _error_size(problem, seen, times=(t0, t1), states=(y0, y1), error=error)
        earlier = seen.code
        y1, seen = _after_step(problem, seen, times=(t0, t1), states=(y0, y1), path=path.evaluate)
        stuck = ~(size <= problem.control.rtol) & ~(t1 - t0 >= _STUCK * t0 + _STUCK_AT_START)
        code = jnp.select([earlier != 0, stuck], [earlier, Code.NOT_FINITE], seen.code)
        result = diffrax.RESULTS.where(code[0] != 0, diffrax.RESULTS.max_steps_reached, result)
        # diffrax stops on a failure only if it accepts the step, so such a step has no error.
        size = jnp.broadcast_to(jnp.where(stuck | (earlier != 0), 0, size), y1.shape)
        return y1, size, dense, (state, seen._replace(code=code)), result


def _for_forward_mode(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """The solver with the loop over its stages that diffrax itself chooses for forward mode."""
    if isinstance(solver, diffrax.HalfSolver):
        return diffrax.HalfSolver(_for_forward_mode(solver.solver))
    if isinstance(solver, diffrax.AbstractRungeKutta):
        return eqx.tree_at(lambda x: x.scan_kind, solver, "lax", is_leaf=lambda x: x is None)
    return solver


def with_newton(solver: diffrax.AbstractSolver, problem: SmoothEquation) -> diffrax.AbstractSolver:
    """An implicit solver with Newton's method for its stages. Any other stays as it is.

    diffrax's default, the chord method, takes rounding for divergence. At a tight tolerance it
    then needs fifty times the steps.
    """
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    rates = jnp.abs(problem.rates(jnp.zeros(1), problem.y0)) + jnp.abs(problem.y0) / problem.end
    atol: Any = _CONVERGED * lax.stop_gradient(rates.max()) + 1e-300  # the unknowns are rates
    return eqx.tree_at(lambda x: x.root_finder, solver, optimistix.Newton(_CONVERGED, atol))


def _nothing_seen(problem: SmoothEquation) -> Seen:
    y0 = problem.y0
    span = None
    if problem.spanned:
        span = mean_and_maximum.empty(len(problem.spanned(jnp.zeros(1), y0)), width=1)
    return Seen(
        peak=lax.stop_gradient(jnp.abs(y0)),
        steps=jnp.zeros(1, int),
        code=jnp.zeros(1, int),
        negative=jnp.where((y0[: problem.declared] < 0).any(0), 0, jnp.full(1, jnp.inf, float)),
        span=span,
    )


def _floor(problem: SmoothEquation, seen: Seen) -> Vector:
    unit = step_size.smallest_start(problem.y0)
    return step_size.floor(problem.control, seen.peak, unit, empty=None)


def _error_size(
    problem: SmoothEquation,
    seen: Seen,
    times: tuple[Array, Array],
    states: tuple[Vector, Vector],
    error: Vector,
) -> Scalar:
    """The step's relative error, that of its derivatives included. It may not leap a pulse."""
    squared = step_size.squared_error(error, *states, _floor(problem, seen))
    size = jnp.sqrt(lax.stop_gradient(squared))
    if problem.marks is None:
        return size
    before, after = (problem.marks(t[None], y) for t, y in zip(times, states, strict=True))
    leaps = (before != after).any() & (times[1] - times[0] > _NEAR * problem.end)
    return jnp.where(leaps, jnp.inf, size)


def _after_step(
    problem: SmoothEquation,
    seen: Seen,
    times: tuple[Array, Array],
    states: tuple[Vector, Vector],
    path: Callable[[Array], Vector],
) -> tuple[Vector, Seen]:
    """The step's last state, kept above the noise, and what has been seen with it."""
    control = problem.control
    t0, t1 = times
    y1, returns = step_size.above_noise(control, *states, seen.peak)
    spent = seen.steps > control.allowance + control.budget * t0 / problem.end
    below = y1 < -control.rtol * (seen.peak + _NOISE_FLOORS * _floor(problem, seen))
    negative = jnp.where(below[: problem.declared].any(0), lax.stop_gradient(t1), jnp.inf)
    span = seen.span
    spanned = problem.spanned
    if span is not None and spanned:
        samples = dense_output.sample(lambda t: spanned(t, path(t[0])), t0[None], t1[None])
        span = mean_and_maximum.extend(span, samples, t0[None], t1[None])
    return y1, Seen(
        peak=jnp.maximum(seen.peak, lax.stop_gradient(jnp.abs(y1))),
        steps=seen.steps + 1,
        code=jnp.where(spent, Code.TOO_MANY_STEPS, jnp.where(returns, Code.TOO_DEEP, seen.code)),
        negative=jnp.minimum(seen.negative, negative),
        span=span,
    )


def follow(
    problem: SmoothEquation, solver: diffrax.AbstractSolver, times: Array, observe: Function
) -> tuple[Seen, Array]:
    """What was seen, and `observe` as [time, value, lane]: NaN from where the solve failed.

    Each saved time ends a call of its own. A list of times, or a given first step, would make
    diffrax call back into Python, which can be neither saved nor kept on a GPU.
    """
    term: diffrax.ODETerm = diffrax.ODETerm(lambda t, y, args: problem.rates(jnp.reshape(t, 1), y))
    watching = _Watching(_for_forward_mode(solver), problem)
    # The solver gives it a relative error, so the tolerance on that is absolute.
    controller = diffrax.PIDController(rtol=0, atol=problem.control.rtol, dtmax=problem.longest)

    def save(carry: tuple[Array, Vector, Any], time: Array) -> tuple[Any, Array]:
        start, y, (state, seen) = carry
        solved = diffrax.diffeqsolve(
            term,
            watching,
            t0=start,
            t1=time,
            dt0=None,
            y0=y,
            saveat=diffrax.SaveAt(t1=True, solver_state=True),
            stepsize_controller=controller,
            adjoint=diffrax.ForwardMode(),
            max_steps=_MOST_ATTEMPTS,
            throw=False,
            solver_state=(state, seen),
        )
        assert solved.ys is not None and solved.solver_state is not None
        y = solved.ys[0]
        state, seen = solved.solver_state
        gave_up = (seen.code == 0) & (solved.result != diffrax.RESULTS.successful)
        seen = seen._replace(code=jnp.where(gave_up, Code.TOO_MANY_STEPS, seen.code))
        values = observe(time[None], step_size.resolved(problem.control, y, seen.peak))
        return (time, y, (state, seen)), jnp.where(seen.code == 0, values, jnp.nan)

    zero = jnp.zeros(())
    first = zero, problem.y0, watching.init(term, zero, problem.end, problem.y0, args=None)
    (_, _, solver_state), saved = lax.scan(save, first, times)
    _, seen = solver_state
    return seen, saved

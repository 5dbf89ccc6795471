"""A model's path through time, and the outputs read from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from ensemble.dynamics.derivatives import Answer, Shared, numbered
from ensemble.dynamics.evaluation import Inputs, split_inputs
from ensemble.dynamics.trajectory.ode_problem import OdeProblem
from ensemble.dynamics.trajectory.right_hand_side import Handling
from ensemble.dynamics.trajectory.step_memory import Memory
from ensemble.expressions.array_nodes import rows_of, size_of
from ensemble.expressions.nodes import Node
from ensemble.model.equations.system import System
from ensemble.numerics import lanes
from ensemble.numerics.integration import step_size
from ensemble.numerics.integration.loop import Integrator, Step
from ensemble.numerics.integration.mean_and_maximum import Span
from ensemble.numerics.solvers.interface import LaneSolver
from ensemble.status import Code

STATISTICS = ("max", "argmax", "mean")
SHORTEST_SPAN = 1e-30  # so that a run to time 0 divides by no 0
# An output at the moment of an event is taken after it, so the solver goes this much further:
_PAST_THE_TIME, _PAST_THE_SPAN = 1e-12, 1e-20  # as shares of the time, and of the whole span
_SHORTEST_WITH_EVENTS = 1e-9
_PLATEAU = 30  # tolerances, within which a value at the end is as high as the peak


def follow(
    problem: OdeProblem, solver: LaneSolver, y0: Array, times: Array, wanted: Sequence[Node]
) -> tuple[Step[Memory], Array]:
    """The last step, and `wanted` as [time, value, lane]: NaN from where a lane failed."""
    integrator = Integrator(problem, solver, problem.control, y0, problem.end)
    targets = times
    if problem.events:
        targets = times * (1 + _PAST_THE_TIME) + _PAST_THE_SPAN * problem.end

    def read(step: Step[Memory], which: Array) -> Array:
        t = lanes.lookup(times, which)
        return problem.observe(wanted, step, t, integrator.path(step)(t))

    return integrator.through(targets, read, rows=size_of(wanted))


def columns_of(
    sampled: Sequence[Node], spanned: Sequence[Node], shared: Shared, firings: int = 0
) -> dict[str, np.ndarray]:
    """The columns of a trajectory. Those of the firings are each one's time, and its event."""
    assert shared.times is not None
    return numbered(
        sampled=(len(shared.times), size_of(sampled)),
        spanned=(len(STATISTICS), size_of(spanned)),
        firings=(firings, 2),
    )


def span_columns(
    sampled: Sequence[Node],
    spanned: Sequence[Node],
    *,
    saved: Array,
    span: Span,
    end: Array,
    control: step_size.StepControl,
) -> Array:
    """Each of STATISTICS for each of `spanned`. `saved` is `sampled` as [time, value, lane].

    If the last two saved values are as high as the peak, that is a plateau and has no time.
    """
    area, peak, when = span
    rows = rows_of(sampled)
    ends = lanes.take(saved[-2:], [k for node in spanned for k in rows[node]], 1)
    flat = (peak - ends <= _PLATEAU * control.rtol * jnp.abs(peak)).all(0)
    columns = jnp.concatenate([peak, jnp.where(flat, jnp.nan, when), area / end])
    return jnp.where(jnp.tile(jnp.isfinite(area), (3, 1)), columns, jnp.nan)


@dataclass(frozen=True)
class Trajectory:
    """`sampled` at each time, and each of STATISTICS for each of `spanned`.

    With `spanned`, the last time ends the span and the one before it lies near the end.
    """

    system: System
    solver: LaneSolver
    sampled: tuple[Node, ...]
    spanned: tuple[Node, ...] = ()  # each is among `sampled` too
    slots: int = 256  # steps that the past of a delay holds
    handling: Handling = "quick"
    lifts: bool = False  # whether states that sink very low are rescaled
    logged: int = 0  # firings of events that are listed
    long_delays: bool = False  # whether no step is to be longer than any delay
    differentiates: bool = True

    @property
    def label(self) -> str:
        """What it computes, in the user's words."""
        return f"the trajectory by {self.solver.name}"

    def columns(self, shared: Shared) -> dict[str, np.ndarray]:
        """The numbers of its columns, by name."""
        return columns_of(self.sampled, self.spanned, shared, firings=self.logged)

    def __call__(self, inputs: Inputs, shared: Shared) -> Answer:
        """The columns for a group of draws."""
        assert shared.times is not None
        control, times = shared.control, jnp.asarray(shared.times)
        p, y0 = split_inputs(self.system, inputs)
        end = jnp.maximum(times[-1], SHORTEST_SPAN)
        if self.system.events:
            end = jnp.maximum(end, _SHORTEST_WITH_EVENTS) * (1 + 2 * _PAST_THE_TIME)
        problem = OdeProblem(
            self.system,
            p,
            control=control,
            end=end,
            spanned=self.spanned,
            slots=self.slots,
            handling=self.handling,
            lifts=self.lifts,
            logged=self.logged,
            past=inputs.past,
            long_delays=self.long_delays,
            differentiates=self.differentiates,
        )
        last, saved = follow(problem, self.solver, y0=y0, times=times, wanted=self.sampled)
        value, code = saved.reshape(-1, y0.shape[1]), last.code[None]
        if last.memory.span is not None:
            extra = span_columns(
                self.sampled,
                self.spanned,
                saved=saved,
                span=last.memory.span,
                end=end,
                control=control,
            )
            value = jnp.concatenate([value, jnp.where(code == 0, extra, jnp.nan)])
        if last.memory.agenda is not None and last.memory.agenda.log is not None:
            value = jnp.concatenate([value, last.memory.agenda.log.reshape(-1, y0.shape[1])])
        negative = last.memory.negative
        caveat = jnp.where((negative > 0) & jnp.isfinite(negative), Code.BELOW_ZERO, 0)
        caveat = jnp.where(
            last.memory.no_derivative & (self.handling == "averaged"), Code.AVERAGED, caveat
        )
        code = jnp.where(code == 0, caveat, code)
        return Answer(
            value=value,
            code=code,
            cost=last.steps,
            smooth=~last.memory.no_derivative,
            negative=negative,
        )

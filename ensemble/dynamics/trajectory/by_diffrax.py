"""A smooth model's path through time by diffrax's `diffeqsolve`, as a reference for our own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.dynamics.derivatives import Answer, Shared
from ensemble.dynamics.evaluation import Inputs, split_inputs, values_of
from ensemble.dynamics.reproduction.effective import effective_number
from ensemble.dynamics.trajectory.kernel import SHORTEST_SPAN, columns_of, span_columns
from ensemble.dynamics.trajectory.ode_problem import LONGEST
from ensemble.expressions.nodes import EffectiveNumber, Node
from ensemble.expressions.series import Interpolated, Knot
from ensemble.model.equations import switches
from ensemble.model.equations.hidden_states import with_hidden
from ensemble.model.equations.system import System
from ensemble.numerics.integration.step_size import StepControl
from ensemble.numerics.integration.switching import Switches
from ensemble.numerics.lanes import Scalar, Vector
from ensemble.status import Code

if TYPE_CHECKING:
    from ensemble.numerics.integration.by_diffrax import Seen


def obstacle(system: System, sampled: Sequence[Node], spanned: Sequence[Node]) -> str:
    """What the model has that `diffeqsolve` would not step to, or "" if it is smooth."""
    system, both = with_hidden(system, [*sampled, *spanned])
    if system.events:
        return "an event"
    followed = [*system.rates, *both[len(sampled) :]]
    if system.delays:
        return "a delay, or a count over a window"
    if any(isinstance(node, Knot | Interpolated) for node in system.nodes(followed)):
        return "a series"
    if switches.branches(system, followed) or switches.hidden(system, followed):
        return "a switch, such as if, min, max or abs"
    return ""


@dataclass(frozen=True)
class DiffraxTrajectory:
    """The columns of `Trajectory`, for a system that has no `obstacle`."""

    system: System
    solver: object  # one of diffrax's, or its name, which finds saved code without importing it
    sampled: tuple[Node, ...]
    spanned: tuple[Node, ...] = ()

    @property
    def label(self) -> str:
        """What it computes, in the user's words."""
        if isinstance(self.solver, str):
            name = self.solver
        else:  # a class, or a solver that the user has built
            name = getattr(self.solver, "__name__", type(self.solver).__name__)
        return f"the trajectory by diffrax's {name}"

    def columns(self, shared: Shared) -> dict[str, np.ndarray]:
        """The numbers of its columns, by name."""
        return columns_of(self.sampled, self.spanned, shared)

    def __call__(self, inputs: Inputs, shared: Shared) -> Answer:
        """The columns for a group of draws, each of which diffrax solves by itself."""
        assert shared.times is not None
        control, times = shared.control, jnp.asarray(shared.times)

        def alone(row: Array, start: Array | None) -> tuple["Seen", Array]:
            draw = inputs._replace(
                rows=row[:, None], start=None if start is None else start[:, None]
            )
            in_one_lane = self._one_draw(draw, control, times)
            return jax.tree.map(lambda x: x[..., 0], in_one_lane)

        seen, saved = jax.vmap(alone, in_axes=-1, out_axes=-1)(inputs.rows, inputs.start)
        if EffectiveNumber() in self.sampled:
            saved = self._with_rt(inputs, times, saved)
        value, code = saved.reshape(-1, saved.shape[-1]), seen.code[None]
        if seen.span is not None:
            end = jnp.maximum(times[-1], SHORTEST_SPAN)
            extra = span_columns(
                self.sampled, self.spanned, saved=saved, span=seen.span, end=end, control=control
            )
            value = jnp.concatenate([value, jnp.where(code == 0, extra, jnp.nan)])
        fell = (seen.negative > 0) & jnp.isfinite(seen.negative)
        return Answer(
            value=value,
            code=jnp.where((code == 0) & fell, Code.BELOW_ZERO, code),
            cost=seen.steps,
            smooth=jnp.ones(seen.steps.shape, bool),
            negative=seen.negative,
        )

    def _with_rt(self, inputs: Inputs, times: Array, states: Array) -> Array:
        """`sampled` from the saved states. Rt has no derivative under `vmap`, only in lanes."""
        system, k = self.system, self.sampled.index(EffectiveNumber())
        p = split_inputs(system, inputs)[0]

        def observe(saved: tuple[Array, Vector]) -> Vector:
            time, y = saved
            t = jnp.full(y.shape[1], time)
            parts = self.sampled[:k], self.sampled[k + 1 :]
            before, after = (values_of(system, part, t, y, p) for part in parts)
            values = jnp.concatenate([before, effective_number(system, t, y, p)[None], after])
            return jnp.where(jnp.isnan(y).all(0), jnp.nan, values)

        return lax.map(observe, (times, states))

    def _one_draw(self, inputs: Inputs, control: StepControl, times: Array) -> tuple["Seen", Array]:
        """What was seen, and `sampled` at each time or, if Rt is among those, the states."""
        from ensemble.numerics.integration import by_diffrax
        from ensemble.numerics.solvers.from_diffrax import of_diffrax

        system, end = self.system, jnp.maximum(times[-1], SHORTEST_SPAN)
        p, y0 = split_inputs(system, inputs)
        followed = [*system.rates, *self.spanned]
        # A mark is where a smooth pulse may peak, so that no step is to pass over it.
        marks = [switch for switch in switches.find(system, followed) if switch.kind == "mark"]

        def levels(t: Scalar, y: Vector) -> Vector:
            gaps = values_of(system, [mark.level.gap for mark in marks], t, y, p)
            return Switches(marks, slides=False).natural(gaps)

        def observe(t: Scalar, y: Vector) -> Vector:
            if EffectiveNumber() in self.sampled:
                return y
            return values_of(system, self.sampled, t, y, p)

        def spanned(t: Scalar, y: Vector) -> Vector:
            return values_of(system, self.spanned, t, y, p)

        timed = bool(marks) or switches.reads_a_clock(system, followed)
        problem = by_diffrax.SmoothEquation(
            rates=lambda t, y: values_of(system, system.rates, t, y, p),
            y0=y0,
            end=end,
            control=control,
            longest=end * jnp.minimum(control.longest, LONGEST if timed else 1),
            marks=levels if marks else None,
            spanned=spanned if self.spanned else None,
            declared=len(system.compartments) - len(system.rows(system.hidden)),
        )
        solver = of_diffrax(self.solver, control.rtol, ()).solver
        if isinstance(self.solver, str):  # a solver that the user has built keeps its settings
            solver = by_diffrax.with_newton(solver, problem)
        return by_diffrax.follow(problem, solver, times, observe)

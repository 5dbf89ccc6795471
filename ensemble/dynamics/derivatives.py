"""The function that the engine compiles: draws in; values, derivatives and codes out."""

import importlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.arrays import Value
from ensemble.dynamics import agreement
from ensemble.dynamics.evaluation import Inputs
from ensemble.model.equations.system import System
from ensemble.numerics import lanes
from ensemble.numerics.integration.step_size import DIRECTIONS, StepControl
from ensemble.numerics.lanes import Scalar, Vector
from ensemble.numerics.solvers.explicit import Explicit
from ensemble.status import Code
from ensemble.workload import Workload


class Answer(NamedTuple):
    """What a kernel finds for a group of draws."""

    value: Vector  # a row for each column of output
    code: Vector  # as many rows, or one for all
    cost: Scalar  # solver steps
    smooth: Scalar | bool = True  # whether a derivative can be trusted
    cross_check: Vector | None = None  # the value by another route, whose derivative must agree
    negative: Scalar | None = None  # a time by which a state had fallen below 0


class Shared(NamedTuple):
    """What all draws of a solve have in common. It is data, so others need no compilation."""

    control: StepControl
    times: Array | np.ndarray | None = None  # at which a trajectory is saved
    totals: Array | np.ndarray | None = None  # the projection on those that the states conserve
    lenient: Array | np.bool_ | None = None  # whether an unstable disease-free state will do
    data: Sequence[Value] = ()  # the model's arrays
    chosen: Array | np.ndarray | None = None  # the inputs to differentiate by, if not the first


class Computation(Protocol):
    """What a kernel computes, without its derivatives."""

    @property
    def system(self) -> System:
        """The equations."""

    @property
    def label(self) -> str:
        """What that is, in the user's words."""

    def columns(self, shared: Shared, /) -> dict[str, np.ndarray]:
        """The numbers of its columns by name, each in the shape of what they hold."""

    def __call__(self, inputs: Inputs, shared: Shared, /) -> Answer:
        """The columns for a group of draws."""


def numbered(**shapes: tuple[int, ...]) -> dict[str, np.ndarray]:
    """The numbers of the columns, where arrays of these shapes are laid end to end."""
    columns, start = {}, 0
    for name, shape in shapes.items():
        columns[name] = start + np.arange(math.prod(shape)).reshape(shape)
        start += columns[name].size
    return columns


_Pair = tuple[Vector, Vector | None]  # a value, and its cross-check
VANISHES = 1e-3  # what falls to this share of itself on a step towards a limit tends to 0
CARRIED = 64  # directions that go through the solver at once
# A derivative stands if that of the cross-check agrees to these shares of it, and of the value.
_OF_SLOPE, _OF_VALUE = 1e-5, 1e-7
# A looser tolerance than the first would hide a fault. Rounding decides where a trajectory's
# errors fall, so even there sound compilations may differ; at the second, only a fault is left.
_TRIAL_RTOLS = 1e-7, 1e-9
_LOWEST_ORDER = 4  # of our solvers' errors, which decides how their steps grow in number


class Handed(NamedTuple):
    """How many numbers of a draw's start a kernel is handed, after the draw's inputs.

    Their derivatives come after them, for one direction after another.
    """

    states: int = 0
    past: int = 0


NOTHING_HANDED = Handed()


def _tightened(shared: Shared, rtol: float) -> Shared:
    """The settings with this relative tolerance, no absolute one, and the steps that they need."""
    control = shared.control
    if control.rtol == rtol and np.isnan(control.atol):
        return shared
    more_steps = (control.rtol / rtol) ** (1 / _LOWEST_ORDER)
    tighter = control._replace(
        rtol=np.float64(rtol),
        atol=np.float64(np.nan),
        allowance=control.allowance * more_steps,
        budget=control.budget * more_steps,
    )
    return shared._replace(control=tighter)


@dataclass(frozen=True)
class Kernel:
    """A computation over lanes, with its derivatives by autodiff."""

    compute: Computation
    directions: int  # how many inputs to differentiate by
    workload: Workload
    adjoint: bool = False  # in reverse mode, whose cost is by the column and not by the direction
    handed: Handed = NOTHING_HANDED

    @property
    def label(self) -> str:
        """What it computes, in the user's words."""
        return f"{self.compute.label} with derivatives" if self.directions else self.compute.label

    def in_one_lane(self) -> "Kernel":
        """The same kernel, for one draw at a time."""
        return replace(self, workload=replace(self.workload, alone=True))

    def compact(self) -> "Kernel":
        """The same kernel with its solver's stages as a loop, so that the rates compile once."""
        solver = getattr(self.compute, "solver", None)
        if not isinstance(solver, Explicit) or solver.rolled:
            return self
        rolled = replace(self.compute, solver=replace(solver, rolled=True))  # type: ignore[type-var]
        return replace(self, compute=rolled)

    def prepare(self) -> None:
        """Import diffrax if it is to solve, which must not happen within a trace."""
        if self.workload.needs_diffrax:
            importlib.import_module("diffrax")

    def __call__(self, rows: Vector, shared: Shared) -> dict[str, Array]:
        """`value`, `code`, `cost` and any `gradient` [column, input, lane], by name."""

        count = len(rows) - sum(self.handed) * (1 + self.directions)
        rows, handed = rows[:count], rows[count:]

        def solved(rows: Vector) -> tuple[_Pair, Answer]:
            answer = self.compute(self._inputs(rows, handed, shared), shared)
            return (answer.value, answer.cross_check), answer

        extra = {}
        if self.directions:
            # Relative changes, so that one tolerance suits every derivative.
            scale = jnp.where(rows == 0, 1, jnp.abs(rows))
            chosen = self._chosen(shared)
            differentiate = self._backward if self.adjoint else self._forward
            slopes, answer = differentiate(solved, rows, scale=scale, chosen=chosen)
            sizes = scale[: self.directions] if shared.chosen is None else scale[chosen]
            gradient = _checked(*slopes, answer) / sizes[:, None]
            extra["gradient"] = jnp.swapaxes(gradient, 0, 1)
        else:
            answer = solved(rows)[1]
        if answer.negative is not None:
            extra["negative"] = answer.negative[None]
        code = answer.code.astype(jnp.int8)
        return {"value": answer.value, "code": code, "cost": answer.cost, **extra}

    def _inputs(self, rows: Vector, handed: Vector, shared: Shared) -> Inputs:
        """The draws, with any start that was handed in, which moves as the inputs do."""
        if not len(handed):
            return Inputs(rows=rows, data=shared.data)
        by_direction = handed.reshape(1 + self.directions, sum(self.handed), -1)
        start = by_direction[0]
        if self.directions:
            moves = lanes.slope_of(rows[self._chosen(shared)])
            start = start + lanes.total(by_direction[1:] * moves[:, None])
        states = self.handed.states
        past = start[states:] if self.handed.past else None
        return Inputs(rows=rows, data=shared.data, start=start[:states], past=past)

    def disagreement(
        self,
        fast: agreement.Arrays,
        rows: np.ndarray,
        shared: Shared,
        plainly: Callable[[float, Shared], agreement.Arrays],
    ) -> str:
        """How `fast` differs from the plain answer for these rows, or "" if it does not.

        `plainly` takes a factor on the rows, and `shared`.
        """

        def varied(on_tolerance: float, on_inputs: float) -> agreement.Arrays:
            control = shared.control._replace(
                rtol=on_tolerance * shared.control.rtol, atol=on_tolerance * shared.control.atol
            )
            return plainly(on_inputs, shared._replace(control=control))

        scale = np.where(rows == 0, 1, np.abs(rows))[:, self._chosen(shared)]
        return agreement.disagreement(fast, varied, scale)

    def trials(self, shared: Shared) -> list[Shared]:
        """The settings at which two compilations are compared, until they agree at one."""
        if shared.times is None:  # a search ends far closer than the path that leads to it
            return [shared]
        rtols = sorted({min(float(shared.control.rtol), x) for x in _TRIAL_RTOLS}, reverse=True)
        return [_tightened(shared, rtol) for rtol in rtols]

    def _chosen(self, shared: Shared) -> Array | np.ndarray:
        """The inputs to differentiate by."""
        return np.arange(self.directions) if shared.chosen is None else shared.chosen

    def _forward(
        self,
        solved: Callable[[Vector], tuple[_Pair, Answer]],
        rows: Vector,
        *,
        scale: Vector,
        chosen: Array | np.ndarray,
    ) -> tuple[_Pair, Answer]:
        """The slopes as [direction, column, lane]. Many directions take a solve for each block."""

        def along(chosen: Array | np.ndarray) -> tuple[_Pair, Answer]:
            basis = (chosen[:, None] == np.arange(len(rows)))[:, :, None] * scale
            return jax.vmap(
                lambda direction: jax.jvp(solved, (rows,), (direction,), has_aux=True)[1:],
                out_axes=(0, None),
                axis_name=DIRECTIONS,
            )(basis)

        if self.directions <= CARRIED:
            return along(chosen)
        blocks = math.ceil(self.directions / CARRIED)
        padded = jnp.pad(chosen, (0, -self.directions % blocks), "edge")
        slopes, by_block = lax.map(along, padded.reshape(blocks, -1))
        slopes = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: self.directions], slopes)
        # Each block takes its own steps. A draw has failed if it failed in any of them.
        answer = jax.tree.map(lambda x: x[0], by_block)
        failed = jnp.isnan(by_block.value).any(0)
        return slopes, answer._replace(
            value=jnp.where(failed, jnp.nan, answer.value),
            code=by_block.code.max(0),
            smooth=by_block.smooth.all(0),
        )

    def _backward(
        self,
        solved: Callable[[Vector], tuple[_Pair, Answer]],
        rows: Vector,
        *,
        scale: Vector,
        chosen: Array | np.ndarray,
    ) -> tuple[_Pair, Answer]:
        """The same by the adjoint. A NaN in a branch that is not taken spoils it, which it says."""
        pair, back, answer = jax.vjp(solved, rows, has_aux=True)
        basis = jnp.eye(len(answer.value))[:, :, None] + jnp.zeros(answer.value.shape)

        def slope(member: int) -> Array:
            """That of the value, for member 0 of the pair, or that of the cross-check."""

            def of_column(seed: Vector) -> Vector:
                seeds = [None if x is None else jnp.zeros_like(seed) for x in pair]
                seeds[member] = seed
                return back(tuple(seeds))[0]

            return jnp.swapaxes(jax.vmap(of_column)(basis) * scale, 0, 1)[chosen]

        slopes = slope(0), None if answer.cross_check is None else slope(1)
        spoilt = jnp.isfinite(answer.value) & ~jnp.isfinite(slopes[0]).all(0)
        return slopes, answer._replace(code=jnp.where(spoilt, Code.NO_ADJOINT, answer.code))


def _checked(slope: Array, other: Array | None, answer: Answer) -> Array:
    """The slopes, with NaN where they cannot be trusted."""
    if other is None:
        return jnp.where(answer.smooth, slope, jnp.nan)
    agrees = jnp.abs(slope - other) <= _OF_SLOPE * jnp.abs(slope) + _OF_VALUE * jnp.abs(
        answer.value
    )
    # The cross-check is taken further from a limit. A slope that shrinks towards it is 0 there.
    vanishes = jnp.abs(slope) < VANISHES * jnp.abs(other)
    return jnp.where(answer.smooth & agrees, jnp.where(vanishes, 0, slope), jnp.nan)

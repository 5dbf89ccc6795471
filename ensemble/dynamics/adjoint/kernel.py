"""A run along a fixed mesh that keeps a tape of its legs, and then the sweep back along that tape.

The sweep gives the exact derivatives of the discrete run, whatever the number of control values.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.arrays import Value
from ensemble.dynamics.adjoint.legs import Branches, Carried, Leg, Legs, Stretch, jumps
from ensemble.dynamics.agreement import Arrays
from ensemble.dynamics.evaluation import Inputs, Parameters, split_inputs
from ensemble.expressions.nodes import Node
from ensemble.model.equations.system import System
from ensemble.numerics.lanes import Vector
from ensemble.numerics.linear_algebra import LARGE
from ensemble.status import Code
from ensemble.workload import Workload

_CLOSE = 1e-7  # two builds take the same steps, so they differ by this share at most
_VECTORS = 16  # of the states, that a step back keeps in use


class Mesh(NamedTuple):
    """What all draws share. Step 0 goes from time 0 to time 0, for what happens then."""

    times: Array | np.ndarray  # [point]: step k goes from point k to k + 1. The last are unused
    controls: Array | np.ndarray  # [point, control]
    steps: Array | np.int64
    sweeps_back: Array | np.bool_
    data: Sequence[Value]  # the model's arrays


class _Entry(NamedTuple):
    """What the tape holds of a leg."""

    place: Carried  # where it began
    leg: Leg
    step: Array
    is_first: Array


class _Progress(NamedTuple):
    place: Carried
    branches: Branches
    step: Array
    is_first: Array
    legs: Array  # so far
    tape: _Entry
    seen: Array  # [step, observed, lane]


@dataclass(frozen=True)
class AdjointKernel:
    """`observed` at the end of each step, and the derivatives of a weighted sum of those.

    A draw's row has its inputs, any start that was found beforehand, and then its weights.
    """

    system: System
    observed: tuple[Node, ...]
    peaks: int  # how many of those, at their end, are the highest within each step
    capacity: int  # the most steps
    handed: int  # rows of the start
    to_inputs: bool  # whether derivatives to the inputs are wanted too
    one_draw: bool

    label = "the run with its adjoint"

    @cached_property
    def has_breaks(self) -> bool:
        """Whether a step may have several legs."""
        return bool(self.system.events or jumps(self.system).switches)

    @property
    def tape_length(self) -> int:
        """The most legs."""
        return 2 * self.capacity if self.has_breaks else self.capacity

    @property
    def workload(self) -> Workload:
        """The size of one draw's work."""
        states = len(self.system.compartments)
        return Workload(
            loop="own",
            states=states,
            footprint=self.tape_length * states,
            in_each_step=_VECTORS * states,
            is_large=states > LARGE,
            differentiates=True,
            alone=self.has_breaks,  # or each lane would wait through the others' legs
            one_draw=self.one_draw,
        )

    def compact(self) -> "AdjointKernel":
        """It has only one form."""
        return self

    def prepare(self) -> None:
        """It needs no other library."""

    def __call__(self, rows: Vector, shared: Mesh) -> dict[str, Array]:
        """`value` [step and observed], `to_controls` [point and control] and any `to_inputs`."""
        mesh, count, width = shared, len(self.system.inputs), rows.shape[1]
        inputs, start, weights = jnp.split(rows, [count, count + self.handed])

        def beginning(inputs: Vector) -> tuple[Parameters, Carried]:
            given = Inputs(inputs, mesh.data, start=start if self.handed else None)
            p, y0 = split_inputs(self.system, given)
            return p, self._legs(p, _stretch(mesh, 0, width)).first_place(y0)

        (p, place), back_to_inputs = jax.vjp(beginning, inputs)
        run = self._forwards(p, place, mesh)
        by_step = weights.reshape(self.capacity, -1, width)
        to_place, to_p, to_controls = self._backwards(p, run, mesh, by_step)
        code = jnp.where(jnp.isfinite(run.place.y).all(0), 0, Code.NOT_FINITE)
        code = jnp.where(run.step < mesh.steps, Code.TOO_MANY_STEPS, code)
        results = {
            "value": jnp.where(code == 0, run.seen.reshape(-1, width), jnp.nan),
            "to_controls": to_controls.reshape(-1, width),
            "code": code[None].astype(jnp.int8),
            "cost": jnp.full(width, run.legs),
        }
        if self.to_inputs:
            (results["to_inputs"],) = back_to_inputs((to_p, to_place))
        return results

    def _legs(self, p: Parameters, stretch: Stretch) -> Legs:
        return Legs(self.system, p, stretch, self.observed, self.peaks)

    def _forwards(self, p: Parameters, place: Carried, mesh: Mesh) -> _Progress:
        width = len(place.t)

        def take_a_leg(run: _Progress) -> _Progress:
            legs = self._legs(p, _stretch(mesh, run.step, width))
            leg, branches = legs.decided(run.place, run.branches)
            entry = _Entry(run.place, leg, run.step, run.is_first)
            place, before = legs.advance(run.place, leg, run.is_first)
            all_arrive = leg.arrives.all()
            return _Progress(
                place=place,
                branches=legs.settled(branches, before, place),
                step=run.step + all_arrive,
                is_first=all_arrive,
                legs=run.legs + 1,
                tape=jax.tree.map(lambda tape, x: _put(tape, run.legs, x), run.tape, entry),
                seen=_put(run.seen, run.step, place.seen),
            )

        legs = self._legs(p, _stretch(mesh, 0, width))
        branches, zero, yes = legs.first_branches(place), jnp.array(0), jnp.array(True)
        like = _Entry(place, jax.eval_shape(legs.decided, place, branches)[0], zero, yes)
        tape = jax.tree.map(lambda x: jnp.zeros((self.tape_length, *x.shape), x.dtype), like)
        seen = jnp.zeros((self.capacity, *place.seen.shape))
        return lax.while_loop(
            lambda run: (run.step < mesh.steps) & (run.legs < self.tape_length),
            take_a_leg,
            _Progress(place, branches, step=zero, is_first=yes, legs=zero, tape=tape, seen=seen),
        )

    def _backwards(
        self, p: Parameters, run: _Progress, mesh: Mesh, weights: Array
    ) -> tuple[Carried, Any, Array]:
        """The derivatives to the first place, to any parameters, and to the controls."""
        width = len(run.place.t)

        def undo_a_leg(k: Array, later: tuple[Carried, Any, Array]) -> tuple[Carried, Any, Array]:
            to_place, to_p, to_controls = later
            entry = jax.tree.map(lambda tape: _get(tape, run.legs - 1 - k), run.tape)
            stretch = _stretch(mesh, entry.step, width)

            def advanced(place: Carried, varied: Parameters | None, controls: Array) -> Carried:
                legs = self._legs(varied or p, stretch._replace(controls=controls))
                return legs.advance(place, entry.leg, entry.is_first)[0]

            _, back = jax.vjp(
                advanced, entry.place, p if self.to_inputs else None, stretch.controls
            )
            weight = jnp.where(entry.leg.arrives.all(), _get(weights, entry.step), 0)
            to_place, more, to_ends = back(to_place._replace(seen=to_place.seen + weight))
            to_ends += lax.dynamic_slice_in_dim(to_controls, entry.step, 2)
            to_controls = lax.dynamic_update_slice_in_dim(to_controls, to_ends, entry.step, 0)
            return to_place, jax.tree.map(jnp.add, to_p, more), to_controls

        to_place, to_p = jax.tree.map(jnp.zeros_like, (run.place, p if self.to_inputs else None))
        to_controls = jnp.zeros((*np.shape(mesh.controls), width))
        count = jnp.where(mesh.sweeps_back, run.legs, 0)
        return lax.fori_loop(0, count, undo_a_leg, (to_place, to_p, to_controls))  # type: ignore[no-any-return]

    def disagreement(
        self, fast: Arrays, rows: np.ndarray, shared: Mesh, plainly: Callable[[float, Mesh], Arrays]
    ) -> str:
        """How `fast` differs from the plain answer for these rows, or "" if it does not."""
        plain = plainly(1.0, shared)
        # A mesh that is too coarse for a draw magnifies its rounding, as it does any small change.
        nudged = plainly(1 + 1e-12, shared)
        for key in sorted(plain.keys() - {"code", "cost"}):
            with np.errstate(all="ignore"):
                size = np.abs(plain[key]).max(1, initial=0)
                wavering = np.abs(nudged[key] - plain[key]).max(1, initial=0)
                gap = np.abs(fast[key] - plain[key]).max(1, initial=0)
            if (~(gap <= _CLOSE * size + wavering) & (wavering <= _CLOSE * size)).any():
                return f"its {key.replace('to_', 'derivative to the ')} is not the plain code's"
        return ""

    def trials(self, shared: Mesh) -> list[Mesh]:
        """Only the mesh that was asked for, since it fixes the steps."""
        return [shared]


def _stretch(mesh: Mesh, step: Array | int, width: int) -> Stretch:
    controls = lax.dynamic_slice_in_dim(jnp.asarray(mesh.controls), step, 2)[:, :, None]
    times = lax.dynamic_slice_in_dim(jnp.asarray(mesh.times), step, 2)
    return Stretch(times, jnp.broadcast_to(controls, (*controls.shape[:2], width)))


def _get(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False)


def _put(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0)

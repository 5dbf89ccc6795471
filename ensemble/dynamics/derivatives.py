"""The function that the engine compiles: draws in; values, derivatives and codes out."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.arrays import Value
from ensemble.dynamics import agreement
from ensemble.dynamics.evaluation import Inputs
from ensemble.numerics.integration.step_size import DIRECTIONS, StepControl
from ensemble.numerics.lanes import Scalar, Vector
from ensemble.status import Code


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

    settings: object  # what the computation takes beside its inputs
    data: Sequence[Value] = ()  # the model's arrays
    chosen: Array | np.ndarray | None = None  # the inputs to differentiate by, if not the first


class Computation(Protocol):
    """What a kernel computes, without its derivatives."""

    @property
    def label(self) -> str:
        """What that is, in the user's words."""

    def __call__(self, inputs: Inputs, settings: Any, /) -> Answer:
        """The columns for a group of draws."""


_Pair = tuple[Vector, Vector | None]  # a value, and its cross-check
VANISHES = 1e-3  # what falls to this share of itself on a step towards a limit tends to 0
_BLOCK = 64  # directions that are carried at once


@dataclass(frozen=True)
class Kernel:
    """A computation over lanes, with its derivatives by autodiff."""

    compute: Computation
    directions: int  # how many inputs to differentiate by
    lanes: int  # draws side by side on a CPU
    footprint: int  # roughly, numbers held per draw while it is solved
    adjoint: bool = False  # in reverse mode, whose cost is by the column and not by the direction

    @property
    def label(self) -> str:
        """What it computes, in the user's words."""
        return f"{self.compute.label} with derivatives" if self.directions else self.compute.label

    def prepare(self) -> None:
        """Import diffrax, which must not happen within a trace."""
        importlib.import_module("diffrax")

    def __call__(self, rows: Vector, shared: Shared) -> dict[str, Array]:
        """`value`, `code`, `cost` and any `gradient` [column, input, lane], by name."""

        def both(rows: Vector) -> tuple[_Pair, Answer]:
            answer = self.compute(Inputs(rows=rows, data=shared.data), shared.settings)
            return (answer.value, answer.cross_check), answer

        extra = {}
        if self.directions:
            # Relative changes, so that one tolerance suits every derivative.
            scale = jnp.where(rows == 0, 1, jnp.abs(rows))
            chosen = np.arange(self.directions) if shared.chosen is None else shared.chosen
            differentiate = self._backward if self.adjoint else self._forward
            slopes, answer = differentiate(both, rows, scale, chosen)
            own = scale[: self.directions] if shared.chosen is None else scale[chosen]
            gradient = _checked(*slopes, answer) / own[:, None]
            extra["gradient"] = jnp.swapaxes(gradient, 0, 1)
        else:
            answer = both(rows)[1]
        if answer.negative is not None:
            extra["negative"] = answer.negative[None]
        code = answer.code.astype(jnp.int8)
        return {"value": answer.value, "code": code, "cost": answer.cost, **extra}

    def disagreement(
        self,
        found: agreement.Arrays,
        rows: np.ndarray,
        shared: Shared,
        plainly: Callable[[float, Shared], agreement.Arrays],
    ) -> str:
        """How `found` differs from the plain answer for these rows, or "" if it does not.

        `plainly` takes a factor on the rows, and `shared`.
        """
        chosen = np.arange(self.directions) if shared.chosen is None else shared.chosen
        scale = np.where(rows == 0, 1, np.abs(rows))[:, chosen]
        return agreement.disagreement(
            found, lambda tighter, nudge: plainly(nudge, _tightened(shared, tighter)), scale
        )

    def _forward(
        self,
        both: Callable[[Vector], tuple[_Pair, Answer]],
        rows: Vector,
        scale: Vector,
        chosen: Array | np.ndarray,
    ) -> tuple[_Pair, Answer]:
        """The slopes as [direction, column, lane]."""

        def along(chosen: Array | np.ndarray) -> tuple[_Pair, Answer]:
            basis = (chosen[:, None] == np.arange(len(rows)))[:, :, None] * scale
            return jax.vmap(
                lambda direction: jax.jvp(both, (rows,), (direction,), has_aux=True)[1:],
                out_axes=(0, None),
                axis_name=DIRECTIONS,
            )(basis)

        if self.directions <= _BLOCK:
            return along(chosen)
        blocks = -(-self.directions // _BLOCK)
        padded = jnp.pad(chosen, (0, -self.directions % blocks), "edge")
        slopes, each = lax.map(along, padded.reshape(blocks, -1))
        slopes = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: self.directions], slopes)
        answer = jax.tree.map(lambda x: x[0], each)
        failed = jnp.isnan(each.value).any(0)
        return slopes, answer._replace(
            value=jnp.where(failed, jnp.nan, answer.value),
            code=each.code.max(0),
            smooth=each.smooth.all(0),
        )

    def _backward(
        self,
        both: Callable[[Vector], tuple[_Pair, Answer]],
        rows: Vector,
        scale: Vector,
        chosen: Array | np.ndarray,
    ) -> tuple[_Pair, Answer]:
        """The same by the adjoint. A NaN in a branch that is not taken spoils it, which it says."""
        pair, back, answer = jax.vjp(both, rows, has_aux=True)
        basis = jnp.eye(len(answer.value))[:, :, None] + jnp.zeros(answer.value.shape)

        def slope(k: int) -> Array:
            def of(seed: Vector) -> Vector:
                seeds = (x if x is None else seed * (i == k) for i, x in enumerate(pair))
                return back(tuple(seeds))[0]

            return jnp.swapaxes(jax.vmap(of)(basis) * scale, 0, 1)[chosen]

        slopes = slope(0), None if pair[1] is None else slope(1)
        spoilt = jnp.isfinite(answer.value) & ~jnp.isfinite(slopes[0]).all(0)
        return slopes, answer._replace(code=jnp.where(spoilt, Code.NO_ADJOINT, answer.code))


def _tightened(shared: Shared, factor: float) -> Shared:
    """The same settings, with a factor on their tolerances."""

    def is_control(setting: object) -> bool:
        return isinstance(setting, StepControl)

    def tightened(x: Any) -> Any:
        return x._replace(rtol=factor * x.rtol, atol=factor * x.atol) if is_control(x) else x

    return shared._replace(settings=jax.tree.map(tightened, shared.settings, is_leaf=is_control))


def _checked(slope: Array, other: Array | None, answer: Answer) -> Array:
    """The slopes, with NaN where they cannot be trusted."""
    if other is None:
        return jnp.where(answer.smooth, slope, jnp.nan)
    agrees = jnp.abs(slope - other) <= 1e-5 * jnp.abs(slope) + 1e-7 * jnp.abs(answer.value)
    # The cross-check is taken further from a limit. A slope that shrinks towards it is 0 there.
    vanishes = jnp.abs(slope) < VANISHES * jnp.abs(other)
    return jnp.where(answer.smooth & agrees, jnp.where(vanishes, 0, slope), jnp.nan)

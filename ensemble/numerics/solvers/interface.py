"""What the integration loop asks of a solver: much as diffrax does, with a time for each lane."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from ensemble.numerics.lanes import Scalar, Vector

# What a step's interpolant is made from. `first` and `last` mean the rates at its two ends.
Dense: TypeAlias = dict[str, object]
# The new state, its error, the dense output, and what the next step may reuse.
Stepped: TypeAlias = tuple[Vector, Vector, Dense, Vector | None]
Field: TypeAlias = Callable[[Scalar, Vector, object], Vector]  # the rates, at t, y and `args`
Path: TypeAlias = Callable[[Scalar], Vector]  # the state at any time within a step


class Interpolant(Protocol):
    """The dense output of one step."""

    def evaluate(self, t: Scalar) -> Vector:
        """The state at time t."""


class LaneSolver(ABC):
    """A solver whose state is [state, lane]. Making one does not import diffrax, which is slow."""

    is_implicit: ClassVar[bool] = False  # whether it needs the Jacobian
    interpolation_cls: ClassVar[Callable[..., Interpolant]]

    @property
    def name(self) -> str:
        """The name that users know it by."""
        return type(self).__name__

    @abstractmethod
    def order(self) -> float:
        """The order that the step size is controlled by."""

    def init(self, field: Field, t0: Scalar, t1: Scalar, y0: Vector, args: object) -> Vector | None:
        """The rates at the start, if a step can reuse those of the one before."""
        return None

    @abstractmethod
    def step(
        self,
        field: Field,
        t0: Scalar,
        t1: Scalar,
        y0: Vector,
        args: object,
        solver_state: Vector | None,
        made_jump: bool,
    ) -> Stepped:
        """One attempt at a step from t0 to t1."""

    def blank(self, field: Field, t: Scalar, y: Vector, args: object) -> Dense:
        """Something of the shape of a step's dense output, for a loop to start from."""

        def dense_output() -> Dense:
            _, _, dense, _ = self.step(field, t, t, y, args, solver_state=y, made_jump=False)
            return dense

        shapes = jax.eval_shape(dense_output)
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


class OwnExplicit(LaneSolver):
    """One of our explicit methods, whose last stage is the next step's first."""

    def init(self, field: Field, t0: Scalar, t1: Scalar, y0: Vector, args: object) -> Vector:
        """The rates at the start, which are a step's first stage."""
        return field(t0, y0, args)


def combine(weights: Sequence[float | Array], stages: Sequence[Vector]) -> Vector:
    """The weighted sum of as many stages as there are weights."""
    first, *rest = (w * k for w, k in zip(weights, stages, strict=False))
    return sum(rest, first)

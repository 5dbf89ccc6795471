"""What the integration loop asks of a solver: much as diffrax does, with a time for each lane."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Protocol, TypeAlias

import jax
from jax import Array

from ensemble.numerics.integration.step_size import StageGap
from ensemble.numerics.lanes import Scalar, Vector

# What a step's interpolant is made from.
Dense: TypeAlias = dict[str, object]
Field: TypeAlias = Callable[[Scalar, Vector, object], Vector]  # the rates, at t, y and `args`
Path: TypeAlias = Callable[[Scalar], Vector]  # the state at any time within a step


class Stepped(NamedTuple):
    """What an attempt at a step gives."""

    y: Vector
    error: Vector
    dense: Dense
    state: Vector | None = None  # what the next step may reuse
    gap: StageGap | None = None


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


def traced_once(field: Field, args: object) -> Callable[[Scalar, Vector], Vector]:
    """The rates at t and y. Each further stage copies their trace, which is much quicker."""
    return jax.jit(lambda t, y: field(t, y, args), inline=True)


def combine(weights: Sequence[float | Array], stages: Sequence[Vector]) -> Vector:
    """The weighted sum of as many stages as there are weights."""
    pairs = zip(weights, stages, strict=False)
    first, *rest = (w * k for w, k in pairs if not (isinstance(w, float) and w == 0))
    return sum(rest, first)

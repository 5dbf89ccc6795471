"""An explicit Runge-Kutta method, from its table of weights."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.numerics import in_place
from ensemble.numerics.integration import dense_output
from ensemble.numerics.integration.step_size import StageGap
from ensemble.numerics.lanes import Scalar, Vector
from ensemble.numerics.solvers.interface import (
    Dense,
    Field,
    Interpolant,
    LaneSolver,
    Stepped,
    combine,
    traced_once,
)

Weights = tuple[float, ...]
# The states at the last two stages, and each stage's rates.
_Stages = tuple[Vector, Vector, list[Vector]]
_Looping = tuple[Vector, Vector, Array]


class Tableau(NamedTuple):
    """A method whose last stage is at the step's result, and so is the next step's first."""

    weights: tuple[Weights, ...]  # for each stage after the first, of the stages before it
    shares: Weights  # of the step, at which each of those lies
    errors: Weights  # each stage's weight in the error
    dense: tuple[Weights, ...]  # its weight in the interpolant, by rising power of the share


@dataclass
class _Polynomial:
    table: tuple[Weights, ...]
    t0: Scalar
    t1: Scalar
    y0: Vector
    stages: tuple[Vector, ...]

    def evaluate(self, t: Scalar) -> Vector:
        x = (t - self.t0) / (self.t1 - self.t0)
        weights = [dense_output.value(powers, x) if any(powers) else 0.0 for powers in self.table]
        return self.y0 + (t - self.t0) * combine(weights, self.stages)


@dataclass(frozen=True)
class Explicit(LaneSolver):
    """Unrolled stages run the quickest. As a loop, they have the rates compiled only once."""

    rolled: bool = False
    tableau: ClassVar[Tableau]
    # Lifetimes of the quickest rate that a step is to cover at most, if its error does not tell.
    stable_over: ClassVar[float | None] = None

    def init(self, field: Field, t0: Scalar, t1: Scalar, y0: Vector, args: object) -> Vector:
        """The rates at the start, which are a step's first stage."""
        return field(t0, y0, args)

    def interpolation_cls(self, **step: Any) -> Interpolant:
        """The polynomial through a step."""
        return _Polynomial(self.tableau.dense, **step)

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
        """One attempt at a step. Its error is its difference from a method of lower order."""
        first = None if made_jump else solver_state
        stages = self._in_a_loop if self.rolled else self._unrolled
        before, y, k = stages(field, t0, t1, y0, args, first)
        dense: Dense = {"y0": y0, "stages": tuple(k)}
        error = (t1 - t0) * combine(self.tableau.errors, k)
        gap = None
        if self.stable_over:  # then its last two stages are at one time
            gap = StageGap(states=y - before, rates=k[-1] - k[-2], stable_over=self.stable_over)
        return Stepped(y, error, dense, k[-1], gap)

    def _unrolled(
        self, field: Field, t0: Scalar, t1: Scalar, y0: Vector, args: object, first: Vector | None
    ) -> _Stages:
        """`first` are the first stage's rates, if they are known."""
        h = t1 - t0
        rates = traced_once(field, args)
        k = [rates(t0, y0) if first is None else first]
        y = y0
        for weights, share in zip(self.tableau.weights, self.tableau.shares, strict=True):
            before, y = y, y0 + h * combine(weights, k)
            k.append(rates(t1 if share == 1 else t0 + share * h, y))
        return before, y, k

    def _in_a_loop(
        self, field: Field, t0: Scalar, t1: Scalar, y0: Vector, args: object, first: Vector | None
    ) -> _Stages:
        shares = np.r_[0, self.tableau.shares]
        weights = np.zeros((len(shares), len(shares) - 1))
        for stage, row in enumerate(self.tableau.weights, 1):
            weights[stage, :stage] = row

        def one_stage(stage: Array, carry: _Looping) -> _Looping:
            _, before, k = carry
            share, row = (
                lax.dynamic_index_in_dim(x, stage, keepdims=False) for x in (shares, weights)
            )
            y = y0 + (t1 - t0) * combine(list(row), list(k))
            t = jnp.where(share == 1, t1, t0 + share * (t1 - t0))
            return before, y, in_place.at_index(k, stage, field(t, y, args))

        k = jnp.zeros((len(shares), *y0.shape))
        if first is not None:
            k = jnp.concatenate([first[None], k[1:]])
        begin = 0 if first is None else 1
        before, y, k = lax.fori_loop(begin, len(shares), one_stage, (y0, y0, k))
        return before, y, list(k)

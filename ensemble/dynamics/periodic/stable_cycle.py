"""The cycle of one period that the start tends to: by iteration, and then Newton's method."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ensemble.dynamics.evaluation import Parameters
from ensemble.dynamics.periodic.period_map import PeriodMap, with_slopes
from ensemble.numerics import lanes, linear_algebra
from ensemble.numerics.lanes import Matrix, Scalar, Vector
from ensemble.status import Code

_FIRST, _ROUNDS = 4, 8  # periods before Newton's method is tried; each round has twice as many
_LONGEST = 8  # periods, of a longer cycle that is told from none
_NEWTON = 12
_SMALLEST = 1e-60  # unit in which a change is measured, where all is 0
_NEUTRAL = 1e-6  # a multiplier closer to 1 than this belongs to a conserved total


class Cycle(NamedTuple):
    """The members' state as a period begins, and how that place moves."""

    x: Vector
    scale: Vector
    inverse: Matrix  # of (1 + _NEUTRAL) I - M, where M is the monodromy matrix of x / scale
    code: Scalar

    def response(self, push: Vector, start: Vector) -> Vector:
        """The move of x for a push at each period's end, with the conserved totals of `start`."""
        found = start / self.scale
        for _ in range(3):
            found = linear_algebra.apply(self.inverse, push / self.scale + _NEUTRAL * found)
        return found * self.scale


class Shooting:
    """Seeks the cycle of some states from y0. The others start each period as they are in y0."""

    def __init__(
        self, advance: PeriodMap, members: Sequence[int], p: Parameters, y0: Vector
    ) -> None:
        self.advance, self.members = advance, members
        self.p, self.y0 = lax.stop_gradient((list(p), y0))
        self.start = lanes.take(self.y0, members)

    def vector(self, x: Vector) -> Vector:
        """The whole state."""
        return lanes.embed(x, self.members, len(self.y0))

    def _later(self, x: Vector, wanted: Scalar) -> tuple[Vector, Scalar]:
        found = self.advance(self.p, self.vector(x), wanted)
        return lanes.take(found.y, self.members), found.code

    def find(self) -> Cycle:
        """The cycle, or the reason that there is none."""
        x, n = self.start, len(self.start)
        pending = jnp.full(x.shape[1:], Code.NO_CYCLE, int)
        cycle = Cycle(x=x, scale=jnp.ones_like(x), inverse=jnp.zeros((n, *x.shape)), code=pending)
        if not n:
            return cycle._replace(code=0 * pending)

        def iterate(_: Array, carry: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
            past, code = carry
            x, failure = self._later(past[0], busy := code == Code.NO_CYCLE)
            past = jnp.where(busy, jnp.concatenate([x[None], past[:-1]]), past)
            return past, jnp.where(busy & (failure != 0), failure, code)

        def attempt(carry: tuple[Array, Cycle, int]) -> tuple[Array, Cycle, int]:
            past, old, count = carry
            past, code = lax.fori_loop(
                0, _FIRST << jnp.maximum(count - 1, 0), iterate, (past, old.code)
            )
            busy = code == Code.NO_CYCLE
            new, sound = self._newton(past, busy)
            apart = (
                jnp.abs(past[1:] - past[0]) / (jnp.abs(past[1:]) + jnp.abs(past[0]) + _SMALLEST)
            ).max(1)
            longer = (count > 1) & (apart[1:].min(0) < 1e-5 * apart[0]) & (apart[0] > 1e-3)
            code = jnp.where(busy & sound, 0, jnp.where(busy & longer, Code.LONGER_CYCLE, code))
            return past, lanes.pick(busy & sound, new, old)._replace(code=code), count + 1

        def unsettled(carry: tuple[Array, Cycle, int]) -> Array:
            return (carry[1].code == Code.NO_CYCLE).any() & (carry[2] < _ROUNDS)

        return lax.while_loop(unsettled, attempt, (jnp.stack([x] * (_LONGEST + 1)), cycle, 0))[1]

    def _newton(self, past: Array, wanted: Scalar) -> tuple[Cycle, Scalar]:
        """The cycle nearest to the latest state, and whether the iteration is sure to end on it."""
        latest, eye = past[0], linear_algebra.identity(past.shape[1])
        size = jnp.abs(past[:2]).max(0)

        def step(
            carry: tuple[Cycle, Matrix, Scalar, Scalar, int],
        ) -> tuple[Cycle, Matrix, Scalar, Scalar, int]:
            old, monodromy, change, busy, count = carry
            x = old.x
            scale = jnp.where(x != 0, jnp.abs(x), 1e-9 * lanes.largest(size) + _SMALLEST)
            later, slopes, failure = with_slopes(lambda x: self._later(x, busy), x, scale)
            slopes = slopes / scale[:, None]
            new = old._replace(
                scale=scale, inverse=linear_algebra.inverse((1 + _NEUTRAL) * eye - slopes)
            )
            moved = x + new.response(later - x, latest - x)
            # What falls by so much at once is on its way to 0.
            gone = (
                (moved * jnp.sign(latest) < 1e-4 * jnp.abs(x))
                & (jnp.abs(later) < jnp.abs(x))
                & (past[1] * latest > 0)
            )
            moved = jnp.where(
                gone & (latest > 0) | ((x == 0) & (jnp.abs(moved) < 1e-6 * scale)), 0, moved
            )
            now = lanes.largest(jnp.abs(moved - x) / scale)
            now = jnp.where((failure == 0) & jnp.isfinite(moved).all(0), now, jnp.inf)
            done = (now < 1e-6) | (jnp.maximum(now, change) < 1e-4) | ~(now < 1e6)
            kept = lanes.pick(busy, (new._replace(x=moved), slopes, now), (old, monodromy, change))
            return *kept, busy & ~done, count + 1

        blank = jnp.zeros((len(latest), *latest.shape))
        first = Cycle(
            x=latest, scale=jnp.ones_like(latest), inverse=blank, code=jnp.zeros(wanted.shape, int)
        )
        carry = first, blank, jnp.full(wanted.shape, jnp.inf), wanted, 0
        cycle, monodromy, change, *_ = lax.while_loop(
            lambda c: c[3].any() & (c[4] < _NEWTON), step, carry
        )

        # The iteration must already behave as it does near this cycle, or it may end on another.
        unit = jnp.maximum(size, jnp.abs(cycle.x)) + _SMALLEST
        expected = cycle.scale * linear_algebra.apply(monodromy, (past[1] - cycle.x) / cycle.scale)
        far, off = (
            lanes.largest(jnp.abs(x) / unit)
            for x in (past[1] - cycle.x, latest - cycle.x - expected)
        )
        # A place that is neutral for any reason but a conserved total depends on the whole path.
        lost = cycle.response(0 * latest, cycle.x - self.start) / (unit + jnp.abs(self.start))
        sound = (change < 1e-4) & (off <= 0.1 * far + 1e-6) & (lanes.largest(jnp.abs(lost)) < 1e-5)
        return cycle, sound & _attracts(monodromy, cycle.inverse)


def _attracts(monodromy: Matrix, inverse: Matrix) -> Scalar:
    """Whether all multipliers lie within the unit circle, but for those of conserved totals."""
    neutral = _NEUTRAL * inverse
    neutral = linear_algebra.product(neutral, linear_algebra.product(neutral, neutral))
    power = monodromy - linear_algebra.product(monodromy, neutral)
    return (
        linear_algebra.norm(lax.fori_loop(0, 22, lambda _, a: linear_algebra.product(a, a), power))
        < 0.5
    )

"""The cycle of one period that the start tends to: by iteration, and then Newton's method.

A cycle is a state x that a run of one period brings back to x. The Jacobian of that run is the
monodromy matrix M, and its eigenvalues are the multipliers. The cycle attracts if they lie within
the unit circle.

The model is run for some periods, and Newton's method seeks a cycle from where it has got to. That
cycle is taken only if the run is plainly on its way there. If not, the run goes on for longer.

A conserved total has a multiplier of 1, which makes I - M singular. So (1 + _NEUTRAL) I - M is
inverted instead, and the totals are taken from the start.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ensemble.dynamics.evaluation import Parameters
from ensemble.dynamics.periodic.period_map import PeriodMap, with_slopes
from ensemble.numerics import lanes, linear_algebra
from ensemble.numerics.lanes import Matrix, Scalar, Vector
from ensemble.status import Code

_FIRST_PERIODS = 4  # before Newton's method is tried. Each later round doubles the periods run.
_MOST_ROUNDS = 8
_SMALLEST = 1e-60  # unit in which a change is measured, where all is 0
_NEUTRAL = 1e-6  # a multiplier closer to 1 than this belongs to a conserved total
_REFINEMENTS = 3  # of a solve, to take out the error that _NEUTRAL makes
_SQUARINGS = 22  # of the monodromy matrix, to see whether its powers vanish

# Telling a cycle of several periods from none.
_LONGEST = 8  # periods
_MOVING = 1e-3  # relative: the least change over one period
_RETURNED = 1e-5  # of that change: the most over several

# Newton's method. A step is measured in units of each state's scale.
_MOST_NEWTON_STEPS = 12
_SCALE_OF_EMPTY = 1e-9  # of the largest state
_NEGLIGIBLE = 1e-6  # one step this small ends the search, and leaves an empty state empty
_SMALL = 1e-4  # so do two this small in a row
_DIVERGED = 1e6
_COLLAPSE = 1e-4  # a state that falls to this share of itself at once is on its way to 0

# Accepting the cycle.
_MISPREDICTED = 0.1  # of the distance from the cycle: the most by which M may miss the last period
_TOTALS_KEPT = 1e-5  # relative


class Cycle(NamedTuple):
    """The members' state as a period begins, and how that place moves."""

    x: Vector
    scale: Vector
    inverse: Matrix  # of (1 + _NEUTRAL) I - M, where M is the monodromy matrix of x / scale
    code: Scalar

    def response(self, push: Vector, start: Vector) -> Vector:
        """The move of x for a push at each period's end, with the conserved totals of `start`."""
        # The move d solves (I - M) d = push, which is d = inverse (push + _NEUTRAL d).
        move = start / self.scale
        for _ in range(_REFINEMENTS):
            move = linear_algebra.apply(self.inverse, push / self.scale + _NEUTRAL * move)
        return move * self.scale


class _CycleSearch(NamedTuple):
    """What is carried from one round of the search to the next."""

    past: Array  # the state after each of the last periods, latest first: [period, member, lane]
    cycle: Cycle  # whose code is NO_CYCLE for as long as the search goes on
    rounds: int


class _CycleIterate(NamedTuple):
    """What is carried from one step of Newton's method to the next."""

    cycle: Cycle
    monodromy: Matrix
    change: Scalar  # the size of the last step
    busy: Scalar
    steps: int


class Shooting:
    """Seeks the cycle of some states from y0. The others start each period as they are in y0."""

    def __init__(
        self, advance: PeriodMap, members: Sequence[int], p: Parameters, y0: Vector
    ) -> None:
        self.advance = advance
        self.members = members
        self.p, self.y0 = lax.stop_gradient((list(p), y0))
        self.start = lanes.take(self.y0, members)

    def vector(self, x: Vector) -> Vector:
        """The whole state."""
        return lanes.embed(x, self.members, len(self.y0))

    def _later(self, x: Vector, wanted: Scalar) -> tuple[Vector, Scalar]:
        """The members one period after x, and the run's code."""
        run = self.advance(self.p, self.vector(x), wanted)
        return lanes.take(run.y, self.members), run.code

    def find(self) -> Cycle:
        """The cycle, or the reason that there is none."""
        x = self.start
        pending = jnp.full(x.shape[1:], Code.NO_CYCLE, int)
        blank = Cycle(
            x=x, scale=jnp.ones_like(x), inverse=jnp.zeros((len(x), *x.shape)), code=pending
        )
        if not len(x):
            return blank._replace(code=0 * pending)

        def one_period(_: Array, carry: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
            past, code = carry
            latest = past[0]
            busy = code == Code.NO_CYCLE
            x, failure = self._later(latest, busy)
            past = jnp.where(busy, jnp.concatenate([x[None], past[:-1]]), past)
            return past, jnp.where(busy & (failure != 0), failure, code)

        def one_round(old: _CycleSearch) -> _CycleSearch:
            periods = _FIRST_PERIODS << jnp.maximum(old.rounds - 1, 0)  # 4, 4, 8, 16, ...
            past, code = lax.fori_loop(0, periods, one_period, (old.past, old.cycle.code))
            busy = code == Code.NO_CYCLE
            candidate, sound = self._newton(past, busy)
            is_longer = _is_longer_cycle(past, old.rounds)
            succeeded = busy & sound
            code = jnp.where(busy & is_longer, Code.LONGER_CYCLE, code)
            code = jnp.where(succeeded, 0, code)
            cycle = lanes.pick(busy & sound, candidate, old.cycle)._replace(code=code)
            return _CycleSearch(past=past, cycle=cycle, rounds=old.rounds + 1)

        def unsettled(search: _CycleSearch) -> Array:
            return (search.cycle.code == Code.NO_CYCLE).any() & (search.rounds < _MOST_ROUNDS)

        first = _CycleSearch(past=jnp.stack([x] * (_LONGEST + 1)), cycle=blank, rounds=0)
        return lax.while_loop(unsettled, one_round, first).cycle

    def _newton(self, past: Array, wanted: Scalar) -> tuple[Cycle, Scalar]:
        """The cycle nearest to the latest state, and whether the iteration is sure to end on it."""
        latest = past[0]
        eye = linear_algebra.identity(past.shape[1])
        size = jnp.abs(past[:2]).max(0)

        def newton_step(old: _CycleIterate) -> _CycleIterate:
            x = old.cycle.x
            scale = jnp.where(x != 0, jnp.abs(x), _SCALE_OF_EMPTY * lanes.largest(size) + _SMALLEST)
            later, slopes, failure = with_slopes(lambda x: self._later(x, old.busy), x, scale)
            monodromy = slopes / scale[:, None]
            inverse = linear_algebra.inverse((1 + _NEUTRAL) * eye - monodromy)
            cycle = old.cycle._replace(scale=scale, inverse=inverse)
            moved = x + cycle.response(push=later - x, start=latest - x)

            collapses = (
                (moved * jnp.sign(latest) < _COLLAPSE * jnp.abs(x))
                & (jnp.abs(later) < jnp.abs(x))
                & (past[1] * latest > 0)
                & (latest > 0)
            )
            stays_empty = (x == 0) & (jnp.abs(moved) < _NEGLIGIBLE * scale)
            moved = jnp.where(collapses | stays_empty, 0, moved)

            change = lanes.largest(jnp.abs(moved - x) / scale)
            change = jnp.where((failure == 0) & jnp.isfinite(moved).all(0), change, jnp.inf)
            converged = (change < _NEGLIGIBLE) | (jnp.maximum(change, old.change) < _SMALL)
            done = converged | ~(change < _DIVERGED)
            cycle, monodromy, change = lanes.pick(
                old.busy,
                (cycle._replace(x=moved), monodromy, change),
                (old.cycle, old.monodromy, old.change),
            )
            return _CycleIterate(
                cycle=cycle,
                monodromy=monodromy,
                change=change,
                busy=old.busy & ~done,
                steps=old.steps + 1,
            )

        def unfinished(iterate: _CycleIterate) -> Array:
            return iterate.busy.any() & (iterate.steps < _MOST_NEWTON_STEPS)

        blank = jnp.zeros((len(latest), *latest.shape))
        guess = Cycle(
            x=latest, scale=jnp.ones_like(latest), inverse=blank, code=jnp.zeros(wanted.shape, int)
        )
        first = _CycleIterate(
            cycle=guess,
            monodromy=blank,
            change=jnp.full(wanted.shape, jnp.inf),
            busy=wanted,
            steps=0,
        )
        last = lax.while_loop(unfinished, newton_step, first)
        return last.cycle, self._is_reached(last, past=past, latest=latest, size=size)

    def _is_reached(self, last: _CycleIterate, past: Array, latest: Vector, size: Vector) -> Scalar:
        """Whether the run is sure to end on this cycle. `size` is that of its last two states."""
        cycle = last.cycle
        unit = jnp.maximum(size, jnp.abs(cycle.x)) + _SMALLEST
        # The iteration must already behave as it does near this cycle, or it may end on another.
        predicted = cycle.scale * linear_algebra.apply(
            last.monodromy, (past[1] - cycle.x) / cycle.scale
        )
        offset = past[1] - cycle.x
        surprise = latest - cycle.x - predicted
        distance = lanes.largest(jnp.abs(offset) / unit)
        miss = lanes.largest(jnp.abs(surprise) / unit)
        # A place that is neutral for any reason but a conserved total depends on the whole path.
        drift = cycle.response(push=0 * latest, start=cycle.x - self.start)
        drift = drift / (unit + jnp.abs(self.start))
        return (
            (last.change < _SMALL)
            & (miss <= _MISPREDICTED * distance + _NEGLIGIBLE)
            & (lanes.largest(jnp.abs(drift)) < _TOTALS_KEPT)
            & _attracts(last.monodromy, cycle.inverse)
        )


def _is_longer_cycle(past: Array, rounds: int) -> Scalar:
    """Whether the latest state differs from that a period ago, but repeats an earlier one."""
    apart = jnp.abs(past[1:] - past[0]) / (jnp.abs(past[1:]) + jnp.abs(past[0]) + _SMALLEST)
    apart = apart.max(1)  # as [periods ago less 1, lane]
    return (rounds > 1) & (apart[1:].min(0) < _RETURNED * apart[0]) & (apart[0] > _MOVING)


def _attracts(monodromy: Matrix, inverse: Matrix) -> Scalar:
    """Whether all multipliers lie within the unit circle, but for those of conserved totals."""
    # This has the eigenvalue 1 for a conserved total, and nearly 0 for any other multiplier.
    # Its cube is therefore the projection on the totals.
    neutral = _NEUTRAL * inverse
    neutral = linear_algebra.product(neutral, linear_algebra.product(neutral, neutral))
    rest = monodromy - linear_algebra.product(monodromy, neutral)
    high_power = lax.fori_loop(0, _SQUARINGS, lambda _, a: linear_algebra.product(a, a), rest)
    return linear_algebra.norm(high_power) < 0.5

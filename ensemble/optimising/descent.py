"""From one plan down to the nearest optimum, on one grid.

SciPy's L-BFGS-B keeps the bounds. Constraints, and a peak that is to be least, go into its
objective by the method of multipliers (Bertsekas 1982), so that one gradient serves them all.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ensemble.optimising.choices import Choices, Coordinates, Effects, Goal, Schedule
from ensemble.optimising.journal import Journal

_FIRST_PENALTY, _GROWTH, _MOST_PENALTY = 10.0, 5.0, 1e9
_ENOUGH_PROGRESS = 0.25  # the penalty grows unless a round leaves this share of the miss
_ROUNDS, _ITERATIONS = 40, 400  # of the multipliers, and of L-BFGS-B in each round
_STALLED = 3  # rounds without headway, after which it stops
_MEMORY = 20  # gradients that L-BFGS-B keeps
_FEW = 16  # values, up to which a kink is looked for
_BESIDE = 1e-5  # of a range: how far to either side of a kink the slopes are taken
# As multiples of the tolerance:
KEPT = 0.1  # how closely a constraint is met
BROKEN = 10  # beyond this miss, a plan is not feasible
# The room is a bound on what is lost, and near a smooth optimum the loss goes as its square.
_OPTIMAL = 100
# An objective is judged against its own size, or what plans can do to it if that is less. But no
# more finely than these shares of each, below which the solver's error would count.
_OF_SIZE, _OF_SPREAD = 1e-3, 1e-6


class Candidate(NamedTuple):
    """A plan, with what a descent has learnt of it."""

    plan: Schedule
    values: np.ndarray  # of each goal
    # For each piece of each goal, its weight in the Lagrangian, in the outputs' own units.
    weights: Sequence[np.ndarray] = ()
    penalty: float = _FIRST_PENALTY
    miss: float = np.inf  # of the worst constraint, as a share of its size
    room: float = np.inf  # as `Coordinates.room`, as a share of the objective's size
    at_kink: bool = False  # whether the slopes on its sides balance, though none of them is 0


class _Trial(NamedTuple):
    merit: float
    gradient: np.ndarray
    values: np.ndarray
    weights: list[np.ndarray]
    unmet: float  # how far the weights are from those of an optimum


class Descent:
    """The optimiser for one problem. `spreads` say how far each goal differs between plans."""

    def __init__(
        self,
        solve: Callable[[Schedule], Effects],
        choices: Choices,
        goals: Sequence[Goal],
        *,
        spreads: np.ndarray,
        tolerance: float,
        journal: Journal,
    ) -> None:
        self.solve, self.choices, self.goals = solve, choices, goals
        self.spreads, self.tolerance, self.journal = spreads, tolerance, journal
        self.errors = np.zeros(len(goals))  # what a stricter solve adds to each constraint
        self.tell: Callable[[float], None] = lambda value: None

    def sizes(self, values: np.ndarray) -> np.ndarray:
        """What each goal's tolerance is a share of."""
        size, spread = abs(values[0]), self.spreads[0]
        of_objective = max(min(size, spread), _OF_SIZE * size, _OF_SPREAD * spread)
        limits = np.abs([goal.limit for goal in self.goals[1:]])
        sizes = np.r_[of_objective, np.where(limits > 0, limits, self.spreads[1:])]
        return np.where(sizes > 0, sizes, 1.0)

    def misses(self, values: np.ndarray) -> np.ndarray:
        """By what share of its size each constraint is broken. One that is kept has 0 or less."""
        misses = []
        for goal, value, size in list(zip(self.goals, values, self.sizes(values), strict=True))[1:]:
            over = goal.sign * (value - goal.limit) / size
            misses.append(abs(over) if goal.relation == "==" else over)
        return np.array(misses)

    def is_feasible(self, candidate: Candidate) -> bool:
        """Whether it keeps every constraint."""
        return candidate.miss <= BROKEN * self.tolerance

    def is_optimal(self, candidate: Candidate) -> bool:
        """Whether it is feasible, and meets the first-order conditions."""
        return self.is_feasible(candidate) and candidate.room <= _OPTIMAL * self.tolerance

    def run(self, start: Candidate, intervals: int) -> Candidate:
        """The best that can be reached from `start`, on a grid of so many intervals."""
        grid = Coordinates(self.choices, intervals)
        x = grid.of(start.plan)
        effects = self.solve(grid.plan(x))
        if not np.isfinite(effects.values).all():
            return Candidate(grid.plan(x), effects.values)
        if not self.is_feasible(start):  # then its weights have run away
            start = Candidate(start.plan, start.values)
        weights = _spread_over(start.weights, effects.pieces)
        values, penalty = effects.values, min(start.penalty, _FIRST_PENALTY * _GROWTH**2)
        is_plain = len(self.goals) == 1 and len(effects.pieces[0]) == 1
        unmet, least, stalled = np.inf, np.inf, 0
        for _ in range(_ROUNDS):
            merit = _Merit(self, grid, weights, penalty, self.sizes(values))
            # While the weights are far off, a rough minimum serves as well.
            rough = 0 if is_plain else 0.1 * min(unmet, 0.01)
            x = self.journal.step(x, merit.minimiser(max(self.tolerance, rough)))
            trial = merit.at(x)
            values, weights = trial.values, trial.weights
            room = grid.room(x, trial.gradient) * merit.sizes[0] / self.sizes(values)[0]
            distance = max(trial.unmet / KEPT, room) / self.tolerance
            stalled = 0 if distance < 0.9 * least else stalled + 1
            least = min(least, distance)
            is_met = trial.unmet <= KEPT * self.tolerance
            if distance <= 1 or (stalled >= _STALLED and (is_met or penalty >= _MOST_PENALTY)):
                break
            if not is_met and trial.unmet > _ENOUGH_PROGRESS * unmet:
                penalty = min(penalty * _GROWTH, _MOST_PENALTY)
            unmet = trial.unmet
        miss = self.misses(values + self.errors).max(initial=0)
        enough, at_kink = _OPTIMAL * self.tolerance, False
        if room > enough and len(x) <= _FEW:
            room = min(room, merit.room_at_a_kink(x))
            at_kink = room <= enough
        room = max(room, trial.unmet)  # since weights on pieces that do not bind are room too
        return Candidate(grid.plan(x), values, weights, penalty, miss, room, at_kink)


class _Merit:
    """The augmented Lagrangian at given weights, with each goal as a share of its size."""

    def __init__(
        self,
        descent: Descent,
        grid: Coordinates,
        weights: Sequence[np.ndarray],
        penalty: float,
        sizes: np.ndarray,
    ) -> None:
        self.descent, self.grid, self.penalty, self.sizes = descent, grid, penalty, sizes
        self.weights = [w * size / sizes[0] for w, size in zip(weights, sizes, strict=True)]
        self._last: tuple[np.ndarray, _Trial] | None = None

    def at(self, x: np.ndarray) -> _Trial:
        """Its value and gradient, and the weights for the next round."""
        if self._last is None or not np.array_equal(self._last[0], x):
            self._last = x.copy(), self._worked_out(x)
        return self._last[1]

    def _worked_out(self, x: np.ndarray) -> _Trial:
        descent, sizes = self.descent, self.sizes
        effects = descent.solve(self.grid.plan(x))
        if not np.isfinite(effects.values).all():
            return _Trial(np.nan, np.nan * x, effects.values, [], np.inf)
        merit, unmet, weights, on_pieces = 0.0, 0.0, [], []
        for k, (goal, pieces) in enumerate(zip(descent.goals, effects.pieces, strict=True)):
            old = self.weights[k]
            penalty = self.penalty / np.sqrt(len(pieces))  # since many pieces bind together
            over = goal.sign * (pieces + descent.errors[k] - goal.limit) / sizes[k]
            if k == 0:
                new = _onto_simplex(old + penalty * (over - over.max()))
                unmet = over.max() - new @ over
            else:
                if goal.relation != "==":  # aim just inside, so that the limit is really kept
                    over = over + KEPT * descent.tolerance
                new = old + penalty * over
                if goal.relation != "==":
                    new = np.maximum(new, 0)
                unmet = max(unmet, np.abs(new - old).max() / penalty)
            merit += new @ over - ((new - old) ** 2).sum() / (2 * penalty)
            weights.append(new * sizes[0] / sizes[k])
            on_pieces.append(goal.sign * new / sizes[k])
        gradient = self.grid.gradient(effects.slope(on_pieces))
        return _Trial(merit, gradient, effects.values, weights, float(unmet))

    def room_at_a_kink(self, x: np.ndarray) -> float:
        """The least room of any blend of the slopes around x, as where two peaks are level."""
        top, moves = self.grid.top, np.diag(_BESIDE * self.grid.top)
        slopes = np.array(
            [self.at(np.clip(x + move, 0, top)).gradient for move in [*moves, *-moves]]
        )
        if not np.isfinite(slopes).all():
            return np.inf
        # The unknowns are each slope's share of the blend, and then each value's room.
        gains = np.vstack([(slopes * x).T, (slopes * (x - top)).T])
        is_a_share = np.r_[np.ones(len(slopes)), np.zeros(len(x))]
        least = optimize.linprog(
            1 - is_a_share,
            A_ub=np.hstack([gains, -np.tile(np.eye(len(x)), (2, 1))]),
            b_ub=np.zeros(len(gains)),
            A_eq=[is_a_share],
            b_eq=[1],
        )
        return float(least.fun) if least.success else np.inf

    def minimiser(self, room: float) -> Callable[[np.ndarray], np.ndarray]:
        """What leads from a point to one with no more than this room, as nearly as it can."""

        def descend(start: np.ndarray) -> np.ndarray:
            first = self.at(start)
            if not self.grid.room(start, first.gradient) > room:
                return start

            def merit(x: np.ndarray) -> tuple[float, np.ndarray]:
                trial = self.at(x)
                if np.isfinite(trial.merit) and np.isfinite(trial.gradient).all():
                    return trial.merit - first.merit, trial.gradient
                return 1.0, np.zeros(len(x))  # worse than the start, so the step is shortened

            def stop_if_done(x: np.ndarray) -> None:
                trial = self.at(x)
                self.descent.tell(trial.values[0])
                if self.grid.room(x, trial.gradient) <= room:
                    raise StopIteration

            found = optimize.minimize(
                merit,
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=optimize.Bounds(0, self.grid.top),
                callback=stop_if_done,
                options={"maxiter": _ITERATIONS, "maxcor": _MEMORY, "ftol": 1e-15, "gtol": 0},
            )
            return np.asarray(found.x)

        return descend


def _onto_simplex(x: np.ndarray) -> np.ndarray:
    """The nearest weights that are at least 0 and add up to 1."""
    falling = np.sort(x)[::-1]
    levels = (np.cumsum(falling) - 1) / np.arange(1, len(x) + 1)
    return np.asarray(np.maximum(x - levels[falling > levels][-1], 0))


def _spread_over(weights: Sequence[np.ndarray], pieces: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The weights for these pieces, which may be more than before. A new search has none."""
    if not weights:
        return [np.zeros(len(x)) for x in pieces]
    spread = []
    for old, new in zip(weights, pieces, strict=True):
        places = np.linspace(0, len(old), len(new) + 1)
        spread.append(np.diff(np.interp(places, np.arange(len(old) + 1), np.r_[0, old.cumsum()])))
    return spread

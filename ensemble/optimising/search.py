"""The best plan from several starts, on grids that are refined until the objective settles."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ensemble.optimising.choices import Choices, Coordinates, Effects, Goal, Schedule
from ensemble.optimising.descent import Candidate, Descent
from ensemble.optimising.journal import Journal

COARSEST = 16  # intervals
_APART = 0.03  # of their ranges: plans that differ by less, on average, are the same
_TIE = 10  # tolerances, within which two optima are as good
_SWINGS = 4  # intervals of a control that is drawn at random
# The solver's error may be these many tolerances: in choosing among starts, and in the end.
_ROUGHLY, _CLOSELY = 10, 0.1


class PlanSolver(Protocol):
    """What gives the effects of a plan."""

    @property
    def finest(self) -> int:
        """The most intervals that it can afford."""

    def __call__(self, plan: Schedule) -> Effects:
        """The plan's effects, which are NaN if it cannot be solved."""

    def sharpen(self, plan: Schedule, allowed: np.ndarray) -> bool:
        """Make its error in each goal no more than `allowed`, and say whether that changed it."""


class Effort(NamedTuple):
    """How hard to search."""

    starts: int
    tolerance: float
    seed: int
    settled: float  # the share of the objective's size that finer grids may still gain
    intervals: int | None = None  # or else as many as it takes


class Outcome(NamedTuple):
    """What a search found."""

    best: Candidate
    descent: Descent  # which can go on from there
    rivals: list[Candidate]  # other optima, which are worse, the best first
    has_twin: bool  # whether a clearly different plan is as good
    starts: int
    lost: int  # starts that reached no optimum
    is_settled: bool
    left: float  # what finer grids would gain, as a share of the objective's size; or NaN


def search(
    solver: PlanSolver,
    choices: Choices,
    goals: Sequence[Goal],
    effort: Effort,
    *,
    journal: Journal,
    tell: Callable[[str], None],
) -> Outcome:
    """The best plan that can be found. If none has a value or is feasible, `best` shows that."""
    intervals = (effort.intervals or COARSEST) if choices.over_time else 1
    starts = list(_starts(Coordinates(choices, intervals), effort))
    descent = _descent(solver, choices, goals, starts, effort=effort, journal=journal)

    def descend(candidate: Candidate, stage: str, error: float) -> Candidate:
        descent.tell = lambda value: tell(f"{stage}: {goals[0].output} is {value:.7g}")
        while True:
            candidate = descent.run(candidate, intervals)
            allowed = error * effort.tolerance * descent.sizes(candidate.values)
            if not np.isfinite(allowed).all() or not solver.sharpen(candidate.plan, allowed):
                return candidate

    ends = [
        descend(Candidate(plan, np.zeros(len(goals))), f"Searching from start {k}", _ROUGHLY)
        for k, plan in enumerate(starts, 1)
    ]
    lost = sum(not descent.is_optimal(end) for end in ends)
    candidates, has_twin = _distinct(descent, ends)
    changes = [np.inf, np.inf]
    refines = choices.over_time and not effort.intervals and np.isfinite(candidates[0].miss)
    while refines and intervals < solver.finest and _still_to_gain(changes) > effort.settled:
        before, intervals = candidates[0], 2 * intervals
        stage = f"Refining the plan: {intervals} intervals"
        candidates, _ = _distinct(descent, [descend(x, stage, _CLOSELY) for x in candidates])
        changes.append(_change(descent, before, candidates[0]))
    if not refines:
        candidates[0] = descend(candidates[0], "Finishing the plan", _CLOSELY)
    best, *rivals = candidates
    left = _still_to_gain(changes) if refines else np.nan
    return Outcome(
        best,
        descent,
        rivals,
        has_twin,
        starts=len(starts),
        lost=lost,
        is_settled=not left > effort.settled,
        left=left,
    )


def _starts(grid: Coordinates, effort: Effort) -> Iterator[Schedule]:
    """The middle of the ranges, the baseline, and then plans that are spread over the ranges."""
    choices = grid.choices
    first = [grid.top / 2, grid.of(choices.unplanned())]
    if choices.over_time:
        first += [grid.top, 0 * grid.top]
    distinct = list({x.tobytes(): x for x in first}.values())[: effort.starts]
    yield from map(grid.plan, distinct)

    random, count = np.random.default_rng(effort.seed), effort.starts - len(distinct)
    rough = Coordinates(choices, _SWINGS)
    # A Latin hypercube: each value is once in each of `count` slices of its range.
    slices = random.permuted(np.tile(np.arange(count), (len(rough.top), 1)), axis=1).T
    for row in slices:
        shares = (row + random.uniform(size=len(row))) / count
        yield rough.plan(shares * rough.top).on(grid.intervals)


def _descent(
    solver: PlanSolver,
    choices: Choices,
    goals: Sequence[Goal],
    starts: list[Schedule],
    *,
    effort: Effort,
    journal: Journal,
) -> Descent:
    """The optimiser, with the size of each goal as the starts and the ends of the ranges show."""
    grid = Coordinates(choices, starts[0].intervals)
    plans = [*starts, grid.plan(0 * grid.top), grid.plan(grid.top)]
    solver.sharpen(plans[0], np.full(len(goals), np.inf))  # until it has a value at all
    values = np.array([solver(plan).values for plan in plans])
    values = values[np.isfinite(values).all(1)]
    spreads = np.ptp(values, axis=0) if len(values) else np.zeros(len(goals))
    descent = Descent(
        solver, choices, goals, spreads=spreads, tolerance=effort.tolerance, journal=journal
    )
    if len(values):
        for plan in starts:
            solver.sharpen(plan, _ROUGHLY * effort.tolerance * descent.sizes(values[0]))
    return descent


def _distinct(descent: Descent, candidates: list[Candidate]) -> tuple[list[Candidate], bool]:
    """The best, and then each other optimum once; and whether another plan ties with the best."""

    def rank(candidate: Candidate) -> tuple[float, float]:
        if descent.is_feasible(candidate):
            return 0, descent.goals[0].sign * candidate.values[0]
        return 1, candidate.miss

    best, *others = sorted(candidates, key=rank)
    grid = Coordinates(descent.choices, best.plan.intervals)
    tie = _TIE * descent.tolerance * descent.sizes(best.values)[0]
    kept, has_twin = [best], False
    for candidate in filter(descent.is_optimal, others):
        x = grid.of(candidate.plan)
        if min(np.linalg.norm(x - grid.of(other.plan)) for other in kept) < _APART:
            continue
        if abs(candidate.values[0] - kept[-1].values[0]) > tie:
            kept.append(candidate)
        elif len(kept) == 1:
            has_twin = True
    return kept, has_twin


def _change(descent: Descent, before: Candidate, after: Candidate) -> float:
    """How much a refinement did: to the objective, or to the miss if there is no feasible plan."""
    if descent.is_feasible(before) and descent.is_feasible(after):
        return float(abs(after.values[0] - before.values[0]) / descent.sizes(after.values)[0])
    # A miss that hardly shrinks will not vanish on any grid.
    return 0.0 if after.miss > 0.9 * before.miss else np.inf


def _still_to_gain(changes: Sequence[float]) -> float:
    """What all further refinements would add up to, as each does a quarter of the one before.

    A control's corner may fall so that one refinement gains little, so the last two are heard.
    """
    return max(changes[-1], changes[-2] / 4) / 3

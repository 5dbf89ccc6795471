"""A search for the best plan, and a strict solve of its answer by other code."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ensemble import status
from ensemble.model.outputs.peak import Maximum
from ensemble.optimising.choices import Choices, Coordinates, Schedule
from ensemble.optimising.descent import KEPT, Candidate
from ensemble.optimising.journal import Journal
from ensemble.optimising.search import Effort, Outcome, search
from ensemble.queries.planning.by_adjoint import PEAK_LEEWAY, ByAdjoint, Unsuited
from ensemble.queries.planning.by_engine import ByEngine, PlannedModels
from ensemble.queries.planning.problem import Cases, NoPlan, PlanningTask

_FEW_NUMBERS = 16  # up to which a derivative for each is as quick as the adjoint
_STARTS_OVER_TIME, _STARTS_OF_NUMBERS = 5, 8
_CORRECTIONS = 4  # of the constraints, by what the strict solve adds to them
_AGREES = 3  # tolerances, by which the search's own solve may differ from the strict one
# The slopes are checked by a difference over this share of the ranges, to this share of themselves.
_STEP, _OF_SLOPE = 1e-3, 0.01


class Confirmed(NamedTuple):
    """What a search found, and what the strict solve made of it."""

    outcome: Outcome
    solver: ByAdjoint | ByEngine
    values: np.ndarray  # of each goal
    unplanned: np.ndarray  # the same, with every choice at its baseline
    difference: float  # between the two solves, as a share of a goal's size
    doubt: str  # what the strict solve did not bear out, if anything

    @property
    def plan(self) -> Schedule:
        """The best plan."""
        return self.outcome.best.plan


class Planner:
    """Finds plans for one task, by the adjoint for as long as that is borne out."""

    def __init__(
        self, task: PlanningTask, seed: int, journal: Journal, tell: Callable[[str], None]
    ) -> None:
        self.task, self.journal, self.tell = task, journal, tell
        self.models = PlannedModels(task)
        starts = _STARTS_OVER_TIME if task.choices.controls else _STARTS_OF_NUMBERS
        keys = task.keys
        has_a_peak = any(isinstance(output, Maximum) for output in task.outputs)
        self.effort = Effort(
            starts=keys.starts or starts,
            tolerance=keys.tolerance,
            seed=seed,
            settled=keys.tolerance * (PEAK_LEEWAY if has_a_peak else 1),
            intervals=keys.intervals,
        )
        self.why_no_adjoint = ""

    def best(self, choices: Choices, cases: Cases) -> Confirmed:
        """The best plan among these choices, for the mean of these draws."""
        wants_adjoint = choices.controls or len(choices.numbers) > _FEW_NUMBERS
        if wants_adjoint and not self.why_no_adjoint:
            try:
                confirmed = self._searched(ByAdjoint(self.task, cases), choices)
                if not confirmed.doubt:
                    return confirmed
                self.why_no_adjoint = confirmed.doubt
            except Unsuited as why:
                self.why_no_adjoint = str(why)
            self.tell(f"Going on without the adjoint, since {self.why_no_adjoint}")
        return self._searched(ByEngine(self.models, cases), choices)

    def _searched(self, solver: ByAdjoint | ByEngine, choices: Choices) -> Confirmed:
        goals = self.task.goals
        outcome = search(solver, choices, goals, self.effort, journal=self.journal, tell=self.tell)
        descent, best = outcome.descent, outcome.best
        if not np.isfinite(best.values).all():
            raise self._no_value(solver, best.plan)
        self.tell("Solving the plan again, more strictly")
        for corrections in range(_CORRECTIONS + 1):
            confirmed = self._strictly(solver, outcome._replace(best=best))
            misses = descent.misses(confirmed.values)
            slack = (
                np.array([2 * KEPT * (x.relation == "==") for x in goals[1:]]) * descent.tolerance
            )
            is_final = confirmed.doubt or not descent.is_feasible(best) or (misses <= slack).all()
            if is_final or corrections == _CORRECTIONS:
                break
            descent.errors[1:] = (confirmed.values - best.values)[1:]
            best = descent.run(best, best.plan.intervals)
        return confirmed

    def _no_value(self, solver: ByAdjoint | ByEngine, plan: Schedule) -> Exception:
        if isinstance(solver, ByAdjoint):
            return Unsuited("it finds no value")
        code = self.models.solved([plan], solver.cases, self.models.tight).code.max((0, 1))
        why = status.reason(int(code.max())) or "it has no derivative"
        return NoPlan(
            f"No plan that was tried gives {self.task.goals[code.argmax()].output} a value: {why}."
        )

    def _strictly(self, solver: ByAdjoint | ByEngine, outcome: Outcome) -> Confirmed:
        """The plan, no plan, and two plans a little way off, which show the slopes."""
        task, descent, best = self.task, outcome.descent, outcome.best
        grid = Coordinates(descent.choices, best.plan.intervals)
        x = grid.of(best.plan)
        # Towards another plan, and so within the bounds.
        way = grid.top * (0.5 + 0.4 * np.sin(np.linspace(1, 8, len(x)))) - x
        nearby = [grid.plan(x + k * _STEP * way) for k in (1, 2)]
        plans = [best.plan, task.choices.unplanned(best.plan.intervals), *nearby]
        strict = task.request.solver.stricter()
        if solver.cases.size > 1:  # short steps in plain code would take longer than the search
            strict = replace(strict, strict=False, engine=task.request.solver.engine)
        values, unplanned, near, far = self.models.solved(plans, solver.cases, strict).value.mean(1)

        sizes = descent.sizes(best.values)
        is_peak = np.array([isinstance(output, Maximum) for output in task.outputs])
        differences = np.abs(values - best.values) / sizes
        allowed = _AGREES * descent.tolerance * np.where(is_peak, PEAK_LEEWAY, 1)
        doubt = ""
        if not (differences <= allowed).all():
            k = int(np.argmin(differences <= allowed))
            doubt = (
                f"a stricter solve gives {task.goals[k].output} as {values[k]:.7g}, and not "
                f"{best.values[k]:.7g}"
            )
        elif isinstance(solver, ByAdjoint):
            rises = (4 * near - far - 3 * values) / (2 * _STEP)
            for k in np.flatnonzero(
                ~is_peak
            ).tolist():  # a peak that is held level has no one slope
                ours = _slope_along(solver, best, grid, way, goal=k)
                if not abs(ours - rises[k]) <= _OF_SLOPE * max(abs(ours), 0.1 * sizes[k]):
                    doubt = f"a stricter solve gives {task.goals[k].output} another slope"
        return Confirmed(outcome, solver, values, unplanned, float(differences.max()), doubt)


def _slope_along(
    solver: ByAdjoint, best: Candidate, grid: Coordinates, way: np.ndarray, goal: int
) -> float:
    effects = solver(best.plan)
    weights = [np.full(len(x), float(k == goal)) for k, x in enumerate(effects.pieces)]
    return float(grid.gradient(effects.slope(weights)) @ way)

"""A task's best plans, with the tables that say what they do and how far to trust them."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from ensemble.model.outputs.readings import Course
from ensemble.optimising.choices import Schedule
from ensemble.optimising.journal import Journal
from ensemble.queries.planning import held_out, indices, verdict
from ensemble.queries.planning.confirmed import Confirmed, Planner
from ensemble.queries.planning.held_out import Halves
from ensemble.queries.planning.plan_table import table_of
from ensemble.queries.planning.problem import AT_BASELINE, NoPlan, PlanningTask
from ensemble.queries.planning.verdict import Check
from ensemble.queries.solving import entrance
from ensemble.queries.solving.request import Request

_POINTS = 201  # of the states' course


class BestPlans:
    """The plan of each strategy. `tables` has all that the search itself gives."""

    def __init__(
        self,
        task: PlanningTask,
        halves: Halves | None,
        *,
        seed: int,
        journal: Journal,
        tell: Callable[[str], None],
    ) -> None:
        """With `halves`, each plan is for the mean over draws."""
        self.task, self._planner = task, Planner(task, seed, journal, tell)
        cases = AT_BASELINE
        if halves:
            cases, codes = held_out.usable(self._planner.models, halves)
            halves = halves._replace(codes=codes)
        *partial, (whole, choices) = task.strategies().items()
        self._best = self._planner.best(choices, cases)
        if why := verdict.infeasibility(self._best):
            raise NoPlan(why)
        self._checks = list(verdict.checks(self._best))
        self.tables = {"optimum": self._rows(self._best.plan), "optimum_goals": self._goals()}

        each = {}
        for name, choices in partial:
            self._planner.tell = lambda text, name=name: tell(f"With {name} alone: {text}")  # type: ignore[misc]
            each[name] = self._planner.best(choices, cases)
        each[whole] = self._best
        self.plans = {name: confirmed.plan for name, confirmed in each.items()}
        if partial:
            self.tables |= self._strategies(each)
        if halves:
            self._planner.tell = lambda text: tell(f"At the baseline, to compare: {text}")
            self._judge(halves)
        if why := self._planner.why_no_adjoint:
            finding = (
                f"The adjoint was not used, since {why}. So each value of the plan cost a "
                "derivative of its own, and the grid stays coarse."
            )
            self._checks.append(Check("gradient", False, finding))
        rows = [(x.check, "yes" if x.passed else "no", x.finding) for x in self._checks]
        self.tables["optimum_checks"] = pd.DataFrame(rows, columns=list(Check._fields))

    def _rows(self, plan: Schedule) -> pd.DataFrame:
        return table_of(self.task.choices, plan)

    def _goals(self) -> pd.DataFrame:
        """`price` is what the objective gains for each unit that a limit rises by."""
        best, goals = self._best, self.task.goals
        weights = best.outcome.best.weights
        prices = [
            -goals[0].sign * goal.sign * w.sum() + 0 for goal, w in zip(goals, weights, strict=True)
        ]
        return pd.DataFrame(
            {
                "output": [goal.output for goal in goals],
                "goal": [goal.relation for goal in goals],
                "limit": [np.nan, *(goal.limit for goal in goals[1:])],
                "value": best.values,
                "without": best.unplanned,
                "price": [np.nan, *prices[1:]],
            }
        )

    def _strategies(self, each: Mapping[str, Confirmed]) -> dict[str, pd.DataFrame]:
        """Each mix's objective and plan. What is in doubt about one joins the checks."""
        rows = []
        for name, confirmed in each.items():
            doubts = [verdict.infeasibility(confirmed)]
            if not doubts[0]:
                doubts = [x.finding for x in verdict.checks(confirmed) if not x.passed]
            if confirmed is not self._best:
                self._checks += [
                    Check("strategies", False, f"With {name} alone: {x}") for x in doubts
                ]
            rows.append((name, confirmed.values[0], " ".join(doubts)))
        plans = [self._rows(x.plan).assign(strategy=name) for name, x in each.items()]
        return {
            "optimum_strategies": pd.DataFrame(rows, columns=["strategy", "value", "note"]),
            "optimum_plans": pd.concat(plans, ignore_index=True)[
                ["strategy", *plans[0].columns[:-1]]
            ],
        }

    def _judge(self, halves: Halves) -> None:
        at_baseline = self._planner.best(self.task.choices, AT_BASELINE)
        rival = None if verdict.infeasibility(at_baseline) else at_baseline.plan
        rows = held_out.table(self._planner.models, halves, self._best.plan, rival)
        self.tables["optimum_draws"] = rows
        self._checks += held_out.checks(rows, self.task.goals)

    def indices(self, names: Sequence[str], tell: Callable[[str], None]) -> pd.DataFrame:
        """The optimum's local indices to these parameters."""
        return indices.table(self.task.model, self._best, names, tell)

    def course(self) -> pd.DataFrame:
        """Each state over time at the baseline, with the plan and without. An array is its sum."""
        task, plan = self.task, self._best.plan
        system = task.model.system
        times = np.linspace(0, task.choices.end, _POINTS)
        plans = [plan, task.choices.unplanned(plan.intervals)]
        model, columns = self._planner.models.inputs(plans, AT_BASELINE)
        wanted = {"states": Course(system.observed(system.states), times)}
        request = Request(solver=task.request.solver, named=wanted)
        planned, unplanned = entrance.read(model, request, columns, len(plans))["states"]
        return pd.DataFrame(
            {
                "state": np.repeat(system.states, len(times)),
                "time": np.tile(times, len(system.states)),
                "value": planned.T.ravel(),
                "without": unplanned.T.ravel(),
            }
        )

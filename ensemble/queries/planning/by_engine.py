"""A plan's effects by the engine that solves everything else. Each free value costs a derivative.

It serves any model and any output, and it is what checks the adjoint's answer.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ensemble.arrays import Columns
from ensemble.model.model import Model
from ensemble.model.outputs import parse_outputs
from ensemble.model.outputs.solution import Solution
from ensemble.optimising.choices import Effects, Schedule
from ensemble.queries.planning import in_force
from ensemble.queries.planning.problem import Cases, PlanningTask
from ensemble.queries.solving import entrance
from ensemble.queries.solving.request import Request, Solver

_RTOL = 1e-9  # or less: a search must be able to tell a gain from the solver's noise


class PlannedModels:
    """A task's model for each grid, and solves of several plans at once."""

    def __init__(self, task: PlanningTask) -> None:
        self.task = task
        self.on = functools.cache(functools.partial(in_force.with_plan_as_inputs, task))
        solver = task.request.solver
        self.tight = replace(solver, rtol=min(solver.rtol, _RTOL))

    def inputs(self, plans: Sequence[Schedule], cases: Cases) -> tuple[Model, Columns]:
        """The model, and the columns for every draw under one plan after another."""
        model, of_controls = self.on(plans[0].intervals)
        names = [*(choice.name for choice in self.task.choices.numbers), *of_controls]
        values = np.array([np.r_[plan.numbers, plan.controls.ravel()] for plan in plans])
        columns = {name: np.tile(x, len(plans)) for name, x in cases.columns.items()}
        return model, columns | dict(zip(names, values.repeat(cases.size, 0).T, strict=True))

    def solved(self, plans: Sequence[Schedule], cases: Cases, solver: Solver) -> Solution:
        """Each goal under each plan, as [plan, draw, goal]. The plans share a grid."""
        model, columns = self.inputs(plans, cases)
        request = replace(self.task.request, solver=solver)
        solution = entrance.solve(model, request, columns, len(plans) * cases.size)
        goals = [request.outputs.index(output) for output in self.task.outputs]
        value, code = (x[:, goals].reshape(len(plans), cases.size, -1) for x in solution[:2])
        return Solution(value=value, code=code)


class ByEngine:
    """The effects of plans on the mean of some draws."""

    finest = 64  # intervals

    def __init__(self, models: PlannedModels, cases: Cases) -> None:
        self.models, self.cases = models, cases
        task = models.task
        request = replace(task.request, solver=models.tight)
        self._pieces = [[output] for output in task.outputs]
        # A control can hold a peak level for a while, and the time of the maximum then flits about.
        if task.choices.controls and cases.size == 1:
            for pieces, is_low_peak in zip(self._pieces, task.low_peaks, strict=True):
                if is_low_peak and not pieces[0].transforms:
                    pieces += parse_outputs(f"{pieces[0].subject}@series", task.model.system)
        outputs = dict.fromkeys(output for pieces in self._pieces for output in pieces)
        self._request: Request = replace(request, outputs=tuple(outputs))
        self._solving: dict[int, entrance.Solving] = {}

    def over(self, cases: Cases) -> "ByEngine":
        """The same, for other draws."""
        return ByEngine(self.models, cases)

    def sharpen(self, plan: Schedule, allowed: np.ndarray) -> bool:
        """The engine chooses its own steps."""
        return False

    def __call__(self, plan: Schedule) -> Effects:
        """The plan's effects, which are NaN if any draw has no value."""
        model, columns = self.models.inputs([plan], self.cases)
        wrt = [name for name in columns if name not in self.cases.columns]
        if plan.intervals not in self._solving:
            self._solving[plan.intervals] = entrance.Solving(
                model, self._request, "the first kernel"
            )
        solution = self._solving[plan.intervals].outputs(columns, self.cases.size, wrt)
        assert solution.gradient is not None
        value, gradient = solution.value.mean(0), solution.gradient.mean(0)
        texts = [column.output for column in self._request.columns]
        rows = [np.isin(texts, [output.text for output in pieces]) for pieces in self._pieces]

        def slope(weights: Sequence[np.ndarray]) -> Schedule:
            total = sum(w @ gradient[chosen] for w, chosen in zip(weights, rows, strict=True))
            numbers, controls = np.split(np.asarray(total), [len(plan.numbers)])
            return Schedule(numbers, controls.reshape(plan.controls.shape))

        return Effects([value[chosen] for chosen in rows], slope)

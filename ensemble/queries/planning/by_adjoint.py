"""A plan's effects on a fixed mesh, with the gradient to all of its values by one sweep back."""

import copy
import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ensemble.dynamics.adjoint.kernel import AdjointKernel, Mesh
from ensemble.dynamics.adjoint.legs import Supplied
from ensemble.dynamics.timetable import is_plain
from ensemble.engine import devices
from ensemble.engine.kernel import Arrays, OnlyTry
from ensemble.engine.runner import Optimising, Runner
from ensemble.expressions.nodes import Cumulative, EffectiveNumber, Name, Node
from ensemble.model.equations import switches
from ensemble.model.equations.hidden_states import with_hidden
from ensemble.model.outputs.at_time import AtTime
from ensemble.model.outputs.mean import Mean
from ensemble.model.outputs.output import Output
from ensemble.model.outputs.peak import Maximum
from ensemble.model.outputs.readings import Course
from ensemble.model.values import inputs
from ensemble.optimising.choices import Effects, Schedule
from ensemble.queries.planning import in_force
from ensemble.queries.planning.problem import Cases, PlanningTask
from ensemble.queries.solving import entrance
from ensemble.queries.solving.request import Request

_FEWEST_STEPS, _MOST_STEPS = 32, 2**15
_CAPACITIES = 1100, 4200, 16_500, 66_000  # of the kernels, in steps; each leaves room for outputs
_LONGEST_TAPE = 2**26  # numbers, for one draw
# A peak is only seen at the mesh's points, so it is found less closely than a value at a time.
PEAK_LEEWAY = 30


class Unsuited(Exception):
    """The adjoint cannot serve this problem. Its text says why."""


class _Grid(NamedTuple):
    """A mesh for plans of some number of intervals."""

    kernel: AdjointKernel
    times: np.ndarray  # of its points, padded
    steps: int
    knot: np.ndarray  # for each point, the knot before it
    share: np.ndarray  # and how far it is from there to the next
    read: list[slice]  # the steps whose ends each goal looks at


class ByAdjoint:
    """The effects of plans on the mean of some draws."""

    finest = 512  # intervals

    def __init__(self, task: PlanningTask, cases: Cases) -> None:
        """It raises `Unsuited` for a model or an output that it cannot follow."""
        self.task, self.steps = task, _FEWEST_STEPS
        strata = task.model.system.strata
        supplied = {name: Supplied(Name("t"), name, strata.dims(name)) for name in task.varying}
        self._model = in_force.redefined(
            in_force.in_force(task, task.choices.unplanned()), supplied
        )
        self._numbers = [choice.name for choice in task.choices.numbers]
        self._runner = Runner(devices.find(task.request.solver.device), _optimising(task), True)
        self._take(cases)

    def over(self, cases: Cases) -> "ByAdjoint":
        """The same mesh, for other draws."""
        other = copy.copy(self)
        other._take(cases)
        return other

    def _take(self, cases: Cases) -> None:
        task, model = self.task, self._model
        self.cases = cases
        self._start = _start(task, cases)
        system, self._rows = model.rows(self._columns(task.choices.unplanned()), cases.size)
        self._data = inputs.data(model, system)
        wanted = [_followed(task, k) for k in range(len(task.goals))]
        self._is_peak = [isinstance(output, Maximum) for output in task.outputs]
        # Each distinct one once, the peaks last.
        listed = sorted(dict.fromkeys(zip(self._is_peak, wanted, strict=True)), key=lambda x: x[0])
        self._observed = [listed.index(x) for x in zip(self._is_peak, wanted, strict=True)]
        system, observed = with_hidden(system, [node for _, node in listed])
        if system.delays:
            raise Unsuited("the model has a delay or a window")
        if not all(map(is_plain, system.events)):
            raise Unsuited("an event has a delay or a priority")
        if switches.equalities_in_triggers(system):
            raise Unsuited("an event's trigger has == or !=")
        if switches.hidden(system, system.rates):
            raise Unsuited("its Python function may jump")
        self._kernel = AdjointKernel(
            system=system.with_constants(),
            observed=observed,
            peaks=sum(is_peak for is_peak, _ in listed),
            capacity=0,
            handed=self._start.shape[1],
            to_inputs=bool(self._numbers),
            one_draw=cases.size == 1,
        )
        # A control that no goal depends on is not in the kernel.
        names = [node.name for _, node in system.definitions if isinstance(node, Supplied)]
        listed_controls = [control.name for control in task.choices.controls]
        self._used = [listed_controls.index(x) for x in task.model.system.elements(names)]
        self._grid = functools.cache(self._make_grid)

    def _columns(self, plan: Schedule) -> dict[str, np.ndarray]:
        chosen = zip(self._numbers, plan.numbers, strict=True)
        return self.cases.columns | {name: np.full(self.cases.size, x) for name, x in chosen}

    def _make_grid(self, intervals: int, least_steps: int) -> _Grid:
        task, end = self.task, self.task.choices.end
        steps = intervals * math.ceil(least_steps / intervals)
        ends = [task.request.until if x.needs_span else x.time for x in task.outputs]
        points = np.r_[0, np.union1d(np.linspace(0, end, steps + 1), np.array(ends, float))]
        capacity = next((size for size in _CAPACITIES if size >= len(points)), len(points))
        kernel = replace(self._kernel, capacity=capacity)
        if kernel.workload.footprint > _LONGEST_TAPE:
            raise Unsuited("a record of its run would not fit in memory")
        times = np.pad(points, (0, capacity + 1 - len(points)), "edge")
        knot = np.minimum((times * (intervals / end)).astype(int), intervals - 1)
        last = np.searchsorted(points[1:], np.array(ends, float)).tolist()
        read = [slice(0 if peak else k, k + 1) for peak, k in zip(self._is_peak, last, strict=True)]
        share = (times * (intervals / end) - knot)[:, None]
        return _Grid(kernel, times, len(points) - 1, knot=knot, share=share, read=read)

    def sharpen(self, plan: Schedule, allowed: np.ndarray) -> bool:
        """Halve the steps until halving them changes no goal by more than `allowed`."""
        allowed = np.where(self._is_peak, PEAK_LEEWAY * allowed, allowed)
        first = steps = plan.intervals * math.ceil(self.steps / plan.intervals)
        coarse = self._values_with_slopes(plan, steps)
        while not (
            np.abs((fine := self._values_with_slopes(plan, 2 * steps)) - coarse) <= allowed
        ).all():
            coarse, steps = fine, 2 * steps
            if steps > _MOST_STEPS:
                raise Unsuited(f"{_MOST_STEPS:,} even steps do not follow it, as when it is stiff")
        if steps > first:
            self.steps = steps
        return steps > first

    def _values_with_slopes(self, plan: Schedule, steps: int) -> np.ndarray:
        """Each goal, or NaN if there is no gradient. These first calls are the code's trial too."""
        grid = self._grid(plan.intervals, steps)
        weights = np.zeros((self.cases.size, grid.kernel.capacity, len(grid.kernel.observed)))
        for column, read in zip(self._observed, grid.read, strict=True):
            weights[:, read, column] = 1
        results = self._run(grid, plan, weights)
        has_slopes = all(np.isfinite(x).all() for key, x in results.items() if key != "value")
        values = [x.max(1).mean() for x in self._goals(grid, results)]
        return np.array(values) if has_slopes else np.full(len(values), np.nan)

    def _run(self, grid: _Grid, plan: Schedule, weights: np.ndarray | None) -> Arrays:
        """The kernel's results. It sweeps back if it has weights, as [draw, step, observed]."""
        kernel, rows, count = grid.kernel, self._rows, self.cases.size
        if self._numbers:
            rows = self._model.rows(self._columns(plan), count)[1]
        at_knots = plan.controls[:, self._used]
        before = at_knots[grid.knot]
        controls = before + grid.share * (at_knots[grid.knot + 1] - before)
        mesh = Mesh(
            grid.times, controls, np.int64(grid.steps), np.bool_(weights is not None), self._data
        )
        width = kernel.capacity * len(kernel.observed)
        flat = np.zeros((count, width)) if weights is None else weights.reshape(count, width)
        shapes: dict[str, tuple[int, ...]] = {"value": (width,), "to_controls": (controls.size,)}
        if kernel.to_inputs:
            shapes["to_inputs"] = (rows.shape[1],)
        return self._runner.attempt(
            [OnlyTry(kernel, mesh)], np.hstack([rows, self._start, flat]), shapes
        )

    @np.errstate(all="ignore")
    def _goals(self, grid: _Grid, results: Arrays) -> list[np.ndarray]:
        """Each goal as [draw, step], at the steps that it looks at."""
        seen = results["value"].reshape(self.cases.size, grid.kernel.capacity, -1)
        goals = []
        for output, column, read in zip(self.task.outputs, self._observed, grid.read, strict=True):
            values = seen[:, read, column] / self._span(output)
            goals.append(np.log(values) if output.logged else values)
        return goals

    def _span(self, output: Output) -> float:
        """What the followed quantity is divided by."""
        return (self.task.request.until or 1) if isinstance(output, Mean) else 1

    def __call__(self, plan: Schedule) -> Effects:
        """The plan's effects, which are NaN if any draw has no value."""
        task, count = self.task, self.cases.size
        grid = self._grid(plan.intervals, self.steps)
        shape = count, grid.kernel.capacity, len(grid.kernel.observed)
        # The weight of a lone, plain goal is known beforehand, so one call gives its slope too.
        is_lone = len(task.goals) == 1 and not self._is_peak[0] and not task.outputs[0].logged
        ahead = None
        if is_lone:
            ahead = np.zeros(shape)
            ahead[:, grid.read[0]] = 1 / (count * self._span(task.outputs[0]))
        results = self._run(grid, plan, ahead)
        goals = self._goals(grid, results)
        # Over several draws, a peak is the mean of each draw's highest.
        in_pieces = [is_low and count == 1 for is_low in task.low_peaks]
        pieces = [
            x[0] if apart else x.max(1).mean(keepdims=True)
            for x, apart in zip(goals, in_pieces, strict=True)
        ]

        def slope(weights: Sequence[np.ndarray]) -> Schedule:
            if ahead is not None:
                return self._to_the_plan(grid, plan, results, factor=weights[0][0])
            on_seen = np.zeros(shape)
            for k, (values, weight) in enumerate(zip(goals, weights, strict=True)):
                if not in_pieces[k]:
                    is_highest = np.arange(values.shape[1]) == values.argmax(1)[:, None]
                    weight = np.where(is_highest, weight / count, 0)
                if task.outputs[k].logged:
                    weight = weight / np.exp(values)
                on_seen[:, grid.read[k], self._observed[k]] += weight / self._span(task.outputs[k])
            return self._to_the_plan(grid, plan, self._run(grid, plan, on_seen), factor=1)

        return Effects(pieces, slope)

    def _to_the_plan(self, grid: _Grid, plan: Schedule, results: Arrays, factor: float) -> Schedule:
        """The derivatives to the plan, from those to the mesh's points and the inputs."""
        at_points = results["to_controls"].sum(0).reshape(len(grid.times), -1)
        controls, knots = np.zeros(plan.controls.shape), plan.intervals + 1
        for control, slopes in zip(self._used, at_points.T, strict=True):
            onwards = slopes * grid.share[:, 0]
            controls[:, control] = np.bincount(grid.knot, slopes - onwards, knots)
            controls[:, control] += np.bincount(grid.knot + 1, onwards, knots)
        numbers = np.zeros(0)
        if self._numbers:
            to_inputs, given = results["to_inputs"][:, None], self._kernel.system.inputs
            by_draw = inputs.chained(
                self._model, to_inputs, self._columns(plan), self._numbers, given
            )
            numbers = by_draw.sum((0, 1))
        return Schedule(factor * numbers, factor * controls)


def _optimising(task: PlanningTask) -> Optimising:
    return "always" if task.request.solver.engine == "fast" else "never"


def _followed(task: PlanningTask, goal: int) -> Node:
    """What the kernel must observe for a goal."""
    output = task.outputs[goal]
    if not isinstance(output, AtTime | Maximum | Mean) or len(output.transforms) > 1:
        raise Unsuited(f"{output.text} is not a value at a time, a maximum or a mean")
    node = output.expression(task.model.system)
    if node == EffectiveNumber():
        raise Unsuited(f"{output.text} is a reproduction number")
    return Cumulative(node) if isinstance(output, Mean) else node


def _start(task: PlanningTask, cases: Cases) -> np.ndarray:
    """Where each draw begins, as [draw, row]. Without a [start], there are no rows."""
    system, choices = task.model.system, task.choices
    if not system.start:
        return np.zeros((cases.size, 0))
    model = replace(task.model, system=replace(system, events=(), with_lumps=()))
    request = Request(solver=task.request.solver, named={"y": Course(system.vector, np.zeros(1))})
    # The numbers at their lowest, at their highest, and in between.
    shares = np.repeat([0, 1, 0.382] if choices.numbers else [0], cases.size)
    columns = {name: np.resize(values, len(shares)) for name, values in cases.columns.items()}
    columns |= {x.name: x.low + shares * (x.high - x.low) for x in choices.numbers}
    starts = entrance.read(model, request, columns, len(shares))["y"]
    starts = starts.reshape(-1, cases.size, starts.shape[-1])
    if not np.allclose(starts, starts[0], rtol=1e-9, atol=0):
        raise Unsuited("a chosen number moves the [start], or there is no start")
    return np.asarray(starts[0])

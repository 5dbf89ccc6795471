"""Pontryagin's conditions for a task, checked against the plan that the search finds.

The formulas are integrated by SciPy, forwards and then backwards, so the check shares no code with
the search.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy
from scipy.integrate import solve_ivp, trapezoid
from sympy import Expr, Symbol

from ensemble.errors import InputError, RunError
from ensemble.expressions.nodes import Cumulative, Node, Number, Product
from ensemble.model.equations.hidden_states import with_hidden
from ensemble.model.model import Model
from ensemble.model.outputs.at_time import AtTime
from ensemble.model.outputs.mean import Mean
from ensemble.model.outputs.readings import Course
from ensemble.model.values import inputs
from ensemble.optimising.choices import Schedule
from ensemble.optimising.journal import Journal
from ensemble.queries import formula_checks
from ensemble.queries.planning import verdict
from ensemble.queries.planning.confirmed import Confirmed, Planner
from ensemble.queries.planning.problem import AT_BASELINE, NoPlan, PlanningTask
from ensemble.queries.solving import entrance
from ensemble.queries.solving.request import Request
from ensemble.symbolic import pontryagin
from ensemble.symbolic.abbreviations import Where, written_out
from ensemble.symbolic.pontryagin import Conditions, adjoint, multiplier
from ensemble.symbolic.translation import Equations, series_of, translate

_MOST_STATES = 60
_TIMES = 4097  # at which the conditions are compared with the plan
_STEP = 1e-3  # of each control's range, for the slope that the engine gives
# As shares of the objective's size: how far the formulas' slope may be from the engine's, and how
# much the formulas' controls may improve the Hamiltonian on the plan's, which lie on a grid.
_SLOPE, _GAIN = 1e-3, 5e-3


class Principle(NamedTuple):
    """The conditions, with what the numbers say of them."""

    conditions: Conditions
    minimises: bool
    end: float
    multipliers: dict[Symbol, tuple[str, float]]  # each with its constraint, and its value
    apart: float  # the mean distance of the plan from the formulas' controls, of their ranges
    caveats: list[str]


def principle(task: PlanningTask, seed: int, tell: Callable[[str], None]) -> Principle:
    """The conditions at the baseline. It raises a `RunError` unless the numbers bear them out."""
    model, wanted = _with_totals(task)
    planner = Planner(task, seed, Journal.unsaved(), tell)
    best = planner.best(task.choices, AT_BASELINE)
    if why := verdict.infeasibility(best):
        raise NoPlan(why)
    tell("Checking the formulas against the plan")
    start = _start(planner, best.plan, model)
    at = formula_checks.scope_at(model, start, trace=True, also=wanted)
    equations = _named_plainly(translate(model, at, wanted), model)

    goals, free = task.goals, task.choices.is_free[len(task.choices.numbers) :]
    weights = best.outcome.best.weights
    multipliers = {
        multiplier(k): (str(goal), goals[0].sign * goal.sign * float(weights[k].sum()))
        for k, goal in enumerate(goals)
        if k > 0
    }
    objective, *constrained = equations.others
    payoff = objective + sum(nu * x for nu, x in zip(multipliers, constrained, strict=True))
    controls = [x for x, is_free in zip(task.choices.controls, free, strict=True) if is_free]
    conditions = pontryagin.conditions(
        equations.rates,
        payoff,
        where=equations.derived | equations.definitions,
        bounds={Symbol(x.name): (_decimal(x.low), _decimal(x.high)) for x in controls},
        totals=list(equations.rates)[len(task.model.states) :],
    )
    constants = formula_checks.baseline(task.model)
    constants |= {nu: value for nu, (_, value) in multipliers.items()}
    numbers = zip(task.choices.numbers, best.plan.numbers, strict=True)
    constants |= {Symbol(choice.name): value for choice, value in numbers}
    along = _Along(task, conditions, best.plan, constants)
    begins = dict(zip(equations.rates, start, strict=True))
    apart = _compared(planner, best, along.solved([begins[x] for x in conditions.rates]))

    caveats = [x.finding for x in verdict.checks(best) if not x.passed]
    if equations.branched:
        caveats.append("Each switch on the states is on the side where it is at the start.")
    if task.choices.numbers:
        caveats.append("What is chosen as one number is held at its best value.")
    minimises = goals[0].relation == "minimise"
    return Principle(conditions, minimises, task.choices.end, multipliers, apart, caveats)


def _decimal(x: float) -> Expr:
    return sympy.Integer(x) if x == int(x) else sympy.Float(str(x))


def _with_totals(task: PlanningTask) -> tuple[Model, tuple[Node, ...]]:
    """The model with a state for each integral, and each goal as an expression at the end."""
    model, end = task.model, task.choices.end
    if not task.choices.controls:
        raise InputError("Pontryagin's conditions are for controls: choose one `over_time`.")
    if len(model.states) > _MOST_STATES:
        raise InputError(
            f"These formulas may have {_MOST_STATES} states, and this model has "
            f"{len(model.states):,}."
        )
    formula_checks.refuse_functions(model)
    wanted: list[Node] = []
    for output in task.outputs:
        is_at_the_end = isinstance(output, AtTime) and output.time == end
        is_mean = isinstance(output, Mean) and task.request.until == end
        if output.transforms or not (is_at_the_end or is_mean):
            raise InputError(
                f"With {output.text}, the adjoints jump, and there are no such formulas. They are "
                f"given where each goal is a mean, or a value at the last time, {end:g}."
            )
        node = output.expression(model.system)
        wanted.append(Product((Number(1 / end), Cumulative(node))) if is_mean else node)
    system, observed = with_hidden(model.system, wanted)
    if system.events or system.delays:
        what = "events" if system.events else "a delay or a window"
        raise InputError(f"Pontryagin's conditions are not written out for a model with {what}.")
    return replace(model, system=system), observed


def _start(planner: Planner, plan: Schedule, model: Model) -> np.ndarray:
    """The state at time 0 under the plan, in which each integral is 0."""
    planned, columns = planner.models.inputs([plan], AT_BASELINE)
    wanted = {"y": Course(planned.system.vector, np.zeros(1))}
    request = Request(solver=planner.models.tight, named=wanted)
    start = entrance.read(planned, request, columns, 1)["y"].ravel()
    return np.pad(start, (0, len(model.system.compartments) - len(start)))


def _named_plainly(equations: Equations, model: Model) -> Equations:
    """With each integral named as the definition that it is, or else as total(1) and so on."""
    totals = map(Symbol, model.system.elements(model.system.hidden))
    own = {x: name for name, x in equations.definitions.items() if x in equations.rates}
    names = {total: own.get(total, Symbol(f"total({k})")) for k, total in enumerate(totals, 1)}

    def renamed(lines: Where) -> Where:
        return {names.get(name, name): x.xreplace(names) for name, x in lines.items()}

    definitions = {name: x for name, x in renamed(equations.definitions).items() if name != x}
    others = [x.xreplace(names) for x in equations.others]
    return equations._replace(
        rates=renamed(equations.rates), definitions=definitions, others=others
    )


class _Solved(NamedTuple):
    """Each free control at `times`, as [control, time]."""

    times: np.ndarray
    planned: np.ndarray
    slopes: np.ndarray  # of the Hamiltonian
    by_formula: np.ndarray  # or NaN, where there is none


class _Along:
    """The formulas as functions of time, along a plan."""

    def __init__(
        self,
        task: PlanningTask,
        conditions: Conditions,
        plan: Schedule,
        constants: dict[Symbol, float],
    ) -> None:
        self.task, self.conditions, self.plan = task, conditions, plan
        model = task.model
        self._series = [name for name in series_of(model) if name in dict(model.system.definitions)]
        self._controls = [Symbol(control.name) for control in task.choices.controls]
        self._constants = {x: value for x, value in constants.items() if x not in self._controls}
        self._knots = np.linspace(0, task.choices.end, plan.intervals + 1)
        system, rows = model.rows({}, 1)
        self._p, _ = system.resolve(rows.T, np, inputs.data(model, system))
        self._system = system

    def _function(self, expressions: Sequence[Expr]) -> Callable[..., np.ndarray]:
        """Their values at a time, from the states and the adjoints."""
        system, states = self._system, list(self.conditions.rates)
        series = [system.strata.node(name) for name in self._series]
        arguments = [
            Symbol("t"),
            [*states, *map(adjoint, states)],
            [*self._controls, *map(Symbol, system.elements(self._series))],
            [x for x in self._constants if x not in self.conditions.where],
        ]
        constants = [self._constants[x] for x in arguments[-1]]
        in_full = written_out(sympy.Tuple(*expressions), self.conditions.where)
        # With `dummify`, none of the user's names reaches the code that is generated.
        worked_out = sympy.lambdify(arguments, list(in_full), "numpy", cse=True, dummify=True)

        def values(t: float, y: np.ndarray, adjoints: np.ndarray) -> np.ndarray:
            now = [np.interp(t, self._knots, control) for control in self.plan.controls.T]
            of_series = system.compute(series, np.array([t]), None, self._p)
            given = np.concatenate([now, *map(np.ravel, of_series)])
            return np.array(worked_out(t, np.r_[y, adjoints], given, constants), float)

        return values

    @np.errstate(all="ignore")
    def solved(self, start: Sequence[float]) -> _Solved:
        """The states forwards, the adjoints backwards, and what they make of each control."""
        conditions, end, nothing = self.conditions, self.task.choices.end, np.zeros(len(start))
        rates = self._function(list(conditions.rates.values()))
        y = self._integrated(lambda t, y: rates(t, y, nothing), (0, end), np.array(start))
        last = self._function(list(conditions.at_the_end.values()))(end, y(end), nothing)
        back = self._function(list(conditions.adjoints.values()))
        adjoints = self._integrated(lambda t, x: back(t, y(t), x), (end, 0), last)

        controls = conditions.controls.values()
        best = [sympy.nan if control.best is None else control.best for control in controls]
        of_controls = self._function([*(control.slope for control in controls), *best])
        times = np.linspace(0, end, _TIMES)
        values = np.array([of_controls(t, y(t), adjoints(t)) for t in times]).T
        free = [self._controls.index(control) for control in conditions.controls]
        planned = [np.interp(times, self._knots, self.plan.controls[:, k]) for k in free]
        return _Solved(times, np.array(planned), *np.split(values, 2))

    def _integrated(
        self, rates: Callable[..., np.ndarray], span: tuple[float, float], start: np.ndarray
    ) -> Callable[[float], np.ndarray]:
        solution = solve_ivp(
            rates,
            span,
            start,
            method="LSODA",
            dense_output=True,
            rtol=1e-9,
            atol=1e-12 * (np.abs(start).max() or 1),
            max_step=self._knots[1],
        )
        if not solution.success or not np.isfinite(solution.y).all():
            raise RunError("There are no formulas: those that were found could not be solved.")
        return solution.sol  # type: ignore[no-any-return]


def _compared(planner: Planner, best: Confirmed, solved: _Solved) -> float:
    """How far the plan is from the formulas' controls. A clear disagreement is a `RunError`."""
    task, plan = planner.task, best.plan
    sign, size = task.goals[0].sign, best.outcome.descent.sizes(best.values)[0]
    free = np.flatnonzero(task.choices.is_free[len(task.choices.numbers) :])
    low, high = np.array([task.choices.controls[k][1:3] for k in free]).T[:, :, None]

    # The adjoints must give the engine's slope towards another plan, in each control.
    knots = np.linspace(0, task.choices.end, plan.intervals + 1)
    ways = low + (high - low) * (0.5 + 0.4 * np.sin(np.linspace(1, 8, len(knots))))
    ways -= plan.controls.T[free]
    weights = [
        sign * x.sign * w.sum() for x, w in zip(task.goals, best.outcome.best.weights, strict=True)
    ]
    for k, way, slopes in zip(free, ways, solved.slopes, strict=True):
        move = np.outer(way, np.arange(len(task.choices.controls)) == k)
        plans = [plan._replace(controls=plan.controls + n * _STEP * move) for n in range(3)]
        strict = task.request.solver.stricter()
        here, near, far = planner.models.solved(plans, AT_BASELINE, strict).value[:, 0] @ weights
        theirs = (4 * near - far - 3 * here) / (2 * _STEP)
        ours = trapezoid(slopes * np.interp(solved.times, knots, way), solved.times)
        if not abs(ours - theirs) <= _SLOPE * max(size, abs(theirs)):
            name = task.choices.controls[k].name
            raise RunError(
                f"There are no formulas: those that were found give {name} a slope of {ours:.4g}, "
                f"and the numbers give {theirs:.4g}. A switch may change sides on the way."
            )

    # A control without a formula is where the sign of its slope sends it.
    at_a_bound = np.where(sign * solved.slopes > 0, low, high)
    wanted = np.where(np.isnan(solved.by_formula), at_a_bound, solved.by_formula)
    gains = sign * solved.slopes * (solved.planned - wanted)
    if trapezoid(np.abs(gains).sum(0), solved.times) > _GAIN * size:
        raise RunError(
            "There are no formulas: the controls that they give are not those of the best plan "
            "that was found. `optimise` says whether its search converged."
        )
    has_formula = ~np.isnan(solved.by_formula).all(1)
    if not has_formula.any():
        return np.nan
    return float((np.abs(solved.planned - wanted) / (high - low))[has_formula].mean())

"""The numbers that a formula must give before it is shown. None of them comes from SymPy."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import sympy
from sympy import Expr, Symbol

from ensemble.engine import background
from ensemble.errors import InputError
from ensemble.expressions.array_evaluation import flattened
from ensemble.expressions.evaluation import Scope
from ensemble.expressions.nodes import Cumulative, Node
from ensemble.expressions.python_functions import PythonResult
from ensemble.model.equations.strata import base
from ensemble.model.model import Model
from ensemble.model.outputs import parse_outputs
from ensemble.model.outputs.solution import Solution
from ensemble.queries import r0_breakdown
from ensemble.queries.solving import entrance
from ensemble.queries.solving.request import PLAINLY, Request
from ensemble.symbolic.abbreviations import Where, extended, number
from ensemble.symbolic.translation import series_of

NEARBY = 4  # points beside the baseline, where no two parameters happen to be equal
_TRACE = 1e-30  # of infection: flows are then linear in it, to rounding
_PHASES = (0.13, 0.61)  # shares of the period, at which a periodic F and V are checked


def refuse_functions(model: Model) -> None:
    """Refuse rates that cannot be written in symbols."""
    kinds = set(map(type, model.system.nodes([*model.system.rates, *model.system.infections])))
    if PythonResult in kinds:
        raise InputError("A model that is a Python function has no formula. Use a model file.")
    if Cumulative in kinds:
        raise InputError("A model whose rates read cumulative(...) has no formula.")


def scope_at(
    model: Model, y: np.ndarray, t: float = 0.0, trace: bool = False, also: Sequence[Node] = ()
) -> Scope:
    """Every name's value at the baseline and this state, with a `trace` of infection if asked."""
    system = model.system
    y = y.copy()
    if trace:
        y[system.rows(system.infected)] += _TRACE
    values = model.resolved({}, 1)
    scope = Scope({"t": np.float64(t), **{name: values[name] for name in system.parameters}})
    for joint, scaled in model.joint.items():
        factor = model.quantities[joint].value
        for name in set(scaled) & set(system.parameters):
            scope.names[name] = scope.value(system.strata.node(name)) * factor
    scope.names.update(zip(system.states, system.split(y[:, None]), strict=True))
    used = system.reads([*system.rates, *system.infections, *also])
    with np.errstate(all="ignore"):
        for name, node in system.definitions:
            if name in used:
                scope.names[name] = scope.value(node)
    return scope


def baseline(model: Model) -> dict[Symbol, float]:
    """The value of each symbol that a formula may hold. That of S's start is named S(0)."""
    starts = {f"{name}(0)": value for name, value in model.start.items()}
    joint = {name: model.quantities[name].value for name in model.joint}
    return {Symbol(name): value for name, value in (model.parameters | starts | joint).items()}


@np.errstate(all="ignore")
def matrices_agree(
    model: Model,
    f: sympy.Matrix,
    v: sympy.Matrix,
    where: Where,
    y: np.ndarray,
    empty: Collection[Symbol],
) -> bool:
    """Whether F and V are the slopes of the model's flows, by differences in NumPy.

    They are compared at the state y, with the states `empty` at 0.
    """
    system = model.system
    states = [Symbol(name) for name in model.states]
    y = np.where([state in empty for state in states], 0, y)
    period = 0.0
    if system.period:
        period = float(np.ravel(scope_at(model, y).value(system.period))[0])
    for t in {phase * period for phase in _PHASES}:  # without a period, just time 0
        # Each scope has a trace of infection in one state.
        scopes = [scope_at(model, _with_trace(y, row), t) for row in system.rows(system.infected)]
        new, net = np.vsplit(np.hstack([_flows_per_case(model, scope) for scope in scopes]), 2)
        point = {**baseline(model), **dict(zip(states, y, strict=True)), Symbol("t"): t}
        point = extended(point | _series_values(model, scopes[-1]), where)
        for matrix, exact in ((f, new), (v, new - net)):
            ours = np.reshape([number(element, point) for element in matrix], exact.shape)
            if not np.allclose(ours, exact, rtol=1e-9, atol=1e-12 * np.abs(new).max()):
                return False
    return True


def _with_trace(y: np.ndarray, row: int) -> np.ndarray:
    """The state y, with a trace of infection added to one row."""
    trace = np.zeros(len(y))
    trace[row] = _TRACE
    return np.asarray(y + trace)


def _flows_per_case(model: Model, scope: Scope) -> np.ndarray:
    """New infections and then the rates of the infected, over the trace that the scope holds."""
    system = model.system
    rates = [system.rates[system.states.index(name)] for name in system.infected]
    values = [scope.value(node) for node in [*system.infections, *rates]]
    infected = [system.strata.node(name) for name in system.infected]  # for their shapes
    return flattened([*infected, *infected], values, 1) / _TRACE


def _series_values(model: Model, scope: Scope) -> dict[Symbol, float]:
    """The value at the scope's time of each series that it holds, element by element."""
    strata = model.system.strata
    point: dict[Symbol, float] = {}
    for name in series_of(model):
        if name in scope.names:
            node = strata.node(name)
            values = flattened([node], [scope.value(node)], 1)[:, 0]
            point.update(zip(map(Symbol, strata.elements(name)), values, strict=True))
    return point


def _is_derived(model: Model, name: str) -> bool:
    """Whether this parameter or start value, which may be one element, follows from others."""
    element = model.system.strata.number(name) if "[" in name else 0
    return bool(model.system.derives(base(name)).flat[element])


class Reference:
    """R0, its indices and the disease-free state by the engine, at the baseline and near it.

    The first of `points` is the baseline. `rows` says at which of them formulas are checked.
    """

    def __init__(self, model: Model, *, with_indices: bool) -> None:
        self.model = model
        rng = np.random.default_rng(0)
        self.columns = {}
        for name, value in (model.parameters | model.start).items():
            if not _is_derived(model, name):
                factors = np.append(1, rng.uniform(0.99, 1.01, NEARBY))
                self.columns[name] = value * factors
        self._inputs = [*model.parameters, *model.start, *model.joint]
        # In this order, so that the indices' code compiles while the formulas are derived.
        values = background.begin(
            lambda: r0_breakdown.at_draws(model, self.columns, 1 + NEARBY, False)
        )
        if with_indices:
            self._indices = background.begin(self._with_slopes)
        breakdown = values.result()
        if not np.isfinite(breakdown.r0[0]):
            r0_breakdown.at_baseline(model)  # which raises an error that says why
        self.r0 = breakdown.r0
        self.free = breakdown.free
        self.rows = list(range(1 + NEARBY))
        self.points = [self._point(row) for row in self.rows]

    def _with_slopes(self) -> Solution:
        """R0 at each point, with its derivatives to each of `_inputs`."""
        request = Request(parse_outputs("R0", self.model.system), solver=PLAINLY)
        return entrance.solve(self.model, request, self.columns, 1 + NEARBY, self._inputs)

    def _point(self, row: int) -> dict[Symbol, float]:
        """The value of each symbol in this row of `columns`."""
        point = baseline(self.model)
        for name, column in self.columns.items():
            symbol = Symbol(f"{name}(0)" if name in self.model.states else name)
            point[symbol] = column[row]
        return point

    def keep(self, where: Where, positive: Sequence[Expr]) -> None:
        """Leave out the nearby points at which the formulas do not claim to hold."""
        self.rows = [0]
        for row, point in enumerate(self.points[1:], start=1):
            if all(number(condition, extended(point, where)) > 0 for condition in positive):
                self.rows.append(row)

    def _values(self, expressions: Collection[Expr], where: Where) -> np.ndarray:
        """These formulas' values, as [point, formula]."""
        points = (extended(self.points[row], where) for row in self.rows)
        return np.array([[number(x, point) for x in expressions] for point in points])

    def has_state(self, states: Mapping[Symbol, Expr], where: Where) -> bool:
        """Whether these formulas give the disease-free state."""
        columns = [self.model.states.index(state.name) for state in states]
        exact = self.free[self.rows][:, columns]
        ours = self._values(states.values(), where)
        return np.allclose(ours, exact, rtol=1e-7, atol=1e-12 * exact.max())

    def has_r0(self, r0: Expr, where: Where) -> bool:
        """Whether this formula gives R0."""
        ours = self._values([r0], where)[:, 0]
        return np.allclose(ours, self.r0[self.rows], rtol=1e-7, atol=1e-30)

    def has_indices(self, indices: Mapping[Symbol, Expr], where: Where) -> bool:
        """Whether these formulas give the indices that autodiff does."""
        names = [self.model.known(symbol.name.removesuffix("(0)")) for symbol in indices]
        solution = self._indices.result()
        assert solution.gradient is not None
        slopes = solution.gradient[self.rows, 0][:, list(map(self._inputs.index, names))]
        parameters = self._values(indices.keys(), where)
        with np.errstate(all="ignore"):
            exact = slopes * parameters / solution.value[self.rows]
        ours = self._values(indices.values(), where)
        return np.allclose(ours, exact, rtol=1e-6, atol=1e-8)

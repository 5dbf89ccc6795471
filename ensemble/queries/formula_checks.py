"""The numbers that a formula must give before it is shown. None of them comes from SymPy."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import sympy
from sympy import Expr, Symbol

from ensemble.errors import InputError
from ensemble.expressions.array_evaluation import flattened
from ensemble.expressions.evaluation import Scope
from ensemble.expressions.nodes import Cumulative
from ensemble.expressions.python_functions import PythonResult
from ensemble.model.equations.strata import base
from ensemble.model.model import Model
from ensemble.model.outputs import parse_outputs
from ensemble.queries import r0_breakdown
from ensemble.queries.solving import entrance
from ensemble.queries.solving.request import PLAINLY, Request
from ensemble.symbolic.abbreviations import Where, extended, number
from ensemble.symbolic.translation import series_of

NEARBY = 4  # points beside the baseline, where no two parameters happen to be equal
_TRACE = 1e-30  # of infection: flows are then linear in it, to rounding


def refuse_functions(model: Model) -> None:
    """Refuse rates that cannot be written in symbols."""
    kinds = set(map(type, model.system.nodes([*model.system.rates, *model.system.infections])))
    if PythonResult in kinds:
        raise InputError("A model that is a Python function has no formula. Use a model file.")
    if Cumulative in kinds:
        raise InputError("A model whose rates read cumulative(...) has no formula.")


def scope_at(model: Model, y: np.ndarray, t: float = 0.0, trace: bool = False) -> Scope:
    """Every name's value at the baseline and this state, with a `trace` of infection if asked."""
    system, y = model.system, y.copy()
    y[system.rows(system.infected)] += _TRACE * trace
    values = model.resolved({}, 1)
    scope = Scope({"t": np.float64(t), **{name: values[name] for name in system.parameters}})
    for joint, scaled in model.joint.items():
        for name in set(scaled) & set(system.parameters):
            scope.names[name] = (
                scope.value(system.strata.node(name)) * model.quantities[joint].value
            )
    scope.names.update(zip(system.states, system.split(y[:, None]), strict=True))
    used = system.reads([*system.rates, *system.infections])
    with np.errstate(all="ignore"):
        for name, node in (x for x in system.definitions if x[0] in used):
            scope.names[name] = scope.value(node)
    return scope


def _baseline(model: Model) -> dict[Symbol, float]:
    starts = {f"{name}(0)": x for name, x in model.start.items()}
    joint = {name: model.quantities[name].value for name in model.joint}
    return {Symbol(name): x for name, x in (model.parameters | starts | joint).items()}


@np.errstate(all="ignore")
def matrices_agree(
    model: Model,
    f: sympy.Matrix,
    v: sympy.Matrix,
    where: Where,
    y: np.ndarray,
    empty: Collection[Symbol],
) -> bool:
    """Whether F and V are the slopes of the model's flows, by differences in NumPy."""
    system, states = model.system, list(map(Symbol, model.states))
    y = np.where([state in empty for state in states], 0, y)
    wanted = [*system.infections, *(system.rates[system.states.index(x)] for x in system.infected)]
    wanted_rows = [system.strata.node(name) for name in system.infected] * 2
    period = float(np.ravel(scope_at(model, y).value(system.period))[0]) if system.period else 0
    for t in {0.13 * period, 0.61 * period}:
        slopes = []
        for row in system.rows(system.infected):
            scope = scope_at(model, y + _TRACE * (np.arange(len(y)) == row), t)
            slopes.append(flattened(wanted_rows, [scope.value(x) for x in wanted], 1) / _TRACE)
        new, net = np.vsplit(np.hstack(slopes), 2)
        point = {**_baseline(model), **dict(zip(states, y, strict=True)), Symbol("t"): t}
        for name in (name for name in series_of(model) if name in scope.names):
            values = flattened([node := system.strata.node(name)], [scope.value(node)], 1)[:, 0]
            point.update(zip(map(Symbol, system.strata.elements(name)), values, strict=True))
        point = extended(point, where)
        for matrix, exact in ((f, new), (v, new - net)):
            ours = np.reshape([number(x, point) for x in matrix], exact.shape)
            if not np.allclose(ours, exact, 1e-9, 1e-12 * np.abs(new).max()):
                return False
    return True


class Reference:
    """R0, its indices and the disease-free state by the engine, at the baseline and near it."""

    def __init__(self, model: Model) -> None:
        self.model, system, rng = model, model.system, np.random.default_rng(0)
        given = {
            name: x * np.r_[1, rng.uniform(0.99, 1.01, NEARBY)]
            for name, x in (model.parameters | model.start).items()
            if not system.derives(base(name)).flat[system.strata.number(name) if "[" in name else 0]
        }
        self.columns, found = given, r0_breakdown.at_draws(model, given, 1 + NEARBY, False)
        if not np.isfinite(found.r0[0]):
            r0_breakdown.at_baseline(model)  # which says why
        self.r0, self.free = found.r0, found.free
        named = {Symbol(x + "(0)" * (x in model.states)): own for x, own in given.items()}
        each = ({s: own[k] for s, own in named.items()} for k in range(1 + NEARBY))
        self.points = [_baseline(model) | own for own in each]
        self.rows = list(range(1 + NEARBY))

    def keep(self, where: Where, positive: Sequence[Expr]) -> None:
        """Leave out the nearby points at which the formulas do not claim to hold."""
        self.rows = [
            k for k, point in enumerate(self.points)
            if not k or all(number(x, extended(point, where)) > 0 for x in positive)
        ]  # fmt: skip

    def _values(self, expressions: Collection[Expr], where: Where) -> np.ndarray:
        points = (extended(self.points[k], where) for k in self.rows)
        return np.array([[number(x, point) for x in expressions] for point in points])

    def has_state(self, states: Mapping[Symbol, Expr], where: Where) -> bool:
        """Whether these formulas give the disease-free state."""
        exact = self.free[self.rows][:, [self.model.states.index(s.name) for s in states]]
        return np.allclose(self._values(states.values(), where), exact, 1e-7, 1e-12 * exact.max())

    def has_r0(self, r0: Expr, where: Where) -> bool:
        """Whether this formula gives R0."""
        return np.allclose(self._values([r0], where)[:, 0], self.r0[self.rows], 1e-7, 1e-30)

    def has_indices(self, indices: Mapping[Symbol, Expr], where: Where) -> bool:
        """Whether these formulas give the indices that autodiff does."""
        names = [self.model.known(s.name.removesuffix("(0)")) for s in indices]
        request = Request(parse_outputs("R0", self.model.system), solver=PLAINLY)
        found = entrance.solve(self.model, request, self.columns, 1 + NEARBY, names)
        assert found.gradient is not None
        levels = self._values(indices, where)
        with np.errstate(all="ignore"):
            exact = found.gradient[self.rows, 0] * levels / found.value[self.rows]
        return np.allclose(self._values(indices.values(), where), exact, 1e-6, 1e-8)

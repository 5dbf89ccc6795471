"""A model's equations as SymPy expressions, with a symbol for each element of an array."""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol

from ensemble.expressions import nodes
from ensemble.expressions.evaluation import Scope
from ensemble.expressions.nodes import Node
from ensemble.model.model import Model
from ensemble.symbolic.abbreviations import Where

_FUNCTIONS: dict[str, Callable[..., Expr]] = {
    **{name: getattr(sympy, name) for name in ("exp", "log", "sqrt", "floor", "sin", "cos", "tan")},
    "tanh": sympy.tanh, "abs": sympy.Abs, "ceil": sympy.ceiling, "min": sympy.Min, "max": sympy.Max,
    "mod": sympy.Mod, "log10": lambda x: sympy.log(x, 10),
}  # fmt: skip
_KINKED = "abs", "floor", "ceil", "min", "max", "mod"
_STEPS = nodes.Comparison, nodes.Logic, nodes.Not


class Equations(NamedTuple):
    """The model in symbols. A state's start value is named as in S(0)."""

    rates: dict[Symbol, Expr]
    infections: dict[Symbol, Expr]  # by infected state
    definitions: Where  # without the series, which stay symbols
    derived: Where  # parameters that follow from others
    starts: dict[Symbol, Expr]
    branched: bool  # whether a switch on the states was taken as it stands at one point
    others: list[Expr]  # the numbers that were asked for as well


def translate(model: Model, at: Scope, also: Sequence[Node] = ()) -> Equations:
    """The equations. A switch on the states keeps the branch that it has in `at`."""
    system = model.system
    strata = system.strata

    def symbols(name: str, ending: str = "") -> np.ndarray:
        each = [Symbol(element + ending) for element in strata.elements(name)]
        return np.array(each, object).reshape(*strata.dims(name), 1)

    def listed(scope: Scope, named: Iterable[tuple[str, Node]], ending: str = "") -> Where:
        expressions: Where = {}
        for name, node in named:
            elements = symbols(name, ending)
            values = np.broadcast_to(np.asarray(scope.value(node), object), elements.shape)
            expressions |= dict(zip(elements.flat, map(_exact, values.flat), strict=True))
        return expressions

    parameters = {name: symbols(name) for name in system.parameters}
    for joint, scaled in model.joint.items():
        for name in scaled:
            if name in parameters and model.quantities[joint].value != 1:
                parameters[name] = parameters[name] * Symbol(joint)
    before = _Symbolic(
        model, at, parameters | {name: symbols(name, "(0)") for name in system.states}
    )
    in_starts = system.reads(dict(system.derived).values())
    for name, node in system.definitions:
        if name in in_starts:
            before.names[name] = before.value(node)
    derived: Where = {}
    for name, node in system.derived:
        ending = "(0)" if name in system.states else ""
        each = listed(before, [(name, node)], ending).items()
        follows = zip(each, system.derives(name).flat, strict=True)
        derived |= {key: x for (key, x), is_derived in follows if is_derived}
    starts = {Symbol(name): Symbol(f"{name}(0)") for name in system.compartments}
    derived_starts = [key for key in derived if key.name.endswith("(0)")]
    for key in reversed(derived_starts):
        value = derived.pop(key)
        starts = {state: x.xreplace({key: value}) for state, x in starts.items()}

    used = system.reads([*system.rates, *system.infections, *also])
    series = series_of(model)
    defined = [(name, node) for name, node in system.definitions if name in used]
    names = {name: symbols(name) for name in (*system.states, *dict(defined))}
    scope = _Symbolic(model, at, {"t": Symbol("t"), **parameters, **names}, states=system.states)
    return Equations(
        rates=listed(scope, zip(system.states, system.rates, strict=True)),
        infections=listed(scope, zip(system.infected, system.infections, strict=True)),
        definitions=listed(scope, [x for x in defined if x[0] not in series]),
        derived=derived,
        starts=starts,
        others=[_exact(scope.value(node).item()) for node in also],
        branched=scope.branched,
    )


def series_of(model: Model) -> list[str]:
    """The names of the model's series."""
    return [key.partition("[")[0].strip() for key in model.file.series]


def _exact(value: object) -> Expr:
    """With fractions for its decimals, which would keep terms from cancelling."""
    expression = sympy.sympify(value, strict=True)
    fractions = {x: sympy.Rational(f"{float(x):.15g}") for x in expression.atoms(sympy.Float)}
    return expression.xreplace(fractions)


def _holds(x: Expr) -> sympy.Basic:
    return x.args[0].cond if _is_flag(x) else sympy.Ne(x, 0)


def _is_flag(x: Expr) -> bool:
    return isinstance(x, sympy.Piecewise) and [piece.expr for piece in x.args] == [1, 0]


def _flag(condition: sympy.Basic) -> Expr:
    return sympy.Piecewise((1, condition), (0, True))


class _Symbolic(Scope):
    """A scope over arrays of symbols, so that strata are read and summed as they always are."""

    def __init__(
        self, model: Model, at: Scope, names: dict[str, Any], states: Iterable[str] = ()
    ) -> None:
        super().__init__({"pi": sympy.pi, **names})
        self.system = model.system
        self.at = at
        self.states = set(states)
        self.branched = False

    def value(self, node: Node) -> Any:
        """The expression, as an array of SymPy's."""
        expression = _exact(node.value) if isinstance(node, nodes.Number) else super().value(node)
        return np.atleast_1d(np.asarray(expression, object))

    def _compute(self, node: Node) -> Any:
        rule = _rule(node)
        if rule is None:
            return super()._compute(node)
        if self.system.reads(_switched_by(node)) & self.states:
            self.branched = True
            return self._in_branch(node)
        each = np.frompyfunc(lambda *x: rule(*map(_exact, x)), len(node.operands), 1)
        return each(*map(self.value, node.operands))

    def _in_branch(self, node: Node) -> Any:
        numbers = [self.at.value(x) for x in node.operands]
        match node:
            case nodes.Conditional(_, then, otherwise):
                return np.where(numbers[0] != 0, self.value(then), self.value(otherwise))
            case nodes.Call("abs", (body,)):
                return np.where(numbers[0] < 0, -self.value(body), self.value(body))
            case nodes.Call("mod", (body, length)):
                return self.value(body) - np.floor(numbers[0] / numbers[1]) * self.value(length)
            case nodes.Call("min" | "max", arguments):
                chosen = self.value(arguments[0])
                for argument, number in zip(arguments, numbers, strict=True):
                    chosen = np.where(number == self.at.value(node), self.value(argument), chosen)
                return chosen
        return self.at.value(node)


def _switched_by(node: Node) -> tuple[Node, ...]:
    """The operands that decide which branch the node takes, if it has several."""
    if isinstance(node, nodes.Conditional):
        return (node.condition,)
    kinked = isinstance(node, nodes.Call) and node.function in _KINKED
    return node.operands if kinked or isinstance(node, _STEPS) else ()


def _rule(node: Node) -> Callable[..., Expr] | None:
    """SymPy's counterpart of a node that NumPy cannot apply to symbols."""
    match node:
        case nodes.Power():
            return operator.pow
        case nodes.Call(function):
            return _FUNCTIONS[function]
        case nodes.Comparison(operator=sign):
            return lambda a, b: _flag(sympy.Rel(a, b, sign))
        case nodes.Logic(operator=word):
            return lambda *x: _flag((sympy.And if word == "and" else sympy.Or)(*map(_holds, x)))
        case nodes.Not():
            return lambda x: _flag(~_holds(x))
        case nodes.Conditional():
            return lambda test, a, b: sympy.Piecewise((a, _holds(test)), (b, True))
    return None

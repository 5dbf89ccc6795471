"""The value of an expression, in NumPy or in JAX."""

import copy
import datetime
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from ensemble.arrays import Value
from ensemble.errors import InputError, shorten
from ensemble.expressions import array_evaluation, branches, empty_groups, series, trigonometry
from ensemble.expressions.array_evaluation import Scaled
from ensemble.expressions.array_nodes import Constant, Masked, Pick, Spread, Total
from ensemble.expressions.nodes import (
    Call,
    Comparison,
    Conditional,
    Cumulative,
    Delay,
    LabelOf,
    Logic,
    Name,
    Negative,
    Node,
    Not,
    Number,
    Power,
    Product,
    Reciprocal,
    Subscripted,
    Sum,
    SumOver,
    names_in,
    walk,
)
from ensemble.expressions.parser import parse
from ensemble.expressions.python_functions import PythonResult
from ensemble.expressions.recurrence import Recurrence, Recurrent

if TYPE_CHECKING:
    from ensemble.expressions.python_functions import PythonFunction

_FOLDS = {"min": "minimum", "max": "maximum", "mod": "mod"}
_HIGHEST_WHOLE_POWER = 64  # up to which a whole exponent is applied as an integer


class Scope:
    """Names with their values, in which expressions are computed: each distinct one once.

    `xp` is `numpy` or `jax.numpy`. `locks` chooses the branch of each switch that it holds. A delay
    has its quantity's present value, unless `look_back` or `computed` gives another. Where one of
    the `groups` is empty, a share of it is 0 and not 0 / 0.
    """

    def __init__(
        self,
        names: Mapping[str, "Value | Scaled"],
        xp: ModuleType = np,
        locks: branches.Locks | None = None,
        groups: frozenset[str] = frozenset(),
    ) -> None:
        self.names: dict[str, Value | Scaled] = {"pi": np.float64(np.pi), **names}
        self.xp = xp
        self.locks = locks or {}
        self.groups = groups
        self.computed: dict[Node, Value] = {}
        # Takes a delay, and what works out the present value of its quantity.
        self.look_back: Callable[[Delay, Callable[[], Value]], Value] | None = None
        self._results: dict[PythonFunction | Recurrence, list[Value]] = {}

    def value(self, node: Node) -> Value:
        """The expression's value, elementwise over draws."""
        if isinstance(node, Number):
            return np.float64(node.value)
        if isinstance(node, Name):
            return array_evaluation.whole(self.names[node.name])
        if node not in self.computed:
            self.computed[node] = self._compute(node)
        return self.computed[node]

    def _compute(self, node: Node) -> Value:
        match node:
            case PythonResult(function, position):
                if function not in self._results:
                    self._results[function] = function(self.names, self.locks, self.xp, self.groups)
                return self._results[function][position]
            case Recurrent(recurrence, position):
                if recurrence not in self._results:
                    self._results[recurrence] = self._recurring(node)
                return self._results[recurrence][position]
            case Delay(quantity=body) if self.look_back:
                return self.look_back(node, lambda: self.value(body))
            case Delay(quantity=body) | Spread(body=body):
                return self.value(body)
            case series.Knot(time=time):
                return series.position(node, self.value(time), self.xp)
            case series.Interpolated(time=time, piece=piece):
                return series.interpolated(node, self.value(time), self.value(piece), self.xp)
            case series.Joined(time=time, piece=piece, values=Name(name)):
                known = self.names[name]
                # An array's factor need meet only the two elements that are read.
                factor, elements = known if isinstance(known, Scaled) else (1.0, known)
                operands = self.value(time), self.value(piece), elements
                return factor * series.joined(node, *operands, self.xp)
            case Constant():
                return node.values
            case Masked(body, mask):
                return self.xp.where(mask.values > 0, self.value(body), 0.0)
            case Pick():
                return reduce(operator.mul, self._factors(node))
            case Total(body=body):
                return array_evaluation.summed(node, self._factors(body), self.xp)
            case Sum((first, *terms)):
                total = self.value(first)
                for x in terms:
                    if isinstance(x, Negative):
                        total = total - self.value(x.operand)
                    else:
                        total = total + self.value(x)
                return total
            case Product((first, *factors)):
                total = self.value(first)
                for x in factors:
                    if isinstance(x, Reciprocal):
                        total = total / self._divisor(x.operand, node.operands)
                    else:
                        total = total * self.value(x)
                return total
            case Power(base, Negative(Number(value))) if value % 1 == 0 and self._is_group(base):
                return self._divisor(base, ()) ** -int(value)
        values = [self.value(operand) for operand in node.operands]
        if locks := self.locks:
            held = [way * locks[x] if x in locks else None for x, way in branches.levels_of(node)]
            if any(level is not None for level in held):
                return branches.in_branch(node, values, held, self.xp)
        constant = all(isinstance(value, np.float64) for value in values)
        return _apply(node, values, np if constant else self.xp)

    def _recurring(self, node: Recurrent) -> list[Value]:
        """Every array of the node's recurrence."""
        recurrence = node.recurrence
        outside = dict(zip(recurrence.outside, map(self.value, node.outside), strict=True))

        def sweep(arrays: list[Value]) -> list[Value]:
            inner = copy.copy(self)
            inner.names = {**outside}
            inner.names.update(zip(recurrence.names, arrays, strict=True))
            inner.locks, inner._results = {}, {}
            for name, formula in zip(recurrence.names, recurrence.formulas, strict=True):
                inner.computed = {}  # since the array before this one has just changed
                value = array_evaluation.filled(inner.value(formula), formula.shape, self.xp)
                inner.names[name] = value
            return [array_evaluation.whole(inner.names[name]) for name in recurrence.names]

        lanes = max((np.shape(x)[-1] for x in outside.values() if np.ndim(x)), default=1)
        return recurrence.solved(sweep, lanes, self.xp)

    def _is_group(self, node: Node) -> bool:
        return bool(self.groups) and not self.groups.isdisjoint(names_in(node))

    def _divisor(self, node: Node, factors: Sequence[Node]) -> Value:
        """The value to divide by, in a product of `factors`."""
        if not self._is_group(node):
            return self.value(node)
        beside = [x for x in factors if self._is_group(x) and not isinstance(x, Reciprocal)]
        return empty_groups.divisor(self.value(node), list(map(self.value, beside)), self.xp)

    def _factors(self, node: Node, siblings: Sequence[Node] = ()) -> list[Value]:
        """Values whose product is that of the node, which may be a factor among `siblings`."""
        match node:
            case Product(factors):
                return [x for factor in factors for x in self._factors(factor, factors)]
            case Reciprocal(group) if self._is_group(group):
                # A factor with more indices would make a matrix of the divisor.
                alike = [
                    x for x in siblings if np.broadcast_shapes(x.shape, node.shape) == node.shape
                ]
                return [1 / self._divisor(group, alike)]
            case Negative(operand):
                return [np.float64(-1), *self._factors(operand)]
            case Pick(array=Name(name)) if isinstance(known := self.names[name], Scaled):
                return [known.factor, array_evaluation.picked(node, known.elements, self.xp)]
            case Pick(array=array):
                return [array_evaluation.picked(node, self.value(array), self.xp)]
        return [self.value(node)]


def _apply(node: Node, values: list[Value], xp: ModuleType) -> Value:
    match node:
        case Negative():
            return -values[0]
        case Reciprocal():
            return 1 / values[0]
        case Power():
            base, power = values
            # A whole power has a derivative at a base of 0 or less, and is quicker.
            is_small = isinstance(power, np.float64) and abs(power) <= _HIGHEST_WHOLE_POWER
            if is_small and power == int(power):
                return base ** int(power)
            return branches.power(base, power, xp)
        case Conditional():
            return xp.where(values[0] != 0, values[1], values[2])[()]
        case Comparison(operator=sign):
            return branches.COMPARE[sign](*values).astype(np.float64)
        case Logic(operator=word):
            truth = reduce(getattr(xp, f"logical_{word}"), [value != 0 for value in values])
            return truth.astype(np.float64)
        case Not():
            return (values[0] == 0).astype(np.float64)
        case Call("sin" | "cos" as wave) if xp is not np:
            return trigonometry.sine(values[0], quarters=1 if wave == "cos" else 0, xp=xp)
        case Call("sqrt"):
            return branches.power(values[0], exponent=None, xp=xp)
        case Call(function) if function in _FOLDS:
            return reduce(getattr(xp, _FOLDS[function]), values)
        case Call(function):
            return getattr(xp, function)(values[0])
    raise TypeError(node)


def read_expression(text: str) -> Node:
    """The parsed text. It is refused if a part made of numbers alone has no finite value."""
    expression = parse(text)
    scope = Scope({})
    with np.errstate(all="ignore"):
        for node in walk(expression):
            fixed = all(isinstance(x, Number) or x in scope.computed for x in node.operands)
            if (
                fixed
                and not isinstance(node, Name | Delay | Cumulative | SumOver | LabelOf)
                and not np.isfinite(scope.value(node))
            ):
                raise InputError(f'"{shorten(text)}" overflows or is undefined. Check its numbers.')
    return expression


def read_number(value: object) -> float:
    """A finite number, given as one or as arithmetic such as "1/7"."""
    result = value
    if isinstance(value, str):
        expression = read_expression(value)
        unbound = any(
            isinstance(x, Delay | Cumulative | Subscripted | SumOver) for x in walk(expression)
        )
        if unbound or set(names_in(expression)) - {"pi"}:
            raise InputError(f'"{shorten(value)}" is not a number.')
        with np.errstate(all="ignore"):
            result = Scope({}).value(expression)
    if isinstance(value, datetime.date):
        raise InputError(f"{value} is a date. Give the model a start_date, such as 2023-01-01.")
    if isinstance(result, bool) or not isinstance(result, int | float | np.number):
        raise InputError(f"{shorten(repr(value))} is not a number.")
    if not -1e308 < result < 1e308:
        raise InputError(f"{shorten(str(value))} is not a finite number.")
    return float(result)

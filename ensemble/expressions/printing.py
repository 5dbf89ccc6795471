"""An expression as text that the parser reads back."""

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
)
from ensemble.expressions.python_functions import PythonResult

# How tightly each kind of operation binds.
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(1, 9)


def as_text(node: Node, within: int = 0) -> str:
    """The expression, in brackets if it binds no more tightly than what it stands `within`."""
    binding, body = _written(node)
    return f"({body})" if binding <= within else body


def _written(node: Node) -> tuple[int, str]:
    def joined(sign: str, binding: int) -> tuple[int, str]:
        return binding, f" {sign} ".join(as_text(x, binding) for x in node.operands)

    def chain(sign: str, inverse: type[Node], opposite: str, binding: int) -> tuple[int, str]:
        first, *others = node.operands
        text = as_text(first, binding - 1)
        for x in others:
            if isinstance(x, inverse):
                text += f" {opposite} {as_text(x.operands[0], binding)}"
            else:
                text += f" {sign} {as_text(x, binding)}"
        return binding, text

    def call(function: str) -> tuple[int, str]:
        return _ATOM, f"{function}({', '.join(map(as_text, node.operands))})"

    match node:
        case Number(value):
            return _ATOM, f"{value:.15g}"
        case Name(name):
            return _ATOM, name
        case Subscripted(array, subscripts):
            return _ATOM, f"{array.name}[{', '.join(subscripts)}]"
        case SumOver(body, indices, strata):
            text = as_text(body)
            for index, stratum in zip(indices, strata, strict=True):
                text += f" for {index} in {stratum}" if stratum else f" for {index}"
            return _ATOM, f"sum({text})"
        case PythonResult(function):
            return _ATOM, repr(function)
        case Sum():
            return chain("+", Negative, "-", _SUM)
        case Product():
            return chain("*", Reciprocal, "/", _PRODUCT)
        case Negative(operand):
            return _PRODUCT, "-" + as_text(operand, _SUM)
        case Reciprocal(operand):
            return _PRODUCT, "1 / " + as_text(operand, _PRODUCT)
        case Not(condition):
            return _NOT, "not " + as_text(condition, _SUM)
        case Power():
            return joined("^", _POWER)
        case Comparison(operator=sign):
            return joined(sign, _COMPARISON)
        case Logic(operator=word):
            return joined(word, _AND if word == "and" else _OR)
        case Conditional():
            return call("if")
        case Cumulative(rate=rate):
            return call("discounted" if rate else "cumulative")
        case Delay():
            return call("delay")
        case LabelOf():
            return call("label")
        case Call(function):
            return call(function)
    raise TypeError(node)

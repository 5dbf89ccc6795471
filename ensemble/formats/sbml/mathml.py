"""SBML's mathematics as the text of a model file."""

import functools
import math
from collections.abc import Callable, Mapping

import libsbml

from ensemble.errors import InputError
from ensemble.expressions.parser import MAX_DEPTH, MAX_LENGTH, is_name

_INFIX = {
    "plus": "+", "minus": "-", "times": "*", "divide": "/", "power": "^", "and": "and", "or": "or",
    "lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!=",
}  # fmt: skip
_CALLS = {name: name for name in ("exp", "abs", "floor", "sin", "cos", "tan", "tanh", "min", "max")}
_CALLS |= {"ln": "log", "ceiling": "ceil"}
# What a model file has no function for, in terms of those that it has.
_WRITTEN = {
    "implies": "(not {0}) or {1}",
    "quotient": "if({0} / {1} < 0, ceil({0} / {1}), floor({0} / {1}))",
    "rem": "{0} - {1} * if({0} / {1} < 0, ceil({0} / {1}), floor({0} / {1}))",
    "sec": "1 / cos({0})",
    "csc": "1 / sin({0})",
    "cot": "1 / tan({0})",
    "sinh": "tanh({0}) * (exp({0}) + exp(-{0})) / 2",
    "cosh": "(exp({0}) + exp(-{0})) / 2",
    "sech": "2 / (exp({0}) + exp(-{0}))",
    "csch": "2 / (tanh({0}) * (exp({0}) + exp(-{0})))",
    "coth": "1 / tanh({0})",
}
_CONSTANTS = {
    libsbml.AST_NAME_TIME: "t",
    libsbml.AST_CONSTANT_PI: "pi",
    libsbml.AST_CONSTANT_E: repr(math.e),
    libsbml.AST_CONSTANT_TRUE: "1",
    libsbml.AST_CONSTANT_FALSE: "0",
}
_FAMILIES = {
    "": "plus minus times divide power",
    "LOGICAL_": "and or not xor implies",
    "RELATIONAL_": "lt leq gt geq eq neq",
    "FUNCTION_": " ".join(["power piecewise root log delay rate_of", *_CALLS, *list(_WRITTEN)[1:]]),
}
_OPERATIONS = {
    getattr(libsbml, f"AST_{family}{name.upper()}"): name
    for family, names in _FAMILIES.items()
    for name in names.split()
}
_MOST_NODES = 1_000_000
# Before SBML had rateOf, COPASI wrote it as a function with no value and this in its annotation.
_DERIVATIVE = "en.wikipedia.org/wiki/Derivative"


def enclosed(text: str) -> str:
    """The text in brackets, unless it is a name or a number."""
    return text if is_name(text) or text.replace(".", "").isdigit() else f"({text})"


def number(value: float) -> str:
    """The number as text. One that is not finite is refused."""
    if not math.isfinite(value):
        raise InputError("A number in the SBML is missing, infinite or NaN.")
    return repr(value).removesuffix(".0")


def children(node: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """The operands of a node."""
    return [node.getChild(i) for i in range(node.getNumChildren())]


def operation(node: libsbml.ASTNode) -> str:
    """The node's operation, by its type: its name is as the file spells it, which varies."""
    return _OPERATIONS.get(node.getType()) or str(node.getName() or "")


class Translator:
    """Function definitions are written out where they are called."""

    def __init__(
        self,
        functions: Mapping[str, libsbml.FunctionDefinition],
        delay: Callable[[str, str], str],
        rate_of: Callable[[str], str],
    ) -> None:
        """`delay` gives the text for a quantity some time ago, and `rate_of` for its rate."""
        self.functions = functions
        self.delay = delay
        self.rate_of = rate_of
        self.delays = 0  # how many delays enclose the present node
        self.nodes = 0  # how many have been written out

    def text(self, node: libsbml.ASTNode, name: Callable[[str], str], depth: int = 0) -> str:
        """`name` gives the text that stands for an id."""
        self.nodes += 1
        if node is None:
            raise InputError("A rule, reaction or function of the SBML has no formula.")
        if depth > 2 * MAX_DEPTH or self.nodes > _MOST_NODES:
            raise InputError("The SBML's formulas are circular, or too large once written out.")
        if node.getType() in _CONSTANTS:
            return _CONSTANTS[node.getType()]
        if node.isNumber() or node.getType() == libsbml.AST_NAME_AVOGADRO:
            return number(float(node.getValue()))
        if node.getType() == libsbml.AST_NAME:
            return name(node.getName())
        if node.getType() != libsbml.AST_FUNCTION_DELAY:
            return self._applied(node, name, depth)
        self.delays += 1
        text = self._applied(node, name, depth)
        self.delays -= 1
        return text

    def _applied(self, node: libsbml.ASTNode, name: Callable[[str], str], depth: int) -> str:
        parts = [self.text(child, name, depth + 1) for child in children(node)]
        if sum(map(len, parts)) > MAX_LENGTH:
            raise InputError("A formula of the SBML is too large once written out.")
        if node.getType() != libsbml.AST_FUNCTION:
            return self._built_in(node, parts)
        function = self.functions.get(node.getName())
        if function is None or function.getNumArguments() != len(parts):
            raise InputError(f"The SBML calls {node.getName()}, which it does not define that way.")
        if len(parts) == 1 and _DERIVATIVE in function.getAnnotationString():
            return self._rate(parts[0])
        given = {function.getArgument(i).getName(): enclosed(x) for i, x in enumerate(parts)}
        return self.text(function.getBody(), lambda id: given.get(id) or name(id), depth + 1)

    def _rate(self, name: str) -> str:
        rate = self.rate_of(name)
        return f"if(t < 0, 0, {rate})" if self.delays else rate  # nothing moves before time 0

    def _built_in(self, node: libsbml.ASTNode, parts: list[str]) -> str:
        kind = operation(node)
        if node.getType() not in _OPERATIONS:
            raise InputError(f"The SBML uses the function '{kind}', which is not supported.")
        if kind == "delay" and len(parts) == 2:
            return self.delay(*parts)
        if kind == "rate_of" and len(parts) == 1:
            return self._rate(parts[0])
        if kind in _WRITTEN:
            arguments = 2 if "{1}" in _WRITTEN[kind] else 1
            if len(parts) == arguments:
                return _WRITTEN[kind].format(*map(enclosed, parts))
        if kind == "xor":
            both = (f"({enclosed(x)} != 0)" for x in parts or ["0"])
            return functools.reduce(lambda a, b: f"(({a} and not {b}) or ({b} and not {a}))", both)
        if kind in ("min", "max") and len(parts) == 1:
            return parts[0]
        if kind in _CALLS:
            return f"{_CALLS[kind]}({', '.join(parts)})"
        if kind == "piecewise" and parts:
            # With no piece true it is undefined. pi keeps the 0/0 from being worked out at once.
            result = parts.pop() if len(parts) % 2 else f"0 / (pi * {enclosed(parts[-1])})"
            for value, condition in reversed(list(zip(parts[::2], parts[1::2], strict=True))):
                result = f"if({condition}, {value}, {result})"
            return result
        # A chain of sums or of products needs no brackets, which would count as nesting.
        for i, child in enumerate(children(node)):
            if kind not in ("plus", "times") or operation(child) != kind or child.isName():
                parts[i] = enclosed(parts[i])
        if kind == "times":
            return " * ".join(x for x in parts if x != "1") or "1"
        if len(parts) == 1 and kind in ("minus", "not"):
            return f"-{parts[0]}" if kind == "minus" else f"not {parts[0]}"
        if kind in _INFIX:
            return f" {_INFIX[kind]} ".join(parts) or ("1" if kind == "and" else "0")
        if kind == "root" and parts:
            return f"{parts[-1]} ^ (1 / {parts[0] if len(parts) > 1 else 2})"
        if kind == "log" and parts:
            return f"log({parts[-1]}) / log({parts[0] if len(parts) > 1 else 10})"
        raise InputError(f"The SBML gives '{kind}' the wrong number of arguments.")

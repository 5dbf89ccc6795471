"""The nodes of an expression. They never change, and equal ones hash alike."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Node:
    """Any expression. Its operands are the fields that hold a node or a tuple of nodes."""

    def __post_init__(self) -> None:
        # Once, since a node is looked up each time that an expression above it is computed.
        values = tuple(getattr(self, field.name) for field in fields(self))
        vars(self).update(_values=values, _hash=hash((type(self).__name__, values)))

    def __hash__(self) -> int:
        return int(vars(self)["_hash"])

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other)["_values"] == vars(self)["_values"]

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        return type(self), vars(self)["_values"]  # another process hashes text differently

    @cached_property
    def operands(self) -> tuple["Node", ...]:
        """The nodes that this one is computed from."""
        operands: list[Node] = []
        for value in vars(self)["_values"]:
            items = value if isinstance(value, tuple) else [value]
            operands += [x for x in items if isinstance(x, Node)]
        return tuple(operands)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The axes of its value in one draw, which are none unless the model has strata."""
        shapes = [operand.shape for operand in self.operands if operand.shape]
        return np.broadcast_shapes(*shapes) if shapes else ()

    @cached_property
    def _names_within(self) -> tuple[str, ...]:
        # Once, since every question asks many times what the rates read.
        return tuple(dict.fromkeys(x.name for x in walk(self) if isinstance(x, Name)))

    @property
    def size(self) -> int:
        """How many numbers it has in one draw."""
        return math.prod(self.shape)

    def map(self, change: Callable[["Node"], "Node"]) -> Self:
        """This node with `change` applied to each operand."""

        def changed(value: object) -> object:
            if isinstance(value, tuple):
                return tuple(map(changed, value))
            return change(value) if isinstance(value, Node) else value

        return type(self)(*map(changed, vars(self)["_values"]))


@dataclass(frozen=True, eq=False)
class Number(Node):
    """A constant."""

    value: float


@dataclass(frozen=True, eq=False)
class Name(Node):
    """A state, parameter or definition, or `t` or `pi`."""

    name: str


@dataclass(frozen=True, eq=False)
class Sum(Node):
    """a + b - c. A term that is taken away is a `Negative`."""

    terms: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Product(Node):
    """a * b / c. A divisor is a `Reciprocal`."""

    factors: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Negative(Node):
    """-operand."""

    operand: Node


@dataclass(frozen=True, eq=False)
class Reciprocal(Node):
    """1 / operand."""

    operand: Node


@dataclass(frozen=True, eq=False)
class Power(Node):
    """base ^ exponent."""

    base: Node
    exponent: Node


@dataclass(frozen=True, eq=False)
class Comparison(Node):
    """1 where it holds, and 0 where it does not."""

    operator: str
    left: Node
    right: Node


@dataclass(frozen=True, eq=False)
class Logic(Node):
    """1 where all (`and`) or any (`or`) of the conditions are not 0."""

    operator: Literal["and", "or"]
    conditions: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Not(Node):
    """1 where the condition is 0."""

    condition: Node


@dataclass(frozen=True, eq=False)
class Conditional(Node):
    """if(condition, then, otherwise)."""

    condition: Node
    then: Node
    otherwise: Node


@dataclass(frozen=True, eq=False)
class Call(Node):
    """A mathematical function, such as exp or max."""

    function: str
    arguments: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Delay(Node):
    """The quantity as it was `length` ago."""

    quantity: Node
    length: Node


@dataclass(frozen=True, eq=False)
class Cumulative(Node):
    """The integral of a quantity from time 0, or over the last `window`."""

    quantity: Node
    window: Node | None = None
    rate: Node | None = None  # at which it is discounted
    name: str = ""  # of its definition, if an event adds to it


@dataclass(frozen=True, eq=False)
class Decay(Product):
    """-rate * t, in the exponent of a discount. It depends on time, but hides no pulse."""


@dataclass(frozen=True, eq=False)
class EffectiveNumber(Node):
    """Rt, which a trajectory's kernel works out from the whole system."""


@dataclass(frozen=True, eq=False)
class Subscripted(Node):
    """C[a, 'old'] as it is written. A model binds it to its strata."""

    array: Name
    subscripts: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class SumOver(Node):
    """sum(body for a, b) as it is written. With no indices, it is over everything."""

    body: Node
    indices: tuple[str, ...]
    strata: tuple[str, ...]  # for each index, what follows `in`, or ""


@dataclass(frozen=True, eq=False)
class LabelOf(Node):
    """label(a) as it is written: the number that is the label of an index."""

    index: Name


ZERO = Number(0.0)


def difference(a: Node, b: Node) -> Node:
    """The node for a - b."""
    return Sum((a, Negative(b)))


def walk(node: Node) -> Iterator[Node]:
    """Every node of an expression, operands first."""
    for operand in node.operands:
        yield from walk(operand)
    yield node


def names_in(node: Node) -> list[str]:
    """The distinct names in an expression, in the order that they are met."""
    return list(node._names_within)


def has_delay(node: Node) -> bool:
    """Whether a delay or a cumulative count is written in the expression itself."""
    return any(isinstance(x, Delay | Cumulative) for x in walk(node))


def renamed(node: Node, new: Mapping[str, str]) -> Node:
    """The expression with some of its names replaced."""
    if isinstance(node, Name):
        return replace(node, name=new.get(node.name, node.name))
    return node.map(lambda operand: renamed(operand, new))

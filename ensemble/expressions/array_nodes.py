"""Nodes whose values are arrays over strata.

Each index of an expression has a slot: an axis, counted from the right, before that of the draws.
A value has length 1 in the slots of indices that it does not use, so arithmetic is by broadcasting.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ensemble.expressions.nodes import Name, Node

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Axis:
    """An index that runs over a stratum, plus `shift`."""

    slot: int
    size: int
    shift: int = 0


def shape_of(axes: Iterable[Axis]) -> Shape:
    """The shape of a value that has these indices and no others."""
    sizes = {axis.slot: axis.size for axis in axes}
    return tuple(sizes.get(slot, 1) for slot in range(max(sizes, default=-1), -1, -1))


@dataclass(frozen=True, eq=False)
class ArrayName(Name):
    """A whole stratified state, parameter or definition."""

    dims: Shape

    @cached_property
    def shape(self) -> Shape:
        """The sizes of its strata."""
        return self.dims


@dataclass(frozen=True, eq=False)
class Spread(Node):
    """The body, repeated to fill `dims`."""

    body: Node
    dims: Shape

    @cached_property
    def shape(self) -> Shape:
        """`dims`."""
        return self.dims


@dataclass(frozen=True, eq=False)
class Pick(Node):
    """An array read at a position or along an index, in each of its axes.

    A shift past either end reads that end, so it belongs within a `Masked`.
    """

    array: Node
    picks: tuple[int | Axis, ...]

    @cached_property
    def shape(self) -> Shape:
        """That of its indices."""
        return shape_of(pick for pick in self.picks if isinstance(pick, Axis))


@dataclass(frozen=True, eq=False)
class Total(Node):
    """The sum of the body over some indices."""

    body: Node
    over: tuple[Axis, ...]

    @cached_property
    def shape(self) -> Shape:
        """That of the body's other indices."""
        summed = {axis.slot for axis in self.over}
        sizes = enumerate(reversed(self.body.shape))
        return shape_of(Axis(slot, n) for slot, n in sizes if n > 1 and slot not in summed)


@dataclass(frozen=True, eq=False)
class Constant(Node):
    """An array of numbers that are part of the model's structure."""

    content: bytes
    dims: Shape

    @classmethod
    def of(cls, values: np.ndarray) -> "Constant":
        """The node for these values."""
        return cls(content=values.astype(float).tobytes(), dims=values.shape)

    @cached_property
    def shape(self) -> Shape:
        """`dims`."""
        return self.dims

    @property
    def values(self) -> np.ndarray:
        """The numbers, with a last axis of length 1 for the draws."""
        return np.frombuffer(self.content).reshape(*self.dims, 1)


@dataclass(frozen=True, eq=False)
class Masked(Node):
    """The body where the mask is 1, and 0 elsewhere, even if the body has no value there."""

    body: Node
    mask: Constant


def spread(node: Node, dims: Shape) -> Node:
    """The node, repeated if need be to fill `dims`."""
    return node if node.shape == dims else Spread(node, dims)


def masked(node: Node, mask: np.ndarray) -> Node:
    """The node where the mask holds, and 0 elsewhere."""
    return node if mask.all() else Masked(node, Constant.of(mask))


def total(node: Node, over: Iterable[Axis]) -> Node:
    """The node's sum over these indices, if there are any."""
    axes = tuple(over)
    return Total(node, axes) if axes else node


def size_of(nodes: Iterable[Node]) -> int:
    """How many numbers these nodes have in one draw."""
    return sum(node.size for node in nodes)


def rows_of(nodes: Iterable[Node]) -> dict[Node, range]:
    """The rows that each of these distinct nodes takes when they are laid end to end."""
    rows = {}
    start = 0
    for node in nodes:
        rows[node] = range(start, start + node.size)
        start += node.size
    return rows

"""Reading and summing arrays over strata, whose last axis is that of the draws or has length 1."""

import math
import operator
from collections.abc import Iterable, Sequence
from functools import reduce
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ensemble.arrays import Value, Values
from ensemble.expressions.array_nodes import Axis, Pick, Shape, Total, shape_of
from ensemble.expressions.nodes import Node

_FEW = 12  # terms, up to which a sum is quicker term by term than as a matrix product


class Scaled(NamedTuple):
    """An array times a factor. Kept apart, a matrix that all draws share stays one matrix."""

    factor: Value  # [draw]
    elements: Value  # [*strata, draw or 1]


def whole(value: "Value | Scaled") -> Value:
    """The value, with any factor multiplied in."""
    return value.factor * value.elements if isinstance(value, Scaled) else value


def filled(value: Value, dims: Shape, xp: ModuleType) -> Values:
    """The value as [*dims, draw or 1]."""
    return xp.broadcast_to(value, (*dims, *(np.shape(value)[-1:] or (1,))))


def flattened(nodes: Sequence[Node], values: Sequence[Value], count: int) -> np.ndarray:
    """The nodes' values in NumPy, laid end to end as [row, draw]."""
    each = zip(nodes, values, strict=True)
    parts = [np.broadcast_to(x, (*node.shape, count)).reshape(-1, count) for node, x in each]
    return np.concatenate(parts) if parts else np.zeros((0, count))


def unflattened(rows: Values, shapes: Iterable[Shape]) -> list[Value]:
    """The rows [row, draw] as one value of each shape."""
    values: list[Value] = []
    start = 0
    for shape in shapes:
        end = start + math.prod(shape)
        values.append(rows[start:end].reshape(*shape, *rows.shape[1:]) if shape else rows[start])
        start = end
    return values


def picked(node: Pick, given: Value, xp: ModuleType) -> Value:
    """The value of the node, given that of its array."""
    array = filled(given, node.array.shape, xp)
    if not all(isinstance(pick, Axis) for pick in node.picks):
        array = array[tuple(slice(None) if isinstance(x, Axis) else x for x in node.picks)]
    axes = [pick for pick in node.picks if isinstance(pick, Axis)]
    for k, axis in enumerate(axes):
        if axis.shift:
            array = xp.moveaxis(_shifted(xp.moveaxis(array, k, 0), axis.shift, xp), 0, k)
    slots = [axis.slot for axis in axes]
    ordered = sorted(set(slots), reverse=True)
    if slots != ordered:
        array = xp.einsum(array, [*slots, ...], [*ordered, ...])
    return array.reshape(*node.shape, array.shape[-1])


def _shifted(array: Values, shift: int, xp: ModuleType) -> Values:
    lost = min(abs(shift), len(array))
    if shift > 0:
        return xp.concatenate([array[lost:], xp.repeat(array[-1:], lost, 0)])
    return xp.concatenate([xp.repeat(array[:1], lost, 0), array[: len(array) - lost]])


def summed(node: Total, factors: Sequence[Value], xp: ModuleType) -> Value:
    """The value of the node, whose body is the product of `factors`.

    The largest factor and the product of the others make a matrix product, where that can be.
    """
    full = (*np.broadcast_shapes(node.body.shape, shape_of(node.over)), 1)
    over = {len(full) - 2 - axis.slot for axis in node.over}
    factors = [xp.reshape(x, (1,) * (len(full) - np.ndim(x)) + np.shape(x)) for x in factors]
    outside = [x for x in factors if all(x.shape[k] == 1 for k in over)]
    inside = [x for x in factors if any(x.shape[k] > 1 for k in over)]
    inside.sort(key=lambda x: -math.prod(x.shape[:-1]))
    result = xp.ones((1,) * len(full))
    if inside:
        matrix = reduce(operator.mul, [x for x in inside if x.shape[:-1] == inside[0].shape[:-1]])
        others = [x for x in inside if x.shape[:-1] != inside[0].shape[:-1]]
        result = _contracted(matrix, others, over, xp)
    # An index that no factor uses adds the same term again and again.
    repeats = math.prod(full[k] for k in over if all(x.shape[k] == 1 for x in inside))
    if repeats > 1:
        outside.append(repeats)
    result = reduce(operator.mul, outside, result)
    return result.reshape(result.shape[len(full) - 1 - len(node.shape) :])


def _contracted(a: Value, others: Sequence[Value], over: set[int], xp: ModuleType) -> Value:
    if not others:
        return a.sum(tuple(over), keepdims=True)
    b = reduce(operator.mul, others)
    if min(a.shape[-1], b.shape[-1]) > 1 or math.prod(a.shape[k] for k in over) <= _FEW:
        return (a * b).sum(tuple(over), keepdims=True)
    sizes = [
        1 if k in over else max(both) for k, both in enumerate(zip(a.shape, b.shape, strict=True))
    ]
    a_axes, b_axes, kept = _long_axes(a.shape), _long_axes(b.shape), _long_axes(sizes)
    common = set(a_axes) & set(b_axes)
    if common - over or over & (set(a_axes) ^ set(b_axes)):
        product = xp.einsum(a.squeeze(), a_axes, b.squeeze(), b_axes, kept, optimize=True)
        return product.reshape(sizes)
    # In the order of a plain matrix product, which is the one that XLA has quick code for.
    left = [k for k in a_axes if k not in common]
    right = [k for k in b_axes if k not in common]
    inner = sorted(common)
    rest = [k for k in range(len(sizes)) if k not in common]
    terms = math.prod(a.shape[k] for k in inner)
    a_matrix = xp.transpose(a, rest + inner).reshape(-1, terms)
    b_matrix = xp.transpose(b, inner + rest).reshape(terms, -1)
    product = (a_matrix @ b_matrix).reshape([sizes[k] for k in left + right])
    return product.transpose(np.argsort(left + right)).reshape(sizes)


def _long_axes(shape: Sequence[int]) -> list[int]:
    return [k for k, size in enumerate(shape) if size > 1]

"""Every operation that jumps or kinks, written by a level: the sign or the floor of a smooth gap.

A solver holds each level fixed through a step, so the rates are smooth there, and changes it where
the gap leaves that level's range.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Literal, TypeAlias

import numpy as np

from ensemble.arrays import Value
from ensemble.expressions.nodes import (
    ZERO,
    Call,
    Comparison,
    Negative,
    Node,
    Number,
    Power,
    Product,
    Reciprocal,
    difference,
)

COMPARE: dict[str, Callable[..., np.ndarray]] = {
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
    "==": operator.eq, "!=": operator.ne,
}  # fmt: skip
LevelKind: TypeAlias = Literal["sign", "floor", "root"]
# What the rates do where a level changes. At a "mark" they are smooth, but may peak.
SwitchKind: TypeAlias = Literal["jump", "kink", "root", "mark"]


@dataclass(frozen=True)
class Level:
    """The sign or the floor of a gap. A "root" is the sign of a base under a root."""

    kind: LevelKind
    gap: Node


Locks: TypeAlias = Mapping[Level, Value]  # levels that are held fixed, with their values


@dataclass(frozen=True)
class Switch:
    """A level whose change ends a step."""

    level: Level
    kind: SwitchKind
    on_state: bool  # if not, it depends on time alone and is found before the step is taken


def levels_of(node: Node) -> list[tuple[Level, int]]:
    """The levels that decide `node`, each with -1 if its gap runs the other way round."""
    match node:
        case Comparison(left=left, right=right):
            return [_order(left, right)]
        case Call("min" | "max" as function, each):
            so_far = [each[0], *(Call(function, each[:k]) for k in range(2, len(each)))]
            return [_order(a, b) for a, b in zip(so_far, each[1:], strict=True)]
        case Call("abs", (x,)):
            return [_order(x, ZERO)]
        case Call("floor", (x,)):
            return [(Level("floor", x), 1)]
        case Call("ceil", (x,)):
            return [(Level("floor", Negative(x)), -1)]
        case Call("mod", (x, period)):
            return [(Level("floor", Product((x, Reciprocal(period)))), 1)]
        case Call("sqrt", (base,)):
            return [(Level("root", base), 1)]
        case Power(base, exponent) if not _is_whole(exponent):
            return [(Level("root", base), 1)]
    return []


def switches_of(node: Node) -> list[tuple[Level, SwitchKind]]:
    """The levels that decide `node`, each with what its value does where the level changes."""
    kinks = isinstance(node, Call) and node.function in ("min", "max", "abs")
    kind: SwitchKind = "kink" if kinks else "jump"
    return [(level, "root" if level.kind == "root" else kind) for level, _ in levels_of(node)]


def _is_whole(node: Node) -> bool:
    if isinstance(node, Negative):
        return _is_whole(node.operand)
    return isinstance(node, Number) and node.value % 1 == 0


def _order(a: Node, b: Node) -> tuple[Level, int]:
    """One level for a pair, whichever way round it is written."""
    way = 1 if b == ZERO or (a != ZERO and repr(a) <= repr(b)) else -1
    if way == -1:
        a, b = b, a
    return Level("sign", a if b == ZERO else difference(a, b)), way


def in_branch(
    node: Node, values: Sequence[Value], levels: Sequence["Value | None"], xp: ModuleType
) -> Value:
    """The node's value in the branch that `levels` choose. None leaves a choice open."""
    if isinstance(node, Call) and node.function in ("min", "max"):
        best = values[0]
        for other, level in zip(values[1:], levels, strict=True):
            best = extreme(node.function, best, other, level, xp)
        return best
    (level,) = levels
    assert level is not None
    match node:
        case Comparison(operator=sign):
            return COMPARE[sign](level, 0).astype(np.float64)
        case Call("abs"):
            return level * values[0]
        case Call("mod"):
            return values[0] - level * values[1]
        case Call("sqrt"):
            return power(values[0], exponent=None, xp=xp, level=level)
        case Power():
            return power(values[0], exponent=values[1], xp=xp, level=level)
    return level


def extreme(function: str, a: Value, b: Value, level: "Value | None", xp: ModuleType) -> Value:
    """The "min" or "max" of two values, given the sign of a - b."""
    if level is None:
        return getattr(xp, f"{function}imum")(a, b)
    first = level > 0 if function == "max" else level < 0
    return xp.where(level == 0, (a + b) / 2, xp.where(first, a, b))


def power(
    base: Value, exponent: "Value | None", xp: ModuleType, level: "Value | None" = None
) -> Value:
    """base ^ exponent, or the square root for None. Where the base is 0 the slope is finite.

    An infinite slope there would turn every derivative into NaN, even of a base that stays at 0.
    """
    if level is not None:
        base = xp.where((level < 0) | ((level > 0) & (base > 0)), base, 0)
    empty = base == 0
    safe = xp.where(empty, 1, base)
    if exponent is None:
        return xp.where(empty, 0, xp.sqrt(safe))[()]
    at_zero = xp.where(exponent > 0, (exponent == 1) * base, xp.where(exponent == 0, 1, np.inf))
    if xp is not np and np.ndim(safe) > 1:  # an array over strata
        from ensemble.expressions import array_power

        return xp.where(empty, at_zero, array_power.power(safe, xp.asarray(exponent, float)))
    return xp.where(empty, at_zero, xp.power(safe, exponent))[()]

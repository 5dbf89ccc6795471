"""A system's expressions over lanes.

Several draws are solved side by side, and each is a lane: the last axis of every array. So a
`Scalar` is [lane], a `Vector` is [row, lane] and a `Matrix` is [row, column, lane].
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp

from ensemble.arrays import Value
from ensemble.expressions.array_evaluation import Scaled, unflattened
from ensemble.expressions.branches import Locks
from ensemble.expressions.evaluation import Scope
from ensemble.expressions.nodes import Node
from ensemble.model.equations.system import FIRING, Event, LookBack, System
from ensemble.numerics import lanes
from ensemble.numerics.lanes import Scalar, Vector

Parameters: TypeAlias = Sequence["Value | Scaled"]


class Inputs(NamedTuple):
    """What a group of draws is solved with."""

    rows: Vector  # one for each of the system's inputs
    data: Sequence[Value]  # the arrays that all draws share
    # If they were solved for beforehand: the first rows of the start, and what delays read then.
    start: Vector | None = None
    past: Vector | None = None


def split_inputs(system: System, inputs: Inputs) -> tuple[Parameters, Vector]:
    """The parameters and the start, with the derived ones worked out."""
    p, y0 = system.resolve(inputs.rows, jnp, inputs.data)
    start = _stacked(system.vector, y0, inputs.rows.shape[1:])
    if inputs.start is None:
        return p, start
    return p, jnp.concatenate([inputs.start, start[len(inputs.start) :]])


def values_of(
    system: System,
    wanted: Sequence[Node],
    t: Scalar,
    y: Vector | list[Value] | None,
    p: Parameters,
    lagged: Vector | LookBack | None = None,
    locks: Locks | None = None,
    known: Mapping[Node, Value] | None = None,
) -> Vector:
    """The values of `wanted`, laid end to end. `y` is a vector, or a value for each state.

    `lagged` gives the delayed quantities, and `locks` keeps each switch in a given branch.
    """
    width = jnp.shape(t)
    if y is not None and not isinstance(y, list):
        width = y.shape[1:]
        y = system.split(y)
    past: list[Value] | LookBack | None
    if lagged is None or callable(lagged):
        past = lagged
    else:
        past = unflattened(lagged, (delay.shape for delay in system.delays))
    values = system.compute(wanted, t=t, y=y, p=p, lagged=past, xp=jnp, locks=locks, known=known)
    return _stacked(wanted, values, width)


def changed_by(
    event: Event, state: Mapping[str, Value], values: Vector, firing: Vector
) -> dict[str, Value]:
    """The states that an event changes, given its right sides and where it is `firing`."""
    right_sides = unflattened(values, (node.shape for node in event.values))
    given = {f"value {k}": value for k, value in enumerate(right_sides)}
    is_firing = firing.reshape(*event.shape, -1) * 1.0
    scope = Scope({**state, **given, FIRING: is_firing}, jnp)
    return {name: scope.value(node) for name, node in event.changes}


def _stacked(nodes: Sequence[Node], values: Sequence[Value], width: tuple[int, ...]) -> Vector:
    """The nodes' values as [row, lane]. An array takes a row for each of its elements."""
    if not any(node.shape for node in nodes):
        return lanes.stack(values, width)
    blocks = [
        jnp.broadcast_to(value, (*node.shape, *width)).reshape(-1, *width)
        for node, value in zip(nodes, values, strict=True)
    ]
    return jnp.concatenate(blocks)

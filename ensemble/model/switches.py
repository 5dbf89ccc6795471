"""Where a model's rates can jump: on the clock, which solvers step to, or on the state."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ensemble.model.parser import Tree
from ensemble.model.system import System

# Each pass through a delay smooths the kink at day 0 by one order; the solvers have five.
_ECHOES = 4


class Switch(NamedTuple):
    """A jump comes where `level`, constant in between, changes. `gap` is smooth through it."""

    level: Tree
    gap: Tree


def find(system: System, wanted: Sequence[Tree]) -> tuple[list[Switch], list[Switch]]:
    """The switches in `wanted` that depend on time alone, and those that depend on the state."""
    found = [switch for node in system.nodes(wanted) for switch in _switches(node)]
    # A wave can cross a level and come back within one step, but not within a quarter period.
    waves = [n for n in system.nodes([s.gap for s in found]) if n[0] in ("sin", "cos")]
    quarters = [_whole(("*", wave[1], ("number", 2 / math.pi))) for wave in waves]
    echoes = [
        (">=", ("name", "t"), ("*", ("number", float(k)), delay[2]))
        for delay in system.delays
        for k in range(1, _ECHOES + 1)
    ]
    clock, state = [], []
    for switch in dict.fromkeys([*found, *quarters, *(_switches(e)[0] for e in echoes)]):
        reads = system.reads([switch.gap])
        if reads & set(system.states) or any(n[0] == "delay" for n in system.nodes([switch.gap])):
            state.append(switch)
        elif "t" in reads:
            clock.append(switch)
    # A delayed copy of a jump falls at a time that no step is aimed at.
    for delay in system.delays:
        if any(_switches(node) for node in system.nodes([delay[1]])):
            inside = system.nodes([delay[1]])
            state += [switch for node in inside for switch in _switches(node)]
    return clock, state


def _whole(tree: Tree) -> Switch:
    return Switch(("floor", tree), tree)


def _switches(node: Tree) -> list[Switch]:
    kind = node[0]
    if kind in ("<", "<=", ">", ">="):
        return [Switch(node, ("+", node[1], ("neg", node[2])))]
    if kind in ("floor", "ceil"):
        return [Switch(node, node[1])]
    if kind == "mod":
        return [_whole(("*", node[1], ("inv", node[2])))]
    if kind == "call":
        return [switch for inner in node[1].jumps for switch in _switches(inner)]
    return []

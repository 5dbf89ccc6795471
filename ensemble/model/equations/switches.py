"""Where a model's rates jump, kink or may hold a brief pulse: the places a solver must step to."""

import math
from collections.abc import Sequence

from ensemble.expressions.branches import Level, Switch, SwitchKind, switches_of
from ensemble.expressions.nodes import (
    Call,
    Comparison,
    Decay,
    Delay,
    Name,
    Negative,
    Node,
    Number,
    Product,
    Sum,
    difference,
)
from ensemble.expressions.python_functions import PythonResult
from ensemble.expressions.series import Interpolated, Joined, Knot
from ensemble.model.equations.system import System

# Each pass through a delay smooths the kink at day 0 by one order; the solvers have five.
_WITHOUT_PULSES = Knot, Interpolated, Joined, Decay  # or a series shows them by its knots
_ECHOES = 4
_WAVES = ("sin", "cos")
_SHARP = ("exp", "tanh")


def find(system: System, wanted: Sequence[Node]) -> list[Switch]:
    """The switches that can change while `wanted` is followed: inner ones first, marks last."""
    kinds: dict[Level, SwitchKind] = {}
    for node in system.nodes(wanted):
        of_node = node.function.switches if isinstance(node, PythonResult) else switches_of(node)
        for level, kind in of_node:
            if kind == "jump" or kinds.get(level, "mark") == "mark":
                kinds[level] = kind
    for level in _marks(system, wanted):
        kinds.setdefault(level, "mark")
    switches = []
    for level, kind in kinds.items():
        reads = system.reads([level.gap])
        inner = system.nodes([level.gap]) if system.delays else ()
        delayed = any(isinstance(node, Delay) for node in inner)
        on_state = not reads.isdisjoint(system.states) or (delayed and "t" in reads)
        if on_state or "t" in reads:
            switches.append(Switch(level=level, kind=kind, on_state=on_state))
    return sorted(switches, key=lambda switch: switch.kind == "mark")


def branches(system: System, wanted: Sequence[Node]) -> list[Switch]:
    """The switches of `wanted` at which a rate jumps or kinks."""
    return [switch for switch in find(system, wanted) if switch.kind in ("jump", "kink")]


def equalities_in_triggers(system: System) -> list[Comparison]:
    """Each `==` and `!=` that an event waits on. Its sides are equal for the instant they cross."""
    nodes = system.nodes([event.trigger for event in system.events if event.trigger])
    return [x for x in nodes if isinstance(x, Comparison) and x.operator in ("==", "!=")]


def hidden(system: System, wanted: Sequence[Node]) -> bool:
    """Whether a Python function may jump at a place that cannot be found."""
    return any(isinstance(x, PythonResult) and x.function.hidden for x in system.nodes(wanted))


def clocks(system: System) -> set[str]:
    """Time, and the states that only count it: those whose rates depend on nothing else."""
    timing = {"t"}
    states = set(system.states) - set(system.settable)
    needs = {
        s: system.reads([r]) & states for s, r in zip(system.states, system.rates, strict=True)
    }
    while new := {state for state in states if needs[state] <= timing} - timing:
        timing |= new
    return timing


def reads_a_clock(system: System, wanted: Sequence[Node]) -> bool:
    """Whether `wanted` may change with time in some way that no series' knots show."""
    timing = clocks(system)
    used = system.reads(wanted)
    roots = [*wanted, *(node for name, node in system.definitions if name in used)]
    inner = (x.operands for x in system.nodes(wanted) if not isinstance(x, _WITHOUT_PULSES))
    return any(isinstance(x, Name) and x.name in timing for nodes in (roots, *inner) for x in nodes)


def _marks(system: System, wanted: Sequence[Node]) -> list[Level]:
    """A smooth pulse peaks where a difference such as t - t0 is 0, or at a quarter of a wave."""
    nodes = system.nodes(wanted)
    timing = clocks(system)
    curved = {x for x in nodes if isinstance(x, Call) and x.function in (*_WAVES, *_SHARP)}
    sharp = set(system.nodes([x.arguments[0] for x in curved if x.function in _SHARP]))
    marks: list[Level] = []
    for node in nodes:
        wave = isinstance(node, Call) and node.function in _WAVES
        if not wave and not isinstance(node, Sum):
            continue
        moving = system.reads([node]) & {"t", *system.states} - set(system.settable)
        timed = bool(moving) and moving <= timing
        if wave:
            if timed:
                marks.append(Level("floor", Product((*node.operands, Number(2 / math.pi)))))
        elif timed:
            if curved.isdisjoint(system.nodes([node])):
                marks.append(Level("sign", node))
        elif moving and node in sharp and len(set(map(_is_negated, node.operands))) > 1:
            marks.append(Level("sign", node))
    for delay in system.delays:
        times = (Product((Number(float(k)), delay.length)) for k in range(1, _ECHOES + 1))
        marks += [Level("sign", difference(Name("t"), time)) for time in times]
    return marks


def _is_negated(term: Node) -> bool:
    """Whether the term is written with a minus sign, on itself or on a factor."""
    if isinstance(term, Negative):
        return not _is_negated(*term.operands)
    if isinstance(term, Product):
        return sum(map(_is_negated, term.operands)) % 2 == 1
    return isinstance(term, Number) and term.value < 0

"""The states that a run needs beside the model's own: what events set, and what is accumulated."""

import functools
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace

from ensemble.expressions.array_nodes import ArrayName, spread
from ensemble.expressions.nodes import (
    ZERO,
    Call,
    Cumulative,
    Decay,
    Delay,
    Name,
    Negative,
    Node,
    Product,
    Sum,
    difference,
    renamed,
)
from ensemble.model.equations.system import LUMP, Event, System

_KEPT = 32  # systems: each solve asks several times, and districts ask for thousands of solves
WINDOW = "window "  # begins the name of a total that is only read less its own past


def counts(system: System, wanted: Sequence[Node]) -> list[Cumulative]:
    """The integrals that computing `wanted` needs."""
    return [node for node in system.nodes(wanted) if isinstance(node, Cumulative)]


def with_hidden(
    system: System, wanted: Sequence[Node], settled: bool = False
) -> tuple[System, tuple[Node, ...]]:
    """The system and `wanted`, with a state for each such parameter and each integral that is used.

    Once all has `settled`, an integral over a window is the window times its quantity.
    """
    uncompared = system.start, system.start_date, system.marked, system.transitions
    return _with_hidden(system, tuple(wanted), settled, uncompared)


@functools.lru_cache(_KEPT)
def _with_hidden(
    system: System, wanted: Sequence[Node], settled: bool, _: Hashable
) -> tuple[System, tuple[Node, ...]]:
    """The last argument has what two equal systems may yet differ in."""
    system = _with_needed_lumps(system, wanted)
    rates = {name: spread(ZERO, system.strata.dims(name)) for name in system.settable}
    strata = system.strata
    names: dict[Node, str] = {}

    def plain(node: Node) -> Node:
        nonlocal strata
        node = node.map(plain)
        if not isinstance(node, Cumulative):
            return node
        if node.window and settled:
            return Product((node.window, node.quantity))
        if node not in names:
            name = names[node] = _state_of(node, node.name or str(len(names)))
            rates[name] = spread(_discounted(node.quantity, node), node.shape)
            strata = strata.with_shape(name, node.shape)
        total = strata.node(names[node])
        return difference(total, Delay(total, node.window)) if node.window else total

    if counts(system, [*dict(system.definitions).values(), *system.computed, *wanted]):
        # A start value and the period may read definitions too.
        starts = [*dict(system.derived).values(), system.period or ZERO]
        used = system.reads([*system.computed, *system.infections, *starts, *wanted])
        kept = tuple(item for item in system.definitions if item[0] in used)
        system = replace(system, definitions=kept).map(plain)
        wanted = [plain(node) for node in wanted]
    if not rates:
        return system, tuple(wanted)
    extended = replace(
        system, states=(*system.states, *rates), rates=(*system.rates, *rates.values())
    )
    return replace(extended, hidden=tuple(rates), strata=strata), tuple(wanted)


def _state_of(count: Cumulative, label: str) -> str:
    return f"{WINDOW if count.window else 'cumulative '}{label}"


def _discounted(amount: Node, count: Cumulative) -> Node:
    if count.rate is None:
        return amount
    return Product((amount, Call("exp", (Decay((Negative(count.rate), Name("t"))),))))


def _with_needed_lumps(system: System, wanted: Sequence[Node]) -> System:
    """The system in which each lump that `wanted` or a rate depends on is a change to a state."""
    written = system.with_lumps
    if not written:
        return system
    system = replace(system, with_lumps=())
    needed: set[str] = set()
    # A lump may itself read another count.
    while more := {x.name for x in counts(system, [*system.computed, *wanted]) if x.name} - needed:
        needed |= more
        events = [_adding(system, event, needed) for event in written]
        listed = {event.name for event in system.events}
        system = replace(system, events=tuple(x for x in events if x.changes or x.name in listed))
    return system


def _adding(system: System, event: Event, needed: Collection[str]) -> Event:
    """The event with its lumps to these counts among its changes."""
    values, changes = list(event.values), dict(event.changes)
    for lump in event.lumps:
        if lump.count in needed:
            count = dict(system.definitions)[lump.count]
            assert isinstance(count, Cumulative)
            state = _state_of(count, count.name)
            before = changes.get(state, ArrayName(state, count.shape))
            changes[state] = Sum((before, renamed(lump.received, {LUMP: f"value {len(values)}"})))
            values.append(_discounted(lump.amount, count))
    return replace(event, values=tuple(values), changes=tuple(changes.items()), lumps=())

"""The states that a run needs beside the model's own: what events set, and what is accumulated."""

from collections.abc import Sequence
from dataclasses import replace

from ensemble.expressions.array_nodes import spread
from ensemble.expressions.nodes import (
    ZERO,
    Cumulative,
    Delay,
    Node,
    Product,
    difference,
)
from ensemble.model.equations.system import System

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
            name = names[node] = f"{WINDOW if node.window else 'cumulative '}{len(names)}"
            rates[name] = spread(node.quantity, node.shape)
            strata = strata.with_shape(name, node.shape)
        total = strata.node(names[node])
        return difference(total, Delay(total, node.window)) if node.window else total

    if counts(system, [node for _, node in system.definitions] + system.computed):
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

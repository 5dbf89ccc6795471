"""From the [start] of a model or an experiment to a checked `Start`."""

import numpy as np

from ensemble.errors import InputError, require
from ensemble.expressions.array_nodes import masked, spread
from ensemble.expressions.nodes import Node, Sum, has_delay
from ensemble.model.building.reading import Reader
from ensemble.model.equations.hidden_states import counts
from ensemble.model.equations.strata import split
from ensemble.model.equations.system import Start, System
from ensemble.model.layout.schema import StartEntry


def read_start(reader: Reader, system: System, entry: StartEntry | None) -> Start | None:
    """The start, if there is one. `system` has all but that."""
    if entry is None:
        return None
    with reader.document.at("start"):
        if any(count.window for count in counts(system, system.rates)):
            raise InputError(
                "[start] cannot go with a rate that reads a count over a window, since counts "
                "start from 0. Let that rate read a state or a delay instead."
            )
    former: dict[str, Node] = {}
    for key, given in entry.with_.items():
        with reader.document.at("start", "with", key):
            former |= _former(reader, key, given, earlier=former)
    return Start(at=entry.at, former=tuple(former.items()), period=_period(reader, system, entry))


def _former(reader: Reader, key: str, given: object, earlier: dict[str, Node]) -> dict[str, Node]:
    """The parameters that one line of `with` is about, each with its whole value before time 0."""
    strata = reader.strata
    name, subscripts = split(key)
    if name in reader.states:
        raise InputError(f"{name} is a state. `with` gives parameters their values before time 0.")
    if name in reader.file.joint:
        raise InputError(f"{name} scales other parameters. In `with`, give each of those a value.")
    require("parameter", name, reader.parameters)
    if isinstance(given, list | dict):
        raise InputError(
            f"Give {key} one number or an expression. For other values by label, give each "
            "element a line."
        )
    value = _of_parameters(reader, given, "start", "with", key)
    if not subscripts:
        return {name: spread(value, strata.dims(name))}
    chosen = np.zeros(strata.size(name), bool)
    chosen[strata.numbers(name, subscripts)] = True
    chosen = chosen.reshape(strata.dims(name))
    others = masked(earlier.get(name, strata.node(name)), ~chosen)
    return {name: Sum((others, masked(value, chosen)))}


def _of_parameters(reader: Reader, given: object, *keys: str) -> Node:
    node = reader.expression(given, {}, *keys, known={*reader.parameters, "pi"})
    if has_delay(node):
        raise InputError("A value cannot hold a delay or a cumulative count.")
    return node


def _period(reader: Reader, system: System, entry: StartEntry) -> Node | None:
    with reader.document.at("start", "period"):
        if entry.at == "equilibrium":
            if entry.period is not None:
                raise InputError('`period` goes with at = "cycle".')
            return None
        if entry.period is not None:
            return _of_parameters(reader, entry.period, "start", "period")
        if system.period is None:
            raise InputError("A start on the cycle needs its period: add period = 365.")
        return system.period

"""From the sections of a model file to a checked `System`."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ensemble.errors import InputError, require
from ensemble.expressions.array_nodes import masked
from ensemble.expressions.nodes import Cumulative, Delay, Negative, Node, walk
from ensemble.expressions.parser import is_name, plain
from ensemble.model.building import outside, split_infections
from ensemble.model.building.declarations import GivenLine
from ensemble.model.building.events import read_events
from ensemble.model.building.flows import flows
from ensemble.model.building.placing import Pieces
from ensemble.model.building.reading import Reader
from ensemble.model.building.time_series import read_series
from ensemble.model.equations.strata import Strata, split
from ensemble.model.equations.system import Named, System
from ensemble.model.layout.document import Document
from ensemble.model.layout.schema import ModelFile


def build(
    file: ModelFile, document: Document, strata: Strata, givens: Sequence[GivenLine]
) -> System:
    """The system that a model file describes. Any mistake in it is refused with its line."""
    reader = Reader(file, document, strata)
    infected = tuple(dict.fromkeys(map(plain, file.infected)))
    with document.at("infected"):
        for name in infected:
            if split(name)[1] and split(name)[0] in strata.axes:
                raise InputError(f'`infected` takes bare names: write "{split(name)[0]}".')
            require("state", name, reader.states)
    definitions = read_series(reader) + reader.definitions()
    rates, infections, inflows = _dynamics(reader, infected, definitions)
    derived, numbers = reader.derived(givens)
    system = System(
        states=reader.states,
        parameters=reader.parameters,
        rates=rates,
        definitions=definitions,
        derived=derived,
        infected=infected,
        infections=infections,
        hosts=_hosts(reader, infected),
        strata=reader.strata,
        start_date=file.start_date,
    )
    if not infections:  # then what the infected cause to appear is taken to be new
        caused = ([x for x in own if system.reads([x]) & set(infected)] for own in inflows.values())
        if any(terms := list(caused)):
            system = replace(
                system, infections=tuple(map(reader.summed, infected, terms)), marked=False
            )
    system = replace(system, events=read_events(reader, system), period=_period(reader, system))
    _check_delays(reader, system)
    outside.notice(system)
    return system.pinned(numbers)


def _dynamics(
    reader: Reader, infected: tuple[str, ...], definitions: Named
) -> tuple[tuple[Node, ...], tuple[Node, ...], dict[str, list[Node]]]:
    """The rate of each state; and each infected one's new infections, and flows from nowhere."""
    strata, document = reader.strata, reader.document
    terms: dict[str, list[Node]] = {name: [] for name in reader.states}
    new: dict[str, list[Node]] = {name: [] for name in infected}
    inflows: dict[str, list[Node]] = {name: [] for name in infected}
    flowing = {name: np.zeros(strata.dims(name), bool) for name in reader.states}
    for flow in (every := list(flows(reader))):
        for end, term in ((flow.source, Negative(flow.loss)), (flow.target, flow.gain)):
            if end:
                terms[end.name].append(term)
                flowing[end.name] |= end.covers(strata)
        if flow.source and flow.target and flow.source.name not in new and flow.target.name in new:
            new[flow.target.name].append(flow.gain)
        if not flow.source and flow.target and flow.target.name in new:
            inflows[flow.target.name].append(flow.gain)
    # Without any plain infection, `build` takes every gain that the infected cause.
    unmarked = set(infected) - {split(key)[0] for key in reader.file.new_infections}
    for flow in every if any(new.values()) or reader.file.new_infections else ():
        if flow.source or not flow.target or flow.target.name not in unmarked:
            continue
        if split_infections.is_infection(
            flow, every, definitions=dict(definitions), states=reader.states, infected=infected
        ):
            new[flow.target.name].append(flow.gain)
    equations = {name: Pieces(strata, name) for name in reader.states}
    for key, text in reader.file.equations.items():
        with document.at("equations", key):
            left = state_of(key)
            own = equations[name := require("state", split(left)[0], reader.states)]
            taken = not strata.dims(name) and own.labels >= 0
            reader.piece(
                own := Pieces(strata, name) if taken else own, left, text, "equations", key
            )
            if taken or (flowing[name] & (own.labels >= 0)).any():
                raise InputError(f"{name} has flows or an equation already. Keep one of them.")
    for name, own in equations.items():
        terms[name] += own.terms()
        # Elements that no flow reaches hold still, but those that equations leave out are a slip.
        still = ~flowing[name] & (own.labels < 0)
        if (still.all() and name not in reader.changed) or (still.any() and own.terms()):
            idle = (
                strata.heading(name) if still.all() else strata.element(name, int(still.argmax()))
            )
            message = f'Nothing changes {idle}. Give it a flow or an equation ("0" holds it still).'
            key = next(key for key in reader.file.states if split(key)[0] == name)
            raise document.error(message, "states", key)
    marked: dict[str, Pieces] = {}
    for key, text in reader.file.new_infections.items():
        with document.at("new_infections", key):
            name = require("infected state", split(key)[0], infected)
        own = marked.setdefault(name, Pieces(strata, name))
        reader.piece(own, key, text, "new_infections", key)
    for name, own in marked.items():
        new[name] = own.terms() + [
            masked(x, own.labels < 0) for x in new[name] if own.labels.min() < 0
        ]
    rates, infections = (tuple(reader.summed(*item) for item in x.items()) for x in (terms, new))
    return rates, infections if any(new.values()) else (), inflows


def _hosts(reader: Reader, infected: tuple[str, ...]) -> tuple[tuple[str, tuple[str, ...]], ...]:
    strata, found = reader.strata, dict[str, tuple[str, ...]]()
    for host, members in reader.file.hosts.items():
        with reader.document.at("hosts", host):
            states: list[str] = []
            for name, subscripts in map(split, members):
                every = strata.elements(require("state", name, reader.states))
                chosen = strata.numbers(name, subscripts or strata.axes.get(name, ()))
                states += [every[k] for k in chosen.ravel()]
            if not is_name(host):
                raise InputError("Name a host with letters, digits and _.")
            if not {split(name)[0] for name in members} & set(infected):
                raise InputError(f"The host {host} needs at least one of the infected states.")
            if twice := set(states) & {s for other in found.values() for s in other}:
                raise InputError(f"{min(twice)} belongs to two hosts. Keep it in one.")
            found[plain(host)] = tuple(states)
    return tuple(found.items())


def _period(reader: Reader, system: System) -> Node | None:
    if reader.file.period is None:
        return None
    node = reader.expression(reader.file.period, {}, "period")
    if system.reads([node]) & {"t", *system.states, *reader.settable}:
        raise reader.document.error("`period` may depend on constant parameters only.", "period")
    return node


def _check_delays(reader: Reader, system: System) -> None:
    def looks_back(node: Node) -> bool:
        return isinstance(node, Delay) or (isinstance(node, Cumulative) and bool(node.window))

    for node, keys in reader.places:
        for past in filter(looks_back, walk(node)):
            what = "a delay" if isinstance(past, Delay) else "a window"
            if system.reads(past.operands[1:]) & {"t", *system.states, *reader.settable}:
                message = (
                    f"The length of {what} may depend on parameters only, which no event sets."
                )
                raise reader.document.error(message, *keys)
            if isinstance(past, Delay) and any(map(looks_back, system.nodes(past.operands))):
                message = "A delay cannot hold another, or a window. Add their lengths instead."
                raise reader.document.error(message, *keys)


def state_of(key: str) -> str:
    """S from the ways papers head an equation: S, S' or dS/dt."""
    key = re.sub(r"^([^\[]*)['′](\[.*\])$", r"\1\2", plain(key).strip())
    found = re.fullmatch(r"d\s*(.+?)\s*/\s*dt|(.+?)['′]?", key)
    return (found[1] or found[2]) if found else key

"""From the sections of a model file to a checked `System`."""

from collections.abc import Sequence
from dataclasses import replace

from ensemble.errors import InputError, require
from ensemble.expressions.nodes import Cumulative, Delay, Node, has_delay, walk
from ensemble.expressions.parser import is_name, plain
from ensemble.model.building import outside, recurrences
from ensemble.model.building.declarations import GivenLine
from ensemble.model.building.events import with_events
from ensemble.model.building.infections import with_infections
from ensemble.model.building.rates import read_rates
from ensemble.model.building.reading import Reader
from ensemble.model.building.start import read_start
from ensemble.model.building.time_series import read_series
from ensemble.model.equations.strata import Strata, split
from ensemble.model.equations.system import System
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
    rates, flows, in_equations = read_rates(reader)
    derived, numbers = reader.derived(givens, definitions)
    system = System(
        states=reader.states,
        parameters=reader.parameters,
        rates=rates,
        definitions=definitions,
        derived=derived,
        infected=infected,
        transitions=(*flows, *in_equations),
        hosts=_hosts(reader, infected),
        strata=reader.strata,
        start_date=file.start_date,
    )
    system = with_infections(system, reader, flows)
    system = replace(with_events(reader, system), period=_period(reader, system))
    _check_delays(reader, system)
    _check_discounts(reader, system)
    _check_recurrences(reader, system)
    outside.notice(system)
    return replace(system, start=read_start(reader, system, file.start)).pinned(numbers)


def _hosts(reader: Reader, infected: tuple[str, ...]) -> tuple[tuple[str, tuple[str, ...]], ...]:
    strata = reader.strata
    hosts: dict[str, tuple[str, ...]] = {}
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
            if twice := set(states) & {s for other in hosts.values() for s in other}:
                raise InputError(f"{min(twice)} belongs to two hosts. Keep it in one.")
            hosts[plain(host)] = tuple(states)
    return tuple(hosts.items())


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
            if any(map(looks_back, system.nodes(past.operands[1:]))):
                raise reader.document.error(f"The length of {what} cannot hold a delay.", *keys)


def _check_discounts(reader: Reader, system: System) -> None:
    for node, keys in reader.places:
        for rate in (x.rate for x in walk(node) if isinstance(x, Cumulative) and x.rate):
            changing = system.reads([rate]) & {"t", *system.states, *reader.settable}
            if changing or any(map(has_delay, system.nodes([rate]))):
                message = "A discount rate may depend on parameters only, which no event sets."
                raise reader.document.error(message, *keys)


def _check_recurrences(reader: Reader, system: System) -> None:
    for node, keys in reader.places:
        if recurrences.unseen_switch(system, node):
            raise reader.document.error(
                "A recurrence cannot hold an if, min, max or the like that changes in a run. "
                "Give that part a definition of its own.",
                *keys,
            )

"""Which gains of the infected states are new infections."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ensemble.errors import require
from ensemble.expressions.array_nodes import masked
from ensemble.expressions.nodes import Node
from ensemble.model.building import split_infections
from ensemble.model.building.placing import Pieces
from ensemble.model.building.reading import Reader
from ensemble.model.equations.strata import split
from ensemble.model.equations.system import System
from ensemble.model.equations.transitions import End, Transition


def with_infections(system: System, reader: Reader, flows: Sequence[Transition]) -> System:
    """The system with its new infections, if any can be found.

    They are the flows from an uninfected state to an infected one, and any gain from nowhere
    that shows itself to be one. [new_infections] has the last word.
    """
    new: dict[str, list[Node]] = {name: [] for name in system.infected}
    for flow in flows:
        if any(end.state not in system.infected for end in flow.takes):
            for end in flow.gives:
                if end.state in system.infected:
                    new[end.state].append(end.flow)
    if not any(new.values()) and not reader.file.new_infections:
        return _with_a_guess(system, reader, flows)

    given = {split(key)[0] for key in reader.file.new_infections}
    for flow, end in _gains_from_nowhere(system, flows):
        if end.state not in given and split_infections.is_infection(system, flows, flow, end):
            new[end.state].append(end.flow)
    for name, pieces in _given(system, reader).items():
        left_out = pieces.labels < 0  # the elements that keep what the flows show
        kept = [masked(term, left_out) for term in new[name]] if left_out.any() else []
        new[name] = pieces.terms() + kept
    return replace(system, infections=tuple(reader.summed(name, new[name]) for name in new))


def _with_a_guess(system: System, reader: Reader, flows: Sequence[Transition]) -> System:
    """With nothing else to go by, what the infected cause to appear is taken to be new."""
    new: dict[str, list[Node]] = {name: [] for name in system.infected}
    for _, end in _gains_from_nowhere(system, flows):
        if system.reads([end.flow]) & set(system.infected):
            new[end.state].append(end.flow)
    if not any(new.values()):
        return system
    infections = tuple(reader.summed(name, new[name]) for name in new)
    return replace(system, infections=infections, marked=False)


def _gains_from_nowhere(
    system: System, flows: Sequence[Transition]
) -> Iterator[tuple[Transition, End]]:
    """Each flow into an infected state that has no source, with that end of it."""
    for flow in flows:
        for end in flow.gives:
            if not flow.takes and end.state in system.infected:
                yield flow, end


def _given(system: System, reader: Reader) -> dict[str, Pieces]:
    """What [new_infections] says of each state that it names."""
    given: dict[str, Pieces] = {}
    for key, text in reader.file.new_infections.items():
        with reader.document.at("new_infections", key):
            name = require("infected state", split(key)[0], system.infected)
        pieces = given.setdefault(name, Pieces(reader.strata, name))
        reader.piece(pieces, key, text, "new_infections", key)
    return given

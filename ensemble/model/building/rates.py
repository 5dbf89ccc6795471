"""The rate of each state, from a model file's [flows] and [equations]."""

import re
from typing import NamedTuple

import numpy as np

from ensemble.errors import InputError, require
from ensemble.expressions.nodes import Negative, Node
from ensemble.expressions.parser import plain
from ensemble.model.building import pairing
from ensemble.model.building.flows import read_flows
from ensemble.model.building.placing import Pieces
from ensemble.model.building.reading import Piece, Reader
from ensemble.model.equations.strata import split
from ensemble.model.equations.transitions import Transition


class StateRates(NamedTuple):
    """How the states change."""

    rates: tuple[Node, ...]  # one for each state
    flows: list[Transition]
    in_equations: list[Transition]


def read_rates(reader: Reader) -> StateRates:
    """The rates and their transitions. An equation stays as it was written, rounding and all."""
    terms: dict[str, list[Node]] = {name: [] for name in reader.states}
    flowing = {name: np.zeros(reader.strata.dims(name), bool) for name in reader.states}
    flows = []
    for flow, places in read_flows(reader):
        flows.append(flow)
        for end in flow.takes:
            terms[end.state].append(Negative(end.flow))
        for end in flow.gives:
            terms[end.state].append(end.flow)
        for place in places:
            flowing[place.name] |= place.covers(reader.strata)
    equations, lines = _read_equations(reader, flowing)
    for name, pieces in equations.items():
        terms[name] += pieces.terms()
        _refuse_idle(reader, pieces, flowing[name])
    return StateRates(
        rates=tuple(reader.summed(name, terms[name]) for name in reader.states),
        flows=flows,
        in_equations=pairing.transitions_of(reader, lines),
    )


def _read_equations(
    reader: Reader, flowing: dict[str, np.ndarray]
) -> tuple[dict[str, Pieces], list[pairing.EquationLine]]:
    """Each state's equation, and the lines of those. `flowing` are the elements with flows."""
    equations = {name: Pieces(reader.strata, name) for name in reader.states}
    read: list[tuple[Piece, tuple[str, ...]]] = []
    for key, text in reader.file.equations.items():
        with reader.document.at("equations", key):
            left = _state_of(key)
            name, subscripts = split(left)
            pieces = equations[require("state", name, reader.states)]
            twice = InputError(f"{name} has flows or an equation already. Keep one of them.")
            if not reader.strata.dims(name) and pieces.terms():
                raise twice
            read.append((reader.piece(pieces, left, text, "equations", key), subscripts))
            if (flowing[name] & (pieces.labels >= 0)).any():
                raise twice
    lines = [
        pairing.EquationLine(
            place=piece.place,
            subscripts=subscripts,
            frame=piece.frame,
            formula=piece.formula,
            holds=equations[piece.place.name].holds(piece.place),
        )
        for piece, subscripts in read
        if piece.formula is not None
    ]
    return equations, lines


def _refuse_idle(reader: Reader, equation: Pieces, flowing: np.ndarray) -> None:
    """Elements that no flow reaches hold still, but those that equations leave out are a slip."""
    name = equation.name
    still = ~flowing & (equation.labels < 0)
    if still.all() and name not in reader.changed:
        idle = reader.strata.heading(name)
    elif still.any() and equation.terms():
        idle = reader.strata.element(name, int(still.argmax()))
    else:
        return
    message = f'Nothing changes {idle}. Give it a flow or an equation ("0" holds it still).'
    key = next(key for key in reader.file.states if split(key)[0] == name)
    raise reader.document.error(message, "states", key)


def _state_of(key: str) -> str:
    """S from the ways papers head an equation: S, S' or dS/dt."""
    key = re.sub(r"^([^\[]*)['′](\[.*\])$", r"\1\2", plain(key).strip())
    heading = re.fullmatch(r"d\s*(.+?)\s*/\s*dt|(.+?)['′]?", key)
    return (heading[1] or heading[2]) if heading else key

"""The flows of a model file, each laid out for the states at its two ends."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ensemble.errors import InputError, require
from ensemble.expressions.nodes import Node
from ensemble.expressions.parser import plain
from ensemble.model.building.placing import Place, existing
from ensemble.model.building.reading import Reader
from ensemble.model.equations.strata import split


class Flow(NamedTuple):
    """One flow, with what it takes from its source and gives to its target."""

    arrow: str
    text: str
    source: Place | None
    target: Place | None
    loss: Node  # laid out as the source is
    gain: Node  # laid out as the target is


def flows(reader: Reader) -> Iterator[Flow]:
    """Each flow of the file."""
    strata = reader.strata
    for arrow, given in reader.file.flows.items():
        with reader.document.at("flows", arrow):
            source, target = ends_of(reader, arrow)
            ends = [end for end in (source, target) if end]
            frame = reader.binder.frame(index for end in ends for index in end.indices(strata))
        for text in given if isinstance(given, list) else [given]:
            rate = existing(reader.expression(text, frame, "flows", arrow), ends, frame)
            loss, gain = (x.receive(rate, frame, strata) if x else rate for x in (source, target))
            yield Flow(
                arrow=arrow, text=str(text), source=source, target=target, loss=loss, gain=gain
            )


def sides_of(arrow: str) -> list[str]:
    """The text on each side of an arrow."""
    return [end.strip() for end in re.split(r"(?:-+>|→)(?![^\[]*\])", plain(arrow))]


def ends_of(reader: Reader, arrow: str) -> tuple[Place | None, Place | None]:
    """The source and the target that an arrow names."""
    ends = sides_of(arrow)
    if len(ends) == 2:
        for end in filter(None, ends):
            require("state", split(end)[0], reader.states)
        source, target = (Place.read(reader.binder, end) if end else None for end in ends)
        if source != target:
            return source, target
    raise InputError('Name a flow "S -> I", a birth "-> S" and a death "I ->".')

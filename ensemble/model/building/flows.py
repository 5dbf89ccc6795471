"""From the [flows] of a model file to transitions."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from ensemble.errors import InputError, require
from ensemble.expressions.array_nodes import shape_of
from ensemble.expressions.nodes import Node, Product
from ensemble.expressions.parser import plain
from ensemble.model.building.indexing import Frame
from ensemble.model.building.placing import Place, existing
from ensemble.model.building.reading import Reader, written
from ensemble.model.equations.strata import split
from ensemble.model.equations.transitions import ONE, End, Transition

_ARROW = re.compile(r"(?:-+>|→)(?![^\[]*\])")  # but not within a label
_COUNTED = re.compile(r"([0-9.]+|\(.*\))\s+(.+)")  # as in "2 A" or "(n - 1) A"
_HOW = 'Name a flow "S -> I", a birth "-> S" and a death "I ->".'


class Member(NamedTuple):
    """A state as an arrow names it."""

    place: Place
    subscripts: tuple[str, ...]
    stoichiometry: Node


class Sides(NamedTuple):
    """The two sides of an arrow."""

    takes: list[Member]
    gives: list[Member]

    @property
    def places(self) -> list[Place]:
        """The places on both sides."""
        return [member.place for member in (*self.takes, *self.gives)]

    @property
    def is_plain(self) -> bool:
        """Whether it moves individuals one by one, from at most one place to at most one."""
        one_by_one = all(member.stoichiometry == ONE for member in (*self.takes, *self.gives))
        return one_by_one and len(self.takes) <= 1 and len(self.gives) <= 1


def read_flows(reader: Reader) -> Iterator[tuple[Transition, list[Place]]]:
    """Each flow of the file, with the places at its ends."""
    for arrow, given in reader.file.flows.items():
        with reader.document.at("flows", arrow):
            sides = _sides(reader, arrow)
            indices = (index for place in sides.places for index in place.indices(reader.strata))
            frame = reader.binder.frame(indices)
        rates = given if isinstance(given, list) else [given]
        for rate in rates:
            yield _transition(reader, arrow, rate, sides=sides, frame=frame), sides.places


def _transition(
    reader: Reader, arrow: str, given: object, *, sides: Sides, frame: Frame
) -> Transition:
    with reader.document.at("flows", arrow):
        formula = written(given)
    bound = reader.bound(formula, frame, "flows", arrow)
    rate = existing(bound, sides.places, frame)

    def end(member: Member) -> End:
        flow = rate
        if member.stoichiometry != ONE:
            count = reader.bound(member.stoichiometry, frame, "flows", arrow)
            flow = existing(Product((count, bound)), sides.places, frame)
        return End(
            state=member.place.name,
            flow=member.place.receive(flow, frame, reader.strata),
            subscripts=member.subscripts,
            count=member.stoichiometry,
            picks=tuple(
                x if isinstance(x, int) else replace(frame[x.index].axis, shift=x.shift)
                for x in member.place.subscripts
            ),
        )

    return Transition(
        rate=rate,
        takes=tuple(map(end, sides.takes)),
        gives=tuple(map(end, sides.gives)),
        formula=formula,
        arrow=arrow,
        text=str(given),
        shape=shape_of(index.axis for index in frame.values()),
    )


def ends_of(reader: Reader, arrow: str) -> tuple[Place | None, Place | None]:
    """The source and the target of an event's move."""
    sides = _sides(reader, arrow)
    if not sides.is_plain:
        raise InputError('An event moves from one state to one, as in "S -> V". Write each move.')
    source = sides.takes[0].place if sides.takes else None
    target = sides.gives[0].place if sides.gives else None
    return source, target


def _sides(reader: Reader, arrow: str) -> Sides:
    texts = _ARROW.split(plain(arrow))
    if len(texts) != 2:
        raise InputError(_HOW)
    takes, gives = ([_member(reader, part) for part in _parts(text)] for text in texts)
    sides = Sides(takes, gives)
    if sides.is_plain:
        if [x.place for x in takes] == [x.place for x in gives]:
            raise InputError(_HOW)
        return sides
    # S + I -> 2 I would count two new infections and one recovery, and so give a wrong R0.
    on_both = {x.place.name for x in takes} & {x.place.name for x in gives}
    if on_both:
        raise InputError(
            f"{min(on_both)} is on both sides. Write only the net change: "
            '"S -> I", and not "S + I -> 2 I".'
        )
    return sides


def _parts(side: str) -> list[str]:
    """One side of an arrow, cut at each + that is not within brackets."""
    if not side.strip():
        return []
    parts, depth = [""], 0
    for token in re.findall(r"\[[^]]*\]|.", side, re.DOTALL):
        if token == "(":
            depth += 1
        elif token == ")":
            depth -= 1
        if token == "+" and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def _member(reader: Reader, text: str) -> Member:
    count: Node = ONE
    if counted := _COUNTED.fullmatch(text):
        count, text = written(counted[1]), counted[2]
    name, subscripts = split(text)
    require("state", name, reader.states)
    return Member(place=Place.read(reader.binder, text), subscripts=subscripts, stoichiometry=count)

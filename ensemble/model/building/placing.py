"""The left sides of flows, equations and definitions: which elements an expression is for."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ensemble.errors import InputError
from ensemble.expressions.array_nodes import Axis, Pick, masked, shape_of, spread, total
from ensemble.expressions.nodes import Node
from ensemble.model.building.indexing import Binder, Frame, Running, within
from ensemble.model.equations.strata import Strata, split


class Place(NamedTuple):
    """S[a + 1, town]: a name, with a position or an index for each of its strata."""

    name: str
    subscripts: tuple[int | Running, ...] = ()

    @classmethod
    def read(cls, binder: Binder, text: str) -> "Place":
        """The place that a left side names."""
        name, written = split(text)
        subscripts = binder.subscripts(name, written)
        indices = [x.index for x in subscripts if isinstance(x, Running)]
        if len(set(indices)) < len(indices):
            raise InputError(f"{text} has one index twice. Give each place its running letter.")
        return cls(name=name, subscripts=tuple(subscripts))

    @property
    def label_count(self) -> int:
        """How many of its subscripts are labels, and not indices."""
        return sum(isinstance(x, int) for x in self.subscripts)

    def indices(self, strata: Strata) -> list[tuple[str, str]]:
        """Its indices, each with its stratum."""
        each = zip(self.subscripts, strata.axes.get(self.name, ()), strict=True)
        return [(x.index, stratum) for x, stratum in each if isinstance(x, Running)]

    def covers(self, strata: Strata) -> np.ndarray:
        """Which of the array's elements it can stand for."""
        covered = np.ones(strata.dims(self.name), bool)
        if self.subscripts:
            for mask in self._masks(strata):
                covered &= mask
        return covered

    def _masks(self, strata: Strata) -> list[np.ndarray]:
        masks = []
        for slot, (x, size) in enumerate(
            zip(self.subscripts[::-1], strata.dims(self.name)[::-1], strict=True)
        ):
            at = np.arange(size).reshape(shape_of([Axis(slot, size)]))
            masks.append(at == x if isinstance(x, int) else (at >= x.shift) & (at < size + x.shift))
        return masks

    def receive(self, node: Node, frame: Frame, strata: Strata) -> Node:
        """The node laid out as the array is, summed over the indices that this place lacks."""
        slots = enumerate(reversed(self.subscripts))
        running = {x.index: (slot, x.shift) for slot, x in slots if isinstance(x, Running)}
        node = total(node, (index.axis for name, index in frame.items() if name not in running))
        if any(running[name] != (frame[name].axis.slot, 0) for name in running):
            dims = shape_of(frame[name].axis for name in running)
            picks: list[int | Axis] = [0] * len(dims)
            for name, (slot, shift) in running.items():
                axis = frame[name].axis
                picks[-1 - axis.slot] = replace(axis, slot=slot, shift=-shift)
            node = Pick(spread(node, dims), tuple(picks))
        for mask in self._masks(strata):
            node = masked(node, mask)
        return node


def existing(rate: Node, ends: Sequence[Place], frame: Frame) -> Node:
    """A flow's rate, with 0 wherever either end lies outside a stratum."""
    running = dict.fromkeys(x for end in ends for x in end.subscripts if isinstance(x, Running))
    return within(rate, [replace(frame[x.index].axis, shift=x.shift) for x in running])


class Pieces:
    """An array that is given piece by piece. A piece with more labels overrides one with fewer."""

    def __init__(self, strata: Strata, name: str) -> None:
        self.strata, self.name = strata, name
        self.labels = np.full(strata.dims(name), -1)  # of the piece that gives each element
        self._pieces: list[tuple[Node, np.ndarray, int]] = []

    def add(self, place: Place, node: Node) -> None:
        """Take a piece, laid out as the array is. One that clashes with another is refused."""
        covers, count = place.covers(self.strata), place.label_count
        for _, other, labels in self._pieces:
            if labels == count and (both := covers & other).any():
                twice = self.strata.elements(self.name)[int(np.argmax(both))]
                raise InputError(f"{twice} is given twice. Keep one of them.")
        self._pieces.append((node, covers, count))
        self.labels = np.where(covers, np.maximum(self.labels, count), self.labels)

    def holds(self, place: Place) -> np.ndarray:
        """For each element, False if it is in this piece's place and another overrides it."""
        return np.asarray(~place.covers(self.strata) | (self.labels == place.label_count))

    def terms(self) -> list[Node]:
        """Nodes whose sum is the array."""
        return [masked(x, ~covers | (self.labels == count)) for x, covers, count in self._pieces]

"""A model file's expressions, checked and bound to its strata. A mistake quotes its line."""

import graphlib
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ensemble.errors import InputError, nearest
from ensemble.expressions.array_nodes import masked, spread
from ensemble.expressions.evaluation import read_expression, read_number
from ensemble.expressions.nodes import (
    ZERO,
    Cumulative,
    Name,
    Node,
    Number,
    Sum,
    has_delay,
    names_in,
    renamed,
)
from ensemble.model.building import declarations, recurrences
from ensemble.model.building.declarations import GivenLine, names_of
from ensemble.model.building.indexing import Binder, Frame
from ensemble.model.building.placing import Pieces, Place
from ensemble.model.equations.strata import Strata, split
from ensemble.model.equations.system import Named, constant_definitions
from ensemble.model.layout.document import Document
from ensemble.model.layout.schema import ModelFile


class Piece(NamedTuple):
    """A line that gives some elements of an array."""

    place: Place
    frame: Frame
    formula: Node | None  # its right side as it was written, or None for a Python function


class Reader:
    """Reads expressions. `places` keeps each with the keys that it was found at."""

    def __init__(self, file: ModelFile, document: Document, strata: Strata) -> None:
        self.file, self.document = file, document
        self.states, self.parameters = names_of(file, "states"), names_of(file, "parameters")
        self.known = {*self.states, *self.parameters, "t", "pi"}
        self.known.update(names_of(file, "definitions"), names_of(file, "series"))
        arrows = (key for event in file.events.values() for key in (*event.set, *event.move))
        self.changed = {split(end)[0] for key in arrows for end in re.split("-+>|→", key)}
        self.settable = self.changed & set(self.parameters)
        self.binder = Binder(strata, self.known)
        self.places: list[tuple[Node, tuple[str, ...]]] = []

    @property
    def strata(self) -> Strata:
        """The strata, with every array that is known so far."""
        return self.binder.strata

    def expression(
        self, given: object, frame: Frame, *keys: str, known: Collection[str] | None = None
    ) -> Node:
        """The bound expression, in which only `known` names may stand."""
        if isinstance(given, Node):  # made from a Python function
            return given
        with self.document.at(*keys):
            return self.bound(written(given), frame, *keys, known=known)

    def bound(
        self, formula: Node, frame: Frame, *keys: str, known: Collection[str] | None = None
    ) -> Node:
        """The same, for an expression that has been parsed already."""
        with self.document.at(*keys):
            if "cumulative" not in self.known:  # or else cumulative(0) is its start value
                formula = _with_empty_counts(formula)
            node = self.binder.bind(formula, frame)
            for name in names_in(node):
                if name not in (known or self.known):
                    raise InputError(self._undefined(name))
            self.places.append((node, keys))
            return node

    def _undefined(self, name: str) -> str:
        if name in self.known:
            start = f", or {name}(0) for its start value" if name in self.states else ""
            return (
                f"A value may use numbers and parameters, not '{name}'. Use [definitions]{start}."
            )
        if name.removesuffix("(0)") in self.states:
            return f"{name} may stand in [parameters]. Give it a name there, and use that."
        if name in self.file.joint:
            return f"'{name}' scales other parameters, so the equations do not mention it."
        match = "t" if name == "time" else nearest(name, sorted(self.known))
        fix = f"Did you mean '{match}'? If not, add" if match else "Add"
        return f"'{name}' is not defined. {fix} it to [parameters] or [definitions]."

    def piece(self, pieces: Pieces, left: str, given: object, *keys: str) -> Piece:
        """Add `given` to an array, for the elements that `left` names."""
        with self.document.at(*keys):
            if isinstance(given, Node):  # made from a Python function
                pieces.add(Place(pieces.name), given)
                return Piece(place=Place(pieces.name), frame={}, formula=None)
            place = Place.read(self.binder, left)
            frame = self.binder.frame(place.indices(self.strata))
            formula = written(given)
            pieces.add(place, place.receive(self.bound(formula, frame, *keys), frame, self.strata))
            return Piece(place=place, frame=frame, formula=formula)

    def heading(self, name: str) -> str:
        """A left side that stands for every element of a name."""
        letters = ", ".join(f"i{chr(97 + k)}" for k in range(len(self.strata.dims(name))))
        return f"{name}[{letters}]" if letters else name

    def summed(self, name: str, terms: Sequence[Node]) -> Node:
        """The sum of the terms, in the shape of an array."""
        if len(terms) > 1:
            node: Node = Sum(tuple(terms))
        else:
            node = terms[0] if terms else ZERO
        return spread(node, self.strata.dims(name))

    def definitions(self) -> Named:
        """Each definition, after those that it uses. Their strata follow from their indices."""
        keys: dict[str, list[str]] = {}
        parsed: dict[str, Node] = {}
        for key, given in self.file.definitions.items():
            keys.setdefault(split(key)[0], []).append(key)
            with self.document.at("definitions", key):
                parsed[key] = written(given)
        uses = {name: Sum(tuple(parsed[key] for key in keys[name])) for name in keys}
        reads = {name: [x for x in names_in(node) if x in uses] for name, node in uses.items()}
        definitions = []
        for group in recurrences.in_order(reads):
            first = group[0]
            is_circular = len(group) > 1 or first in reads[first]
            if is_circular and not all(split(keys[name][0])[1] for name in group):
                raise self._circular({name: reads[name] for name in group}, "definitions")
            for place, name in enumerate(group):
                with self.document.at("definitions", keys[name][0]):
                    axes = self._axes({key: parsed[key] for key in keys[name]}, group[place:])
                    self.binder.strata = self.strata.with_array(name, axes)
            formulas = {name: self._defined(name, keys[name]) for name in group}
            if not is_circular:
                definitions.append((first, formulas[first]))
                continue
            with self.document.at("definitions", keys[first][0]):
                arrays = recurrences.recurring(formulas, self.strata)
            if arrays is None:
                raise self._circular({name: reads[name] for name in group}, "definitions")
            self.places += [(node, ("definitions", keys[name][0])) for name, node in arrays]
            definitions += arrays
        return tuple(definitions)

    def _defined(self, name: str, keys: Sequence[str]) -> Node:
        """A definition, from its lines."""
        with self.document.at("definitions", keys[0]):
            pieces = Pieces(self.strata, name)
            for key in keys:
                self.piece(pieces, key, self.file.definitions[key], "definitions", key)
            if (pieces.labels < 0).any():
                missing = self.strata.element(name, int(np.argmin(pieces.labels)))
                raise InputError(f"{missing} is not defined. Add a line for it.")
        return self.summed(name, pieces.terms())

    def _axes(self, written: Mapping[str, Node], pending: Sequence[str]) -> tuple[str, ...]:
        """The strata of a definition, from how its indices are used or what its labels are.

        Those of the `pending` definitions are not known yet, so they give no clue.
        """
        binder = Binder(self.strata, self.known - set(pending))
        labels, count = self.strata.labels, len(split(next(iter(written)))[1])
        clues: list[list[list[str]]] = [[[], [], []] for _ in range(count)]
        for key, node in written.items():
            with self.document.at("definitions", key):
                uses = binder.uses(node)
            for (sure, having, alike), text in zip(clues, split(key)[1], strict=False):
                word = text.replace("-", "+").partition("+")[0].strip()
                sure += [word] if word in labels else [s for index, s in uses if index == word]
                having += [s for s in labels if text.strip("'\"") in labels[s]]
                alike += [s for s in labels if len(labels) == 1 or s[0] == word[:1]]
        for k, (sure, having, alike) in enumerate(clues):
            if not sure and len(set(having or alike)) != 1:
                raise InputError(
                    f"It is unclear which stratum place {k + 1} is for. Use a stratum's name as "
                    f"its index: {', '.join(labels)}."
                )
        return tuple((sure or having or alike)[0] for sure, having, alike in clues)

    def derived(self, givens: Sequence[GivenLine], definitions: Named) -> tuple[Named, list[str]]:
        """The values that follow from others, in order; and the elements of those that do not."""
        constants = dict(constant_definitions(definitions, {*self.parameters} - self.settable))
        lines: dict[str, list[GivenLine]] = {}
        for given in givens:
            lines.setdefault(given.name, []).append(given)
        formulas, numbers = {}, []
        for name, its_lines in lines.items():
            nodes = [self._value(given, constants) for given in its_lines]
            if not any(nodes):
                continue
            last = np.zeros(self.strata.size(name), int)  # the line that gives each element
            for k, given in enumerate(its_lines):
                if given.entry.value is not None or given.entry.table:
                    last[self.strata.numbers(name, given.subscripts)] = k
            dims = self.strata.dims(name)
            terms = [masked(x, (last == k).reshape(dims)) for k, x in enumerate(nodes) if x]
            formulas[name] = self.summed(name, terms)
            numbers += [self.strata.element(name, i) for i, k in enumerate(last) if not nodes[k]]
        # A start value may read a derived parameter by way of a definition.
        order = self._ordered(formulas | constants, "parameters")
        return tuple((name, formulas[name]) for name in order if name in formulas), numbers

    def _value(self, given: GivenLine, constants: Collection[str]) -> Node | None:
        with self.document.at(given.section, given.key):
            if not declarations.is_expression(given.entry.value):
                return None
            strata, starts = self.strata, {f"{x}(0)": x for x in (*self.states, *self.settable)}
            known = {*self.parameters, "pi"}
            if given.section == "states":
                known.update(self.states, constants)
            # Each place has a slot, and only a stratum that stands once can be an index.
            slots = self.binder.frame(
                (str(k), s) for k, s in enumerate(strata.axes.get(given.name, ()))
            )
            frame = {
                x: slots[str(k)]
                for k, x in enumerate(given.subscripts)
                if x in strata.labels and given.subscripts.count(x) == 1
            }
            node = self.expression(
                given.entry.value, frame, given.section, given.key, known=known | set(starts)
            )
            changed = set(names_in(node)) & self.settable
            if changed and given.section != "states":
                name = min(changed)
                raise InputError(
                    f"An event changes {name}. For {given.name} to follow it, move it to "
                    f"[definitions]; for its value at the start, write {name}(0)."
                )
            if has_delay(node):
                raise InputError("A value cannot hold a delay or a cumulative count.")
            return renamed(node, starts)

    def _ordered(self, named: Mapping[str, Node], section: str) -> list[str]:
        graph = {name: [n for n in names_in(node) if n in named] for name, node in named.items()}
        try:
            return list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError:
            raise self._circular(graph, section) from None

    def _circular(self, graph: Mapping[str, Sequence[str]], section: str) -> InputError:
        """The error for names that read each other in a circle."""
        cycle = list(graph)
        try:
            graphlib.TopologicalSorter(graph).prepare()
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
        message = f"These are circular: {' needs '.join(cycle[:12])}. Write one without the others."
        if self.strata.dims(cycle[0]):
            message += (
                " In [definitions], an element may follow from its neighbour, as x[a] from "
                "x[a - 1]."
            )
        key = next((k for k in getattr(self.file, section) if split(k)[0] == cycle[0]), cycle[0])
        return self.document.error(message, section, key)


def _with_empty_counts(node: Node) -> Node:
    """The expression in which cumulative(0) is a count, which only events add to."""
    return Cumulative(ZERO) if node == Name("cumulative(0)") else node.map(_with_empty_counts)


def written(given: object) -> Node:
    """The node for an expression, a number or a Python function, not yet bound to strata."""
    if isinstance(given, Node):
        return given
    return read_expression(given) if isinstance(given, str) else Number(read_number(given))

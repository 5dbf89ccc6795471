"""Index notation: from subscripts as they are written to arrays and sums over strata."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ensemble.errors import InputError, require
from ensemble.expressions.array_nodes import Axis, Constant, Masked, Pick, shape_of, total
from ensemble.expressions.nodes import (
    LabelOf,
    Name,
    Negative,
    Node,
    Power,
    Product,
    Reciprocal,
    Subscripted,
    Sum,
    SumOver,
    walk,
)
from ensemble.model.equations.strata import Strata

MAX_TERMS = 50_000_000  # in one expression, for one draw
_SHIFTED = re.compile(r"([^\W\d]\w*)\s*(?:([-+])\s*([0-9]{1,9}))?")


@dataclass(frozen=True)
class Running:
    """An index as a subscript: a + 1."""

    index: str
    shift: int = 0


class Index(NamedTuple):
    """An index that is in force."""

    stratum: str
    axis: Axis
    declared: bool = False  # by `for`, so that it hides a label of the same name


Frame: TypeAlias = Mapping[str, Index]


class Binder:
    """Binds expressions to a model's strata. `names` are all that the model defines."""

    def __init__(self, strata: Strata, names: Collection[str]) -> None:
        self.strata = strata
        self.names = names

    def is_index(self, word: str) -> bool:
        """Whether a word can be an index: one or two letters, or a stratum's name."""
        return (len(word) <= 2 and word.isalpha()) or word in self.strata.labels

    def subscripts(
        self, name: str, written: tuple[str, ...], declared: Collection[str] = ()
    ) -> list[int | Running]:
        """Each subscript of an array, as a position or an index."""
        self.strata.check_count(name, written)
        return [self._subscript(name, k, text, declared) for k, text in enumerate(written)]

    def _subscript(self, name: str, k: int, text: str, declared: Collection[str]) -> int | Running:
        strata = self.strata
        stratum = strata.axes[name][k]
        position = strata.position(stratum, text)
        if text not in declared and position is not None:
            return position
        if shifted := _SHIFTED.fullmatch(text):
            word, sign, digits = shifted.groups()
            shift = int(sign + digits) if sign else 0
            position = strata.position(stratum, word)
            if word not in declared and position is not None:
                if 0 <= position + shift < len(strata.labels[stratum]):
                    return position + shift
                raise InputError(f"{text} lies outside {stratum}.")
            taken = word in strata.labels or any(
                word in strata.labels[s] for s in strata.axes[name]
            )
            if word in (stratum, *declared) or (self.is_index(word) and not taken):
                return Running(word, shift)
        raise strata.refuse_label(name, k, text)

    def frame(
        self, indices: Iterable[tuple[str, str]], outer: Frame | None = None
    ) -> dict[str, Index]:
        """The indices, each with its stratum, in the slots after those of `outer`."""
        strata: dict[str, str] = {}
        for index, stratum in indices:
            _check_stratum(index, strata.setdefault(index, stratum), stratum)
        in_force = dict(outer or {})
        first = 1 + max((index.axis.slot for index in in_force.values()), default=-1)
        for slot, (index, stratum) in enumerate(reversed(strata.items()), first):
            axis = Axis(slot, len(self.strata.labels[stratum]))
            in_force[index] = Index(stratum=stratum, axis=axis, declared=outer is not None)
        return in_force

    def uses(self, node: Node, declared: Collection[str] = ()) -> list[tuple[str, str]]:
        """Each use of an index that no sum within binds, with the stratum at that place."""
        if isinstance(node, SumOver):
            inner = self.uses(node.body, [*declared, *node.indices])
            return [use for use in inner if use[0] not in node.indices]
        if not isinstance(node, Subscripted):
            return [use for operand in node.operands for use in self.uses(operand, declared)]
        name = node.array.name.removesuffix("(0)")
        if name not in self.names:
            return []
        subscripts = self.subscripts(name, node.subscripts, declared)
        places = zip(subscripts, self.strata.axes[name], strict=True)
        return [(x.index, stratum) for x, stratum in places if isinstance(x, Running)]

    def bind(self, node: Node, frame: Frame) -> Node:
        """The expression with its subscripts and sums as array nodes."""
        bound = self._bind(node, frame, implied={})
        if any(x.size > MAX_TERMS for x in walk(bound)):
            raise InputError(f"This has over {MAX_TERMS:,} terms. Sum over one index at a time.")
        return bound

    def _bind(self, node: Node, frame: Frame, implied: Frame) -> Node:
        """`implied` are the indices that a sum over everything gives to bare arrays."""
        match node:
            case SumOver():
                return self._sum(node, frame)
            case LabelOf(Name(index)):
                return self._labels_as_numbers(index, frame)
            case Subscripted(Name(name), written) if name.removesuffix("(0)") in self.names:
                return self._element(name, written, frame)
            case Subscripted(array=unknown):
                return unknown  # which is refused with the other undefined names
            case Name(name) if name.removesuffix("(0)") in self.strata.axes:
                bare = name.removesuffix("(0)")
                if not implied:
                    self.strata.check_count(bare, ())
                axes = tuple(implied[key].axis for key in self._implied(bare))
                return Pick(replace(self.strata.node(bare), name=name), axes)
            case Name(name) if name in frame and name not in self.names:
                return self._count(frame[name])
        bound = node.map(lambda operand: self._bind(operand, frame, implied))
        if (
            implied
            and isinstance(bound, Sum)
            and len({x.shape for x in bound.terms if _has_name(x)}) > 1
        ):
            raise InputError("The terms of this sum have different strata. Sum each on its own.")
        return _outside_is_zero(bound) if isinstance(bound, Product) else bound

    def _implied(self, name: str) -> dict[str, str]:
        axes = self.strata.axes[name]
        return {f"{stratum} {axes[:k].count(stratum)}": stratum for k, stratum in enumerate(axes)}

    def _bare(self, node: Node) -> dict[str, str]:
        if isinstance(node, Name):
            name = node.name.removesuffix("(0)")
            return self._implied(name) if name in self.strata.axes else {}
        if isinstance(node, Subscripted | SumOver):
            return {}
        return {key: s for operand in node.operands for key, s in self._bare(operand).items()}

    def _sum(self, node: SumOver, frame: Frame) -> Node:
        declared = [*node.indices, *(name for name, index in frame.items() if index.declared)]
        uses = self.uses(node.body, declared)
        if not node.indices:
            bare = self._bare(node.body)
            summed = [*(use for use in uses if use[0] not in frame), *bare.items()]
            if not summed:
                raise InputError(
                    "This sum has nothing to run over. Write sum(I[b] for b) or sum(I)."
                )
        else:
            bare = {}
            given = zip(node.indices, node.strata, strict=True)
            summed = [(i, require("stratum", s, self.strata.labels)) for i, s in given if s]
            summed += [use for use in uses if use[0] in node.indices]
        for index in node.indices:
            if index in frame:
                raise InputError(f"{index} is an index here already. Sum over another letter.")
            if index not in dict(summed):
                raise InputError(f"The sum is over {index}, but nothing in it has that index.")
        inner = self.frame(summed, frame)
        body = self._bind(node.body, inner, {key: inner[key] for key in bare})
        return total(body, (inner[index].axis for index in dict(summed)))

    def _element(self, written: str, subscripts: tuple[str, ...], frame: Frame) -> Node:
        name = written.removesuffix("(0)")
        picks: list[int | Axis] = []
        places = self.subscripts(name, subscripts, [k for k, x in frame.items() if x.declared])
        for x, stratum in zip(places, self.strata.axes[name], strict=True):
            if isinstance(x, int):
                picks.append(x)
                continue
            if x.index not in frame:
                raise InputError(
                    f"The index {x.index} of {name} is left free. Sum over it, as in "
                    f"sum(... for {x.index}), put it on the left too, or write a label."
                )
            _check_stratum(x.index, frame[x.index].stratum, stratum, where=f" in {name}")
            picks.append(replace(frame[x.index].axis, shift=x.shift))
        return within(Pick(replace(self.strata.node(name), name=written), tuple(picks)), picks)

    def _labels_as_numbers(self, index: str, frame: Frame) -> Node:
        if index not in frame:
            raise InputError('label takes an index of its line, as in "edge[a]" = "label(a)".')
        stratum, axis, _ = frame[index]
        for label in self.strata.labels[stratum]:
            if not re.fullmatch(r"-?[0-9]{1,15}(\.[0-9]+)?", label):
                raise InputError(f"label({index}) needs numbers, but {stratum} has '{label}'.")
        values = np.array(self.strata.labels[stratum], float)
        return Constant.of(values.reshape(shape_of([axis])))

    def _count(self, index: Index) -> Node:
        """An index as a number: its label if all are whole numbers, or else its place from 1."""
        labels = self.strata.labels[index.stratum]
        whole = all(re.fullmatch("[0-9]{1,15}", label) for label in labels)
        values = np.array(list(map(int, labels))) if whole else np.arange(1, len(labels) + 1)
        return Constant.of(values.reshape(shape_of([index.axis])))


def within(node: Node, picks: Sequence[int | Axis]) -> Node:
    """The node, with 0 wherever a shifted index falls outside its stratum."""
    for axis in (pick for pick in picks if isinstance(pick, Axis) and pick.shift):
        moved = np.arange(axis.size).reshape(shape_of([axis])) + axis.shift
        node = Masked(node, Constant.of((moved >= 0) & (moved < axis.size)))
    return node


def _outside_is_zero(product: Product) -> Node:
    """The product, 0 where any factor is outside, so that I[a - 1] / N[a - 1] is not 0/0."""
    masks: dict[Constant, None] = {}

    def unmasked(node: Node) -> Node:
        if isinstance(node, Masked):
            masks[node.mask] = None
            return unmasked(node.body)
        if isinstance(node, Power):
            return replace(node, base=unmasked(node.base))
        return node.map(unmasked) if isinstance(node, Negative | Reciprocal) else node

    node: Node = product.map(unmasked)
    for mask in masks:
        node = Masked(node, mask)
    return node


def _has_name(node: Node) -> bool:
    return any(isinstance(x, Name) for x in walk(node))


def _check_stratum(index: str, runs_over: str, used: str, where: str = "") -> None:
    if runs_over != used:
        raise InputError(
            f"The index {index} runs over {runs_over}, but stands for {used}{where}. "
            "Check the order of the indices, and give each stratum its own letter."
        )

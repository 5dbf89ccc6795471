"""Definitions that read themselves or each other: as a recurrence, if no element needs itself."""

import graphlib
from collections.abc import Mapping, Sequence

import numpy as np

from ensemble.errors import InputError
from ensemble.expressions.array_evaluation import filled
from ensemble.expressions.array_nodes import Axis, Masked, Pick, Spread, Total, spread
from ensemble.expressions.branches import switches_of
from ensemble.expressions.evaluation import Scope
from ensemble.expressions.nodes import ZERO, Name, Node, Sum, has_delay, names_in, walk
from ensemble.expressions.recurrence import Recurrence, Recurrent
from ensemble.model.equations.strata import Strata
from ensemble.model.equations.system import System

MAX_SWEEPS = 2_000  # since each sweep works out the whole array


def in_order(reads: Mapping[str, Sequence[str]]) -> list[list[str]]:
    """The names in groups that read each other, each group after those that it reads."""
    try:
        return [[name] for name in graphlib.TopologicalSorter(reads).static_order()]
    except graphlib.CycleError:
        from scipy.sparse import coo_array, csgraph  # which most models need not wait for
    places = {name: k for k, name in enumerate(reads)}
    links = np.array([(places[name], places[other]) for name in reads for other in reads[name]])
    graph = coo_array((np.ones(len(links)), links.T), shape=(len(reads), len(reads)))
    _, labels = csgraph.connected_components(graph, connection="strong")
    members: dict[int, list[str]] = {}
    needs: dict[int, set[int]] = {}
    for name, label in zip(reads, labels, strict=True):
        members.setdefault(label, []).append(name)
        needs.setdefault(label, set()).update(labels[places[other]] for other in reads[name])
        needs[label].discard(label)
    return [members[label] for label in graphlib.TopologicalSorter(needs).static_order()]


def recurring(formulas: Mapping[str, Node], strata: Strata) -> list[tuple[str, Node]] | None:
    """A definition for each of these arrays, or None if some element would need itself."""
    formulas = _nearest_first(formulas)
    sweeps = _sweeps(formulas)
    if sweeps is None:
        return None
    if any(map(has_delay, formulas.values())):
        raise InputError(
            "A recurrence cannot hold a delay or a count. Give that a name of its own."
        )
    read = dict.fromkeys(name for formula in formulas.values() for name in names_in(formula))
    outside = tuple(name for name in read if name not in formulas)
    recurrence = Recurrence(
        names=tuple(formulas), formulas=tuple(formulas.values()), outside=outside, sweeps=sweeps
    )
    operands = tuple(map(strata.node, outside))
    return [(name, Recurrent(recurrence, k, operands)) for k, name in enumerate(formulas)]


def unseen_switch(system: System, node: Node) -> bool:
    """Whether the node is a recurrence that may jump or kink in a run. No solver steps to that."""
    if not isinstance(node, Recurrent):
        return False
    changing = {"t", *system.states, *system.settable}
    if system.reads([node]).isdisjoint(changing):
        return False
    changing.update(node.recurrence.names)
    return any(
        kind != "root" and not system.reads([level.gap]).isdisjoint(changing)
        for formula in node.recurrence.formulas
        for part in walk(formula)
        for level, kind in switches_of(part)
    )


def _nearest_first(formulas: Mapping[str, Node]) -> dict[str, Node]:
    """Each after those that it reads without a shift, so that a sweep settles a whole label."""

    def unshifted(formula: Node) -> list[str]:
        return [
            node.array.name
            for node in walk(formula)
            if isinstance(node, Pick) and isinstance(node.array, Name)
            if node.array.name in formulas
            if all(isinstance(pick, Axis) and not pick.shift for pick in node.picks)
        ]

    groups = in_order({name: unshifted(formula) for name, formula in formulas.items()})
    return {name: formulas[name] for group in groups for name in group}


def _sweeps(formulas: Mapping[str, Node]) -> int | None:
    """How many sweeps settle every element, or None if some never settle."""

    def doubt(node: Node) -> Node:
        """What is above 0 wherever the node reads an element that is not yet settled."""
        if formulas.keys().isdisjoint(names_in(node)):
            return spread(ZERO, node.shape)
        if isinstance(node, Masked):
            return Masked(doubt(node.body), node.mask)
        if isinstance(node, Name | Pick | Spread | Total):
            return node.map(doubt)
        return Sum(tuple(map(doubt, node.operands)))

    doubts = {name: doubt(formula) for name, formula in formulas.items()}
    unsettled = {name: np.ones((*formula.shape, 1)) for name, formula in formulas.items()}
    left = sum(formula.size for formula in formulas.values())
    for sweep in range(1, MAX_SWEEPS + 1):
        for name, node in doubts.items():
            unsettled[name] = np.sign(filled(Scope(unsettled).value(node), node.shape, np))
        before, left = left, sum(int(x.sum()) for x in unsettled.values())
        if not left:
            return sweep
        if left == before:
            return None
    raise InputError(f"A recurrence may run over {MAX_SWEEPS:,} labels. Give it as a table.")

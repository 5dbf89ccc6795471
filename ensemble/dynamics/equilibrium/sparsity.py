"""Which states each rate reads, so that a Jacobian of thousands of states takes a few derivatives.

A sum over strata would make every rate that reads it depend on every state within it. So each
such sum, and each delay, is an unknown of its own, with the equation that gives it. The larger
system is sparse. Unknowns that no one term reads together share a colour, and one derivative
gives the slopes to all of that colour (Curtis, Powell and Reid 1974).
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ensemble.expressions.array_evaluation import picked
from ensemble.expressions.array_nodes import Masked, Pick, Total, rows_of, shape_of, size_of, spread
from ensemble.expressions.nodes import Delay, Name, Node
from ensemble.expressions.python_functions import PythonResult
from ensemble.expressions.recurrence import Recurrent
from ensemble.model.equations.system import System

_MOST_TERMS = 2**21  # in the sums, beyond which their slopes are no smaller than a dense matrix


@dataclass(frozen=True)
class Probe:
    """What a kernel needs to give the slopes."""

    lifted: tuple[Node, ...]  # the sums and delays, which follow the states among the unknowns
    terms: tuple[Node, ...]  # the rates, and then each sum's terms and each delay's quantity
    colours: bytes  # of each unknown

    @property
    def seeds(self) -> np.ndarray:
        """Which unknowns move in each derivative, as [colour, unknown]."""
        colours = np.frombuffer(self.colours, np.int32)
        return np.asarray(np.arange(colours.max() + 1)[:, None] == colours)


class Sparsity(NamedTuple):
    """Where the slopes that a `Probe` gives belong in the Jacobian."""

    probe: Probe
    places: np.ndarray  # of each entry among the slopes, laid end to end as [colour, term]
    rows: np.ndarray  # entries with the same row and column add up
    columns: np.ndarray
    counters: np.ndarray  # the states that no rate reads
    delays: tuple[Delay, ...]  # among `lifted`, which they end


def can_be_read(system: System) -> bool:
    """Whether the system's equations show which states each rate reads, and it has no events."""
    nodes = [node for node in system.nodes(system.rates) if _reads_a_state(system, node)]
    is_opaque = any(isinstance(node, PythonResult | Recurrent) for node in nodes)
    terms = size_of(_terms(node) for node in nodes if isinstance(node, Total))
    return not is_opaque and not system.events and terms <= _MOST_TERMS


def _reads_a_state(system: System, node: Node) -> bool:
    could = isinstance(node, Total | Delay | PythonResult | Recurrent)
    return could and not system.reads([node]).isdisjoint(system.states)


def _terms(node: Node) -> Node:
    """The terms of a sum, or the quantity of a delay, with an element for each."""
    if isinstance(node, Total):
        return spread(node.body, np.broadcast_shapes(node.body.shape, shape_of(node.over)))
    return spread(node.operands[0], node.shape)


@functools.lru_cache(8)
def of(system: System) -> Sparsity:
    """The sparsity of a system that `can_be_read`."""
    moving = [node for node in system.nodes(system.rates) if _reads_a_state(system, node)]
    delays = tuple(node for node in moving if isinstance(node, Delay))
    lifted = (*(node for node in moving if isinstance(node, Total)), *delays)
    terms = (*system.rates, *map(_terms, lifted))
    reading = _Reading(system, lifted)
    pattern = sparse.vstack([reading.of(node) for node in terms], format="csr")
    pattern.eliminate_zeros()

    states = len(system.compartments)
    equation = [np.arange(states)]  # that each term belongs to
    for node, term in zip(lifted, terms[len(system.rates) :], strict=True):
        unknowns = np.reshape(reading.unknowns[node], node.shape)
        equation.append(np.broadcast_to(unknowns, term.shape).ravel())
    colours = _coloured(pattern)
    entries = pattern.tocoo()
    return Sparsity(
        probe=Probe(lifted=lifted, terms=terms, colours=colours.tobytes()),
        places=colours[entries.col].astype(int) * pattern.shape[0] + entries.row,
        rows=np.concatenate(equation)[entries.row],
        columns=entries.col,
        counters=np.setdiff1d(np.arange(states), entries.col),
        delays=delays,
    )


class _Reading:
    """Works out which unknowns each element of an expression reads, as [element, unknown]."""

    def __init__(self, system: System, lifted: tuple[Node, ...]) -> None:
        self.unknowns = rows_of([*system.vector, *lifted])
        self.count = size_of(self.unknowns)
        self.definitions = dict(system.definitions)
        self._known: dict[Node, sparse.csr_array] = {}

    def of(self, node: Node) -> sparse.csr_array:
        if node not in self._known:
            self._known[node] = self._worked_out(node)
        return self._known[node]

    def _worked_out(self, node: Node) -> sparse.csr_array:
        if node in self.unknowns:
            first = self.unknowns[node].start
            return sparse.eye_array(node.size, self.count, k=first, dtype=bool, format="csr")
        if isinstance(node, Name) and node.name in self.definitions and node.name != "t":
            return self.of(self.definitions[node.name])
        reads = sparse.csr_array((node.size, self.count), dtype=bool)
        for operand in node.operands:
            if (of_operand := self.of(operand)).nnz:
                elements = np.arange(operand.size).reshape(*operand.shape, 1)
                if isinstance(node, Pick):
                    elements = np.asarray(picked(node, elements, np))
                reads = reads + of_operand[np.broadcast_to(elements, (*node.shape, 1)).ravel()]
        if isinstance(node, Masked):
            kept = np.broadcast_to(node.mask.values > 0, (*node.shape, 1)).reshape(-1, 1)
            reads = sparse.csr_array(reads.multiply(kept))
        return reads


def _coloured(pattern: sparse.csr_array) -> np.ndarray:
    """A colour for each unknown, such that no term reads two of one colour."""
    together = sparse.csr_array(pattern.T @ pattern)
    colours = np.full(together.shape[0], -1, np.int32)
    for unknown in np.argsort(-np.diff(together.indptr), kind="stable"):
        others = together.indices[together.indptr[unknown] : together.indptr[unknown + 1]]
        taken = set(colours[others].tolist())
        colours[unknown] = next(k for k in range(len(taken) + 1) if k not in taken)
    return colours

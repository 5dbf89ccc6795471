"""A system's flows as the ways in which individuals move: a channel for each label of each."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ensemble.errors import InputError
from ensemble.expressions.array_nodes import shape_of, spread
from ensemble.expressions.evaluation import Scope
from ensemble.expressions.nodes import Node, names_in
from ensemble.model.equations.system import System
from ensemble.model.equations.transitions import End, Transition

# A sparse matrix: for each of its rows, the columns that are not 0, with their values.
Sparse: TypeAlias = tuple[tuple[tuple[int, int], ...], ...]
MOST_CHANNELS = 4000


@dataclass(frozen=True)
class Channels:
    """Each channel's rate, and how many it takes from and gives to each row of the state."""

    rates: tuple[Node, ...]  # laid end to end, they have a row for each channel
    takes: Sparse
    gives: Sparse
    arrows: tuple[str, ...] = field(compare=False)  # the flow that each channel is of

    def __len__(self) -> int:
        return len(self.takes)

    @cached_property
    def rows(self) -> frozenset[int]:
        """The rows of the state that some channel changes."""
        return frozenset(row for ends in (*self.takes, *self.gives) for row, _ in ends)

    def changes(self, rows: int) -> Sparse:
        """For each of so many rows of the state, what each channel adds to it."""
        losses = tuple(tuple((row, -count) for row, count in ends) for ends in self.takes)
        both = tuple(lost + gained for lost, gained in zip(losses, self.gives, strict=True))
        return transposed(both, rows)


def transposed(matrix: Sparse, columns: int) -> Sparse:
    """The matrix, which has so many columns, with those as its rows."""
    rows: list[list[tuple[int, int]]] = [[] for _ in range(columns)]
    for row, entries in enumerate(matrix):
        for column, value in entries:
            rows[column].append((row, value))
    return tuple(map(tuple, rows))


def channels_of(system: System, needed_by: str) -> Channels:
    """The channels of the system's [flows]. What has no such meaning is refused."""
    flows = [transition for transition in system.transitions if transition.arrow]
    if not flows:
        raise InputError(
            f"{needed_by} needs [flows], which say who moves where, and this model has only "
            'equations. Write each term as a flow, such as "S -> I" = "beta * S * I / N"; '
            "`ensemble check --diagram` lists them."
        )
    rates = tuple(spread(flow.rate, flow.shape) for flow in flows)
    if (count := sum(rate.size for rate in rates)) > MOST_CHANNELS:
        raise InputError(
            f"{needed_by} may have {MOST_CHANNELS:,} flows, counting each label, and this model "
            f"has {count:,}. Merge labels."
        )
    takes: list[tuple[tuple[int, int], ...]] = []
    gives: list[tuple[tuple[int, int], ...]] = []
    for flow, rate in zip(flows, rates, strict=True):
        for listed, ends in ((takes, flow.takes), (gives, flow.gives)):
            each = [(_rows(system, flow, end), _count(flow, end, needed_by)) for end in ends]
            listed += [tuple((rows[k], n) for rows, n in each) for k in range(rate.size)]
    arrows = tuple(x.arrow for x, rate in zip(flows, rates, strict=True) for _ in range(rate.size))
    return Channels(rates, tuple(takes), tuple(gives), arrows)


def _rows(system: System, flow: Transition, end: End) -> list[int]:
    """The row of the state at this end, for each label of the flow.

    Past the end of a stratum the rate is 0, so any row will do there.
    """
    positions = [
        x if isinstance(x, int) else np.arange(x.size).reshape(shape_of([x])) + x.shift
        for x in end.picks
    ]
    dims = system.strata.dims(end.state)
    within = np.ravel_multi_index(positions, dims, mode="clip") if dims else 0
    rows = system.spans[end.state].start + np.broadcast_to(within, flow.shape)
    return list(np.ravel(rows).tolist())


def _count(flow: Transition, end: End, needed_by: str) -> int:
    count = np.nan if list(names_in(end.count)) else float(Scope({}).value(end.count))
    if not (count >= 0 and count % 1 == 0):
        raise InputError(
            f'{needed_by} moves whole individuals, so "{flow.arrow}" must move a whole number of '
            f"{end.state}, which is written as a number. For a share, write two flows."
        )
    return int(count)

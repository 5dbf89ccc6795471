"""Arrays whose elements follow from their neighbours, as share[a] does from share[a - 1].

All elements are worked out at once, again and again. Each sweep settles those whose neighbours
were settled in the last, so a known number of sweeps gives every element exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import numpy as np

from ensemble.arrays import Value
from ensemble.expressions.array_evaluation import filled
from ensemble.expressions.array_nodes import Shape
from ensemble.expressions.nodes import Node


@dataclass(frozen=True)
class Recurrence:
    """Arrays that are defined by each other, or one that is defined by itself."""

    names: tuple[str, ...]  # in the order in which a sweep takes them
    formulas: tuple[Node, ...]
    outside: tuple[str, ...]  # the other names that the formulas read
    sweeps: int

    def solved(
        self, sweep: Callable[[list[Value]], list[Value]], lanes: int, xp: ModuleType
    ) -> list[Value]:
        """The arrays, given what takes all of them through one sweep."""

        def next_arrays(_: object, arrays: list[Value]) -> list[Value]:
            swept = zip(sweep(arrays), self.formulas, strict=True)
            return [
                xp.broadcast_to(filled(value, formula.shape, xp), (*formula.shape, lanes))
                for value, formula in swept
            ]

        # An element that is not yet settled is 1, which is safe to divide by.
        arrays = [xp.ones((*formula.shape, lanes)) for formula in self.formulas]
        if xp is np:
            for count in range(self.sweeps):
                arrays = next_arrays(count, arrays)
            return arrays
        from jax import lax

        return list(lax.fori_loop(0, self.sweeps, next_arrays, arrays))


@dataclass(frozen=True, eq=False)
class Recurrent(Node):
    """One array of a recurrence. Only what that reads from outside shows as its operands."""

    recurrence: Recurrence
    position: int
    outside: tuple[Node, ...]

    @cached_property
    def shape(self) -> Shape:
        """That of the array."""
        return self.recurrence.formulas[self.position].shape

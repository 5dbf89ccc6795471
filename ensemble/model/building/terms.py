"""An expression as a sum of signed products."""

from collections.abc import Collection
from typing import NamedTuple

from ensemble.expressions.nodes import Negative, Node, Number, Product, Sum, names_in

_MOST_TERMS = 32  # that one product is multiplied out into, since they double with each bracket


class Signed(NamedTuple):
    """A product that is added, or taken away."""

    added: bool
    factors: tuple[Node, ...]


class Expander:
    """Multiplies out brackets of rates, as in (a + b) * S. It may open those of states too."""

    def __init__(self, states: Collection[str], *, opens_states: bool) -> None:
        self._states = frozenset(states)
        self._opens_states = opens_states
        self._known: dict[Node, list[Signed]] = {}

    def terms(self, node: Node) -> list[Signed]:
        """The terms whose sum is the expression."""
        if node not in self._known:
            self._known[node] = self._expanded(node)
        return self._known[node]

    def _expanded(self, node: Node) -> list[Signed]:
        match node:
            case Number(0):
                return []
            case Negative(operand):
                return [Signed(not term.added, term.factors) for term in self.terms(operand)]
            case Sum(parts):
                return [term for part in parts for term in self.terms(part)]
            case Product(factors):
                return self._multiplied(factors)
        return [Signed(True, (node,))]

    def _multiplied(self, factors: tuple[Node, ...]) -> list[Signed]:
        so_far = [Signed(True, ())]
        for factor in factors:
            parts = self.terms(factor)
            too_many = len(parts) * len(so_far) > _MOST_TERMS
            if len(parts) > 1 and (too_many or not self._opens(factor)):
                parts = [_whole(factor)]
            so_far = [
                Signed(a.added == b.added, a.factors + b.factors) for a in so_far for b in parts
            ]
        return so_far

    def _opens(self, bracket: Node) -> bool:
        """A bracket of rates with both signs, such as (1 - f), is a share and stays whole."""
        if not self._states.isdisjoint(names_in(bracket)):
            return self._opens_states
        return len({term.added for term in self.terms(bracket)}) == 1


def _whole(factor: Node) -> Signed:
    if isinstance(factor, Negative):
        return Signed(False, factor.operands)
    return Signed(True, (factor,))

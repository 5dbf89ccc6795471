"""Which counts are of flows, and so count their real transitions in a stochastic run.

A term of a count is of flows if it is the sum of their rates, times any factors that read no state,
such as a price. That is found from the values at random points, so it holds however it is written.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ensemble.expressions.array_evaluation import flattened
from ensemble.expressions.array_nodes import Spread, spread
from ensemble.expressions.nodes import Name, Negative, Node, Number, Product, Sum
from ensemble.model.equations.channels import Channels, Sparse
from ensemble.model.equations.system import System

_SPARE_POINTS = 64  # beyond one for each channel
_MOST_FACTORS = 6  # of a term that are tried as its weight
_MOST_TERMS = 64  # into which a product of sums is multiplied out
_SAME = 1e-9


@dataclass(frozen=True)
class Tally:
    """What a count gains at each transition of some channels."""

    state: str
    weight: Node  # in the shape of that state
    channels: Sparse  # for each element of it


class Tallies:
    """Parts the rates of a system's hidden states into tallies and a rest."""

    def __init__(self, system: System, channels: Channels) -> None:
        self.system, self._definitions = system, dict(system.definitions)
        self._moving = set(system.states) - set(system.settable)
        random, count = np.random.default_rng(0), len(channels) + _SPARE_POINTS

        def values(name: str) -> np.ndarray:
            """Mostly between 0 and 1, and now and then just those, as a switch may ask for."""
            shape = *system.strata.dims(name), count
            return np.asarray(random.uniform(-0.05, 1.05, shape).clip(0, 1))

        self._count, self._t = count, random.uniform(0, 20, count) ** 2
        self._p = [values(name) for name in system.parameters]
        self._y = [100 * values(x) if x in self._moving else values(x) for x in system.states]
        self._rates = self._at_the_points(channels.rates)

    @np.errstate(all="ignore")
    def _at_the_points(self, nodes: tuple[Node, ...]) -> np.ndarray:
        values = self.system.compute(nodes, self._t, self._y, self._p)
        return np.asarray(flattened(nodes, values, self._count))

    def parted(self, state: str, rate: Node) -> tuple[list[Tally], Node | None]:
        """The tallies of this count, and any rest of its rate, which is integrated."""
        tallies, rest = [], []
        for term in [[rate]] if self._of_channels(rate) else self._terms(rate):
            if tally := self._as_tally(state, term):
                tallies.append(tally)
            else:
                rest.append(Product(tuple(term)))
        if not tallies:
            return [], rate
        return tallies, spread(Sum(tuple(rest)), rate.shape) if rest else None

    def _terms(self, node: Node) -> list[list[Node]]:
        """The node as a sum of products. A part that is of channels by itself is kept whole."""
        if not self._reads_a_state(node) or self._of_channels(node):
            return [[node]]
        match node:
            case Name(name) if name in self._definitions:
                return self._terms(self._definitions[name])
            case Spread(body=body):
                return self._terms(body)
            case Negative(operand):
                return [[Number(-1.0), *term] for term in self._terms(operand)]
            case Sum(terms):
                return [term for part in terms for term in self._terms(part)]
            case Product(factors):
                each = [self._terms(factor) for factor in factors]
                if np.prod([len(terms) for terms in each], dtype=float) <= _MOST_TERMS:
                    return [
                        [x for part in parts for x in part] for parts in itertools.product(*each)
                    ]
        return [[node]]

    def _reads_a_state(self, node: Node) -> bool:
        return not self._moving.isdisjoint(self.system.reads([node]))

    def _as_tally(self, state: str, factors: list[Node]) -> Tally | None:
        shape = self.system.strata.dims(state)
        for weights in self._possible_weights(factors):
            others = tuple(x for k, x in enumerate(factors) if k not in weights)
            if others and (channels := self._of_channels(spread(Product(others), shape))):
                weight = Product((Number(1.0), *(factors[k] for k in weights)))
                return Tally(state, spread(weight, shape), channels)
        return None

    def _possible_weights(self, factors: list[Node]) -> Iterator[tuple[int, ...]]:
        """Each set of the factors that read no state, the smallest first."""
        steady = [k for k, x in enumerate(factors) if not self._reads_a_state(x)][-_MOST_FACTORS:]
        for size in range(len(steady) + 1):
            yield from itertools.combinations(steady, size)

    def _of_channels(self, node: Node) -> Sparse | None:
        """For each element of the node, the channels whose rates add up to it, if any do."""
        from scipy.optimize import nnls

        found = []
        for values in self._at_the_points((node,)):
            usable = np.isfinite(values) & np.isfinite(self._rates).all(0)
            rates, values = self._rates[:, usable], values[usable]
            size = np.abs(rates).sum(0) + np.abs(values) + 1e-300
            rates, values = rates / size, values / size
            is_it = np.abs(rates - values).max(1, initial=0) <= _SAME
            shares = np.zeros(len(rates))
            if values.any() and is_it.any():
                shares[is_it.argmax()] = 1
            elif values.any():
                shares = np.round(nnls(rates.T, values, maxiter=50 * len(rates))[0])
            if shares.max() > 1 or not np.allclose(shares @ rates, values, rtol=0, atol=_SAME):
                return None
            found.append(tuple((k, 1) for k in np.flatnonzero(shares).tolist()))
        return tuple(found) if any(found) else None

"""The transitions within equations: what one state loses by a term, another may gain."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ensemble.expressions.array_nodes import masked
from ensemble.expressions.evaluation import Scope
from ensemble.expressions.nodes import (
    Call,
    Name,
    Negative,
    Node,
    Number,
    Power,
    Product,
    Reciprocal,
    Sum,
    names_in,
    walk,
)
from ensemble.model.building.indexing import Frame
from ensemble.model.building.placing import Place
from ensemble.model.building.reading import Reader
from ensemble.model.building.terms import Expander
from ensemble.model.equations.transitions import End, Transition


@dataclass(frozen=True, eq=False)
class EquationLine:
    """One line of [equations]."""

    place: Place
    subscripts: tuple[str, ...]  # of its left side, as they were written
    frame: Frame
    formula: Node  # its right side, as it was written
    holds: np.ndarray  # False for the elements that another line overrides


@dataclass(frozen=True, eq=False)
class _Term:
    """A product that an equation adds or takes away."""

    line: EquationLine
    is_gain: bool
    factors: tuple[Node, ...]

    @property
    def state(self) -> str:
        return self.line.place.name

    @cached_property
    def counted(self) -> Counter[Node]:
        return Counter(self.factors)

    @cached_property
    def indices(self) -> frozenset[tuple[str, str]]:
        return frozenset((name, index.stratum) for name, index in self.line.frame.items())

    @cached_property
    def amount(self) -> Hashable:
        """What is equal for two terms that have the same factors, in any order."""
        return self.indices, frozenset(self.counted.items())


class _Terms:
    """Terms by their amounts, so that a model of thousands of equations is paired quickly."""

    def __init__(self, terms: Sequence[_Term]) -> None:
        self._by_amount: dict[Hashable, list[_Term]] = defaultdict(list)
        for term in terms:
            self._by_amount[term.amount].append(term)

    def opposites(self, term: _Term) -> Iterator[_Term]:
        """Those by which another state gains what this term loses, or loses what it gains."""
        for other in self._by_amount.get(term.amount, ()):
            if other.state != term.state and other.is_gain != term.is_gain:
                yield other


def transitions_of(reader: Reader, lines: Sequence[EquationLine]) -> list[Transition]:
    """Transitions whose gains less their losses are exactly these equations.

    A loss goes to the gain that equals it, or to those that take shares of it. Any other loss
    is a death, and any other gain a birth.
    """
    terms = _terms(lines, reader.states)
    free_gains = dict.fromkeys(term for term in terms if term.is_gain)
    everything = _Terms(terms)
    transitions, unpaired = [], []
    for loss in (term for term in terms if not term.is_gain):
        gain = next((x for x in everything.opposites(loss) if x in free_gains), None)
        if gain is None:
            unpaired.append(loss)
        else:
            del free_gains[gain]
            transitions.append(_transition(reader, gain.factors, loss=loss, gain=gain))

    gains_with: dict[Node, list[_Term]] = defaultdict(list)
    for gain in free_gains:
        for factor in gain.counted:
            gains_with[factor].append(gain)
    trial_values = _trial_values(reader)
    for loss in unpaired:
        fewest = min((gains_with[factor] for factor in loss.factors), key=len)
        candidates = [x for x in fewest if x in free_gains and _may_be_a_share(x, of=loss)]
        takers, lost = _shared_out(loss, candidates, trial_values)
        if lost:
            transitions.append(_transition(reader, lost, loss=loss))
        for gain in takers:
            del free_gains[gain]
            transitions.append(_transition(reader, gain.factors, loss=loss, gain=gain))
    return transitions + [_transition(reader, gain.factors, gain=gain) for gain in free_gains]


def _terms(lines: Sequence[EquationLine], states: Sequence[str]) -> list[_Term]:
    """(a + b) * S is two terms. g * (I + A) is too, but only if another state has one of them."""
    by_rates = Expander(states, opens_states=False)
    by_states = Expander(states, opens_states=True)
    whole = [
        _Term(line, added, factors)
        for line in lines
        for added, factors in by_rates.terms(line.formula)
    ]
    pieces = {
        term: [
            _Term(term.line, added == term.is_gain, factors)
            for added, factors in by_states.terms(Product(term.factors))
        ]
        for term in whole
    }
    among_whole = _Terms(whole)
    among_pieces = _Terms([piece for term in whole for piece in pieces[term]])
    terms = []
    for term in whole:
        is_alone = not any(among_whole.opposites(term))
        if is_alone and any(any(among_pieces.opposites(piece)) for piece in pieces[term]):
            terms += pieces[term]
        else:
            terms.append(term)
    # Of two equal gains, a counter's comes last: nothing reads it, and nobody leaves it.
    read = {name for line in lines for name in names_in(line.formula)}
    return sorted(terms, key=lambda term: term.state not in read)


def _may_be_a_share(gain: _Term, of: _Term) -> bool:
    """Whether another state's gain is this loss times something."""
    return gain.state != of.state and gain.indices == of.indices and gain.counted > of.counted


def _shared_out(
    loss: _Term, gains: Sequence[_Term], trial_values: dict[str, np.ndarray]
) -> tuple[Sequence[_Term], tuple[Node, ...]]:
    """The gains that take shares of a loss, and the factors of the rest, which nobody gains."""
    shares = [Product(tuple((gain.counted - loss.counted).elements())) for gain in gains]
    if len(gains) > 1:
        total = sum(_value_of(share, trial_values) for share in shares)
        if math.isclose(total, 1, abs_tol=1e-12):
            return gains, ()
    for gain, share in zip(gains, shares, strict=True):
        match share.factors:
            case (Sum((Number(1), Negative(rest))),):  # as where (1 - f) recover, and f die
                return [gain], (rest, *loss.factors)
    return [], loss.factors


def _trial_values(reader: Reader) -> dict[str, np.ndarray]:
    """A different value for each plain parameter, so that only an identity holds at them all."""
    names = (name for name in reader.parameters if name not in reader.strata.axes)
    return {name: np.array(1 / (math.pi + k)) for k, name in enumerate(names)}


def _value_of(share: Node, trial_values: dict[str, np.ndarray]) -> float:
    """The share at the trial values, or NaN unless it is smooth arithmetic on those alone."""
    arithmetic = Number | Sum | Negative | Product | Reciprocal | Power
    for node in walk(share):
        is_known = isinstance(node, Name) and node.name in trial_values
        is_exponential = isinstance(node, Call) and node.function == "exp"
        if not (is_known or is_exponential or isinstance(node, arithmetic)):
            return math.nan
    with np.errstate(all="ignore"):
        return float(Scope(trial_values).value(share))


def _transition(
    reader: Reader,
    factors: tuple[Node, ...],
    *,
    loss: _Term | None = None,
    gain: _Term | None = None,
) -> Transition:
    """The transition at the rate of these factors, between the equations of those terms."""
    formula = Product(factors) if len(factors) > 1 else factors[0]
    ends: dict[_Term, End] = {}
    for term in filter(None, (gain, loss)):
        line = term.line
        rate = reader.binder.bind(formula, line.frame)
        flow = masked(line.place.receive(rate, line.frame, reader.strata), line.holds)
        ends[term] = End(state=term.state, flow=flow, subscripts=line.subscripts)
    return Transition(
        rate=rate,
        takes=(ends[loss],) if loss else (),
        gives=(ends[gain],) if gain else (),
        formula=formula,
    )

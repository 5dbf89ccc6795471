"""The arrows between a model's compartments, from its flows or from the terms of its equations."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from ensemble.errors import InputError
from ensemble.expressions.evaluation import Scope
from ensemble.expressions.nodes import Negative, Node, Number, Product, Reciprocal, Sum, names_in
from ensemble.expressions.parser import parse
from ensemble.expressions.printing import as_text
from ensemble.model.building.equations import state_of
from ensemble.model.building.flows import sides_of
from ensemble.model.equations.strata import split
from ensemble.model.layout.document import Sections

_MOST_TERMS = 32  # that one product is multiplied out into


class Arrow(NamedTuple):
    """All that goes from one compartment to another. Strata show once, by their indices."""

    source: str  # or "" from outside
    target: str  # or "" to outside
    rate: str  # the whole flow, not that per head
    event: bool = False  # whether `rate` is the name of an event that moves people at once


class _Term(NamedTuple):
    state: str
    gain: bool
    factors: tuple[Node, ...]

    def meets(self, other: "_Term") -> bool:
        """Whether what one state loses by this, another gains."""
        opposed = self.state != other.state and self.gain != other.gain
        return opposed and Counter(self.factors) == Counter(other.factors)


def arrows(model: Sections) -> list[Arrow]:
    """The model's arrows. Their gains less their losses are exactly its equations."""
    states = {split(key)[0] for key in model["states"]}
    moves: dict[tuple[str, str], list[tuple[Node, ...]]] = defaultdict(list)
    placed = []
    for key, given in model.get("flows", {}).items():
        (source, before), (target, after) = map(split, sides_of(key))
        for node in map(_read, given if isinstance(given, list) else [given]):
            if any(a != b for a, b in zip(before, after, strict=False)):
                text = f"{as_text(node)} to [{', '.join(after)}]"
                placed.append(Arrow(source, target, text))
            else:
                moves[source, target].append(node.factors if isinstance(node, Product) else (node,))
    for source, target, factors in _paired(_of_equations(model, states), _numbers(model)):
        moves[source, target].append(factors)
    events = [
        Arrow(split(source)[0], split(target)[0], name, event=True)
        for name, event in model.get("events", {}).items()
        for source, target in map(sides_of, event.get("move", {}))
    ]
    found = [Arrow(source, target, _summed(own)) for (source, target), own in moves.items()]
    return found + placed + list(dict.fromkeys(events))


def _read(given: object) -> Node:
    """A Python function has no terms to show."""
    with suppress(InputError):
        return parse(str(given))
    return Number(0.0)


def _terms(node: Node, opens: Callable[[Node], bool]) -> Iterator[tuple[bool, tuple[Node, ...]]]:
    """Each term's sign and factors. A sum within a product is multiplied out if it `opens`."""
    match node:
        case Number(0):
            return
        case Negative(operand):
            yield from ((not gain, own) for gain, own in _terms(operand, opens))
        case Sum(terms):
            yield from (term for x in terms for term in _terms(x, opens))
        case Product(factors):
            found: list[tuple[bool, tuple[Node, ...]]] = [(True, ())]
            for factor in factors:
                parts, negative = list(_terms(factor, opens)), isinstance(factor, Negative)
                if len(parts) > 1 and not (
                    opens(factor) and len(parts) * len(found) <= _MOST_TERMS
                ):
                    parts = [(not negative, factor.operands if negative else (factor,))]
                found = [(a == b, x + y) for a, x in found for b, y in parts]
            yield from found
        case _:
            yield True, (node,)


def _of_equations(model: Sections, states: set[str]) -> list[_Term]:
    """(a + b) * S is two terms. g * (I + A) is too, but only if another state has one of them."""

    def of_rates(x: Node) -> bool:
        signs = {gain for gain, _ in _terms(x, of_rates)}
        return len(signs) == 1 and states.isdisjoint(names_in(x))

    def pieces(term: _Term) -> list[_Term]:
        each = _terms(
            Product(term.factors), lambda x: of_rates(x) or not states.isdisjoint(names_in(x))
        )
        return [_Term(term.state, gain == term.gain, own) for gain, own in each]

    whole = [
        _Term(split(state_of(key))[0], gain, factors)
        for key, text in model.get("equations", {}).items()
        for gain, factors in _terms(_read(text), of_rates)
    ]
    opened = {term: pieces(term) for term in whole}
    every = [x for own in opened.values() for x in own]
    found = []
    for term in whole:
        alone = not any(map(term.meets, whole))
        found += (
            opened[term]
            if alone and any(x.meets(y) for x in opened[term] for y in every)
            else [term]
        )
    # Of two equal gains, a counter's comes last: nothing reads it, and nobody leaves it.
    read = {name for x in found for factor in x.factors for name in names_in(factor)}
    return sorted(found, key=lambda x: x.state not in read)


def _paired(
    terms: list[_Term], numbers: Mapping[str, float]
) -> Iterator[tuple[str, str, tuple[Node, ...]]]:
    """A loss goes to the gain that equals it, or to those that take shares of it."""
    gains, losses = [x for x in terms if x.gain], []
    for loss in (x for x in terms if not x.gain):
        if gain := next(filter(loss.meets, gains), None):
            gains.remove(gain)
            yield loss.state, gain.state, gain.factors
        else:
            losses.append(loss)
    for loss in losses:
        own = Counter(loss.factors)
        parts = [x for x in gains if x.state != loss.state and Counter(x.factors) > own]
        shares = [Product(tuple((Counter(x.factors) - own).elements())) for x in parts]
        rest = [_complement(share) for share in shares]
        if len(parts) > 1 and math.isclose(
            sum(_share(x, numbers) for x in shares), 1, abs_tol=1e-12
        ):
            taken = parts
        elif left := next(filter(None, rest), None):  # as where (1 - f) recover, and f die
            taken = [parts[rest.index(left)]]
            yield loss.state, "", (left, *loss.factors)
        else:
            taken = []
            yield loss.state, "", loss.factors
        gains = [x for x in gains if x not in taken]
        yield from ((loss.state, x.state, x.factors) for x in taken)
    yield from (("", x.state, x.factors) for x in gains)


def _complement(share: Product) -> Node | None:
    """f, if the share is 1 - f."""
    match share.factors:
        case (Sum((Number(1), Negative(rest))),):
            return rest
    return None


def _numbers(model: Sections) -> dict[str, float]:
    """A different value for each plain parameter, so that only an identity holds at them all."""
    plain = (key for key in model.get("parameters", {}) if not split(key)[1])
    return {name: 1 / (math.pi + k) for k, name in enumerate(plain)}


def _share(node: Node, numbers: Mapping[str, float]) -> float:
    with suppress(KeyError, TypeError, AttributeError, ZeroDivisionError):
        return float(Scope(numbers).value(node))  # type: ignore[arg-type]
    return math.nan


def _summed(terms: list[tuple[Node, ...]]) -> str:
    """The sum of these products, with what they all share taken out."""
    common = Counter(terms[0])
    for own in terms[1:]:
        common &= Counter(own)
    if len(terms) == 1:
        return as_text(Product(terms[0]) if len(terms[0]) > 1 else terms[0][0])
    rests = [tuple((Counter(own) - common).elements()) or (Number(1.0),) for own in terms]
    total = Sum(tuple(Product(own) if len(own) > 1 else own[0] for own in rests))
    shared = sorted(common.elements(), key=lambda x: isinstance(x, Reciprocal))
    return as_text(Product((total, *shared)) if shared else total)


def as_lines(found: list[Arrow]) -> list[str]:
    """The arrows as text."""
    ends = [f"{x.source} -> {x.target}".strip() for x in found]
    width = max(map(len, ends), default=0)
    return [
        f"{end:{width}}  {'by the event ' * x.event}{x.rate}"
        for end, x in zip(ends, found, strict=True)
    ]

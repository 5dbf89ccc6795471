"""The arrows between a model's compartments, from its flows or from the terms of its equations."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from ensemble.errors import InputError
from ensemble.expressions.evaluation import Scope
from ensemble.expressions.nodes import Negative, Node, Number, Product, Reciprocal, Sum, names_in
from ensemble.expressions.parser import parse
from ensemble.expressions.printing import as_text
from ensemble.model.document import Sections
from ensemble.model.equations import state_of
from ensemble.model.flows import sides_of
from ensemble.model.strata import split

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
    terms = [
        _Term(split(state_of(key))[0], gain, factors)
        for key, text in model.get("equations", {}).items()
        for gain, factors in _terms(_read(text), states)
    ]
    for source, target, factors in _paired(terms, _numbers(model)):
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


def _terms(node: Node, states: set[str]) -> Iterator[tuple[bool, tuple[Node, ...]]]:
    """Each term's sign and factors. (a + b) * S makes two terms, but (1 - a) * S stays one."""
    match node:
        case Number(0):
            return
        case Negative(operand):
            yield from ((not gain, own) for gain, own in _terms(operand, states))
        case Sum(terms):
            yield from (term for x in terms for term in _terms(x, states))
        case Product(factors):
            found: list[tuple[bool, tuple[Node, ...]]] = [(True, ())]
            for factor in factors:
                parts = list(_terms(factor, states))
                rates = len({gain for gain, _ in parts}) == 1 and states.isdisjoint(
                    names_in(factor)
                )
                if len(parts) > 1 and (not rates or len(parts) * len(found) > _MOST_TERMS):
                    parts = (
                        [(False, factor.operands)]
                        if isinstance(factor, Negative)
                        else [(True, (factor,))]
                    )
                found = [(a == b, x + y) for a, x in found for b, y in parts]
            yield from found
        case _:
            yield True, (node,)


def _paired(
    terms: list[_Term], numbers: Mapping[str, float]
) -> Iterator[tuple[str, str, tuple[Node, ...]]]:
    """A loss goes to the gain that equals it, or to several that share it out."""
    gains, losses = [x for x in terms if x.gain], []
    for loss in (x for x in terms if not x.gain):
        same = (x for x in gains if Counter(x.factors) == Counter(loss.factors))
        if gain := next((x for x in same if x.state != loss.state), None):
            gains.remove(gain)
            yield loss.state, gain.state, gain.factors
        else:
            losses.append(loss)
    for loss in losses:
        own = Counter(loss.factors)
        parts = [x for x in gains if x.state != loss.state and Counter(x.factors) > own]
        shares = [_share(list((Counter(x.factors) - own).elements()), numbers) for x in parts]
        if len(parts) > 1 and math.isclose(sum(shares), 1, abs_tol=1e-12):
            gains = [x for x in gains if x not in parts]
            yield from ((loss.state, x.state, x.factors) for x in parts)
        else:
            yield loss.state, "", loss.factors
    yield from (("", x.state, x.factors) for x in gains)


def _numbers(model: Sections) -> dict[str, float]:
    """A different value for each plain parameter, so that only an identity holds at them all."""
    plain = (key for key in model.get("parameters", {}) if not split(key)[1])
    return {name: 1 / (math.pi + k) for k, name in enumerate(plain)}


def _share(factors: list[Node], numbers: Mapping[str, float]) -> float:
    node = Product(tuple(factors))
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

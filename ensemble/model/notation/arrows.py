"""The arrows between a model's compartments: its transitions, gathered by their two ends."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from ensemble.expressions.nodes import Node, Product, Reciprocal, Sum
from ensemble.expressions.printing import as_text
from ensemble.model.equations.system import System
from ensemble.model.equations.transitions import ONE, End, Transition

Factors = tuple[Node, ...]


class Arrow(NamedTuple):
    """All that goes from one compartment to another. Strata show once, by their indices."""

    source: str  # or "" from outside
    target: str  # or "" to outside
    rate: str  # the whole flow, not that per head
    event: bool = False  # whether `rate` is the name of an event that moves people at once


def arrows(system: System) -> list[Arrow]:
    """The model's arrows. Their gains less their losses are exactly its equations."""
    by_ends: dict[tuple[str, str], list[Factors]] = defaultdict(list)
    across_strata = []
    for transition in system.transitions:
        if _changes_label(transition):
            (source,), (target,) = transition.takes, transition.gives
            text = f"{as_text(transition.formula)} to [{', '.join(target.subscripts)}]"
            across_strata.append(Arrow(source.state, target.state, text))
            continue
        for ends, factors in _parts(transition):
            by_ends[ends].append(factors)
    gathered = [Arrow(*ends, rate=_summed(terms)) for ends, terms in by_ends.items()]
    by_events = [
        Arrow(source, target, event.name, event=True)
        for event in system.events
        for source, target in event.moves
    ]
    return gathered + across_strata + list(dict.fromkeys(by_events))


def _is_one_to_one(transition: Transition) -> bool:
    counts = [end.count for end in (*transition.takes, *transition.gives)]
    return len(transition.takes) == 1 and counts == [ONE, ONE] and bool(transition.gives)


def _changes_label(transition: Transition) -> bool:
    """Whether it is a flow to another label of a stratum, as ageing and travel are."""
    if not transition.arrow or not _is_one_to_one(transition):
        return False
    before, after = transition.takes[0].subscripts, transition.gives[0].subscripts
    return any(a != b for a, b in zip(before, after, strict=False))


def _parts(transition: Transition) -> Iterator[tuple[tuple[str, str], Factors]]:
    """The transition as arrows. One that is not one to one has an arrow for each of its ends."""
    formula = transition.formula
    factors = formula.factors if isinstance(formula, Product) else (formula,)

    def counted(end: End) -> Factors:
        return factors if end.count == ONE else (end.count, *factors)

    if _is_one_to_one(transition):
        yield (transition.takes[0].state, transition.gives[0].state), factors
        return
    for end in transition.takes:
        yield (end.state, ""), counted(end)
    for end in transition.gives:
        yield ("", end.state), counted(end)


def _summed(terms: list[Factors]) -> str:
    """The sum of these products, with what they all share taken out."""
    if len(terms) == 1:
        return as_text(_product(terms[0]))
    common = Counter(terms[0])
    for factors in terms[1:]:
        common &= Counter(factors)
    total = Sum(tuple(_product(tuple((Counter(x) - common).elements())) for x in terms))
    shared = sorted(common.elements(), key=lambda x: isinstance(x, Reciprocal))
    return as_text(_product((total, *shared)))


def _product(factors: Factors) -> Node:
    if len(factors) > 1:
        return Product(factors)
    return factors[0] if factors else ONE


def as_lines(listed: list[Arrow]) -> list[str]:
    """The arrows as text."""
    headings = [f"{arrow.source} -> {arrow.target}".strip() for arrow in listed]
    width = max(map(len, headings), default=0)
    rates = [f"by the event {arrow.rate}" if arrow.event else arrow.rate for arrow in listed]
    return [f"{heading:{width}}  {rate}" for heading, rate in zip(headings, rates, strict=True)]

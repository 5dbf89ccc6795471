"""SBML's reactions and rate rules as flows, equations and new infections."""

from collections import defaultdict
from collections.abc import Iterator

import libsbml

from ensemble.errors import InputError, notify, shorten
from ensemble.expressions.evaluation import read_expression
from ensemble.expressions.nodes import Negative, Number, Sum, walk
from ensemble.formats.sbml import mathml
from ensemble.formats.sbml.quantities import Change, Ids, safe
from ensemble.model.building.split_infections import is_split, takes_the_rest
from ensemble.model.layout.document import Sections


def dynamics(known: Ids, infected: list[str]) -> Sections:
    """The sections that say how the states change."""
    reactions = [
        {known.held(id): change for id, change in known.changes(reaction).items()}
        for reaction in known.reactions.values()
    ]
    flows: dict[str, list[str]] = defaultdict(list)
    for changes in filter(None, reactions):
        arrow, rate = _as_flow(changes)
        flows[arrow].append(rate)
    changed = {name for changes in reactions for name in changes}
    equations = {name: "0" for name in map(known.held, known.floating) if name not in changed}
    equations |= {safe(id): known.text(math) for id, math in known.rates.items()}
    infections = _new_infections(known, reactions, set(map(known.held, infected)))
    return {"flows": dict(flows), "equations": equations, "new_infections": infections}


def _as_flow(changes: dict[str, Change]) -> tuple[str, str]:
    """The arrow and the rate of a reaction. A volume that all its species share joins the rate."""
    first = next(iter(changes.values()))
    one_volume = all(change.volume == first.volume for change in changes.values())

    def member(name: str) -> str:
        count = changes[name].stoichiometry
        if not one_volume and changes[name].volume != "1":
            count = f"{mathml.enclosed(count)} / {changes[name].volume}"
        if count == "1":
            return name
        return f"{count} {name}" if count.isdigit() else f"({count}) {name}"

    takes = " + ".join(member(name) for name in changes if changes[name].sign < 0)
    gives = " + ".join(member(name) for name in changes if changes[name].sign > 0)
    rate = first._replace(stoichiometry="1").flow if one_volume else first.rate
    return f"{takes} -> {gives}".strip(), rate


def _new_infections(
    known: Ids, reactions: list[dict[str, Change]], infected: set[str]
) -> dict[str, str]:
    """The new infections of each state for which they are not plain conversions, with notices."""
    new: dict[str, list[str]] = defaultdict(list)
    # What each state gains from nowhere, and loses to nowhere.
    gains: dict[str, list[str]] = defaultdict(list)
    losses: dict[str, list[str]] = defaultdict(list)
    guessed = set()
    for changes in reactions:
        losers = [name for name in changes if changes[name].sign < 0]
        gainers = [name for name in changes if changes[name].sign > 0]
        sizes = {change.flow for change in changes.values()}
        is_conversion = len(losers) == len(gainers) == len(sizes) == 1
        for name in (name for name in gainers if name in infected):
            if set(losers) - infected:
                new[name].append(changes[name].flow)
                if not is_conversion:
                    guessed.add(name)
            elif not losers:
                gains[name].append(changes[name].flow)
        if not gainers:
            for name in losers:
                losses[name].append(changes[name].flow)
    for id, math in known.rates.items():
        if safe(id) in infected:
            gains[safe(id)] = list(_terms(known, math, sign=1))
            losses[safe(id)] = list(_terms(known, math, sign=-1))
    left_out = []
    for name in gains:
        for gain in gains[name]:
            if _is_infection(known, infected, state=name, gain=gain, losses=losses[name]):
                new[name].append(gain)
                guessed.add(name)
            elif known.reads(gain) & infected:
                left_out.append(f"{gain}, into {name}")
    infections = {name: " + ".join(new[name]) for name in sorted(guessed)}
    for name, text in infections.items():
        notify(f"SBML does not mark new infections. Those of {name} are taken to be {text}.")
    if left_out and any(new.values()):
        taken = "; ".join(f"{' + '.join(terms)}, into {name}" for name, terms in new.items())
        notify(
            f"For R0, the new infections are {shorten(taken, 400)}. These gains are taken to move "
            f"or shed those that exist: {shorten('; '.join(left_out), 400)}."
        )
    return infections


def _is_infection(
    known: Ids, infected: set[str], *, state: str, gain: str, losses: list[str]
) -> bool:
    """Whether a gain from nowhere needs the uninfected: as a state, or as the rest of `state`."""
    if _is_contact(known, infected, gain):
        return True
    if not known.reads(gain) & infected:
        return False
    node, states = read_expression(gain), set(map(known.held, known.states))
    if takes_the_rest(node, state, {}):
        return True
    return any(is_split(node, read_expression(loss), state, states) for loss in losses)


def _is_contact(known: Ids, infected: set[str], text: str) -> bool:
    """Whether a term needs both the infected and the uninfected, and hides no loss."""
    states = known.reads(text) & set(map(known.held, known.states))
    sums = (x.terms for x in walk(read_expression(text)) if isinstance(x, Sum))
    lossy = any(s[0] != Number(1.0) and any(isinstance(x, Negative) for x in s) for s in sums)
    if lossy and states & infected and states - infected:
        raise InputError(
            f"It is unclear how much of {text} is new infections. Use `ensemble convert` "
            "without --infected, then add `infected` and [new_infections] to that file."
        )
    return bool(states & infected and states - infected)


def _terms(known: Ids, node: libsbml.ASTNode, sign: int) -> Iterator[str]:
    """The terms that a sum adds or, for a `sign` of -1, takes away."""
    kind, parts = mathml.operation(node) if node.isOperator() else "", mathml.children(node)
    if kind in ("plus", "minus"):
        for i, part in enumerate(parts):
            yield from _terms(
                known, part, -sign if kind == "minus" and i == len(parts) - 1 else sign
            )
    elif sign > 0 and not (text := known.text(node)).lstrip("(").startswith("-"):
        yield text

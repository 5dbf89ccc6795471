"""SBML's reactions and rate rules as flows, equations and new infections."""

from collections import defaultdict
from collections.abc import Iterator

import libsbml

from ensemble.errors import InputError, notify, shorten
from ensemble.expressions.evaluation import read_expression
from ensemble.expressions.nodes import Negative, Number, Sum, walk
from ensemble.formats.sbml import mathml
from ensemble.formats.sbml.quantities import Ids, safe
from ensemble.model.building.split_infections import is_split, takes_the_rest
from ensemble.model.layout.document import Sections


def dynamics(known: Ids, infected: list[str]) -> Sections:
    """The sections that say how the states change."""
    flows: dict[str, list[str]] = defaultdict(list)
    new: dict[str, list[str]] = defaultdict(list)
    # What each state gains from nowhere, and loses to nowhere.
    gains: dict[str, list[str]] = defaultdict(list)
    losses: dict[str, list[str]] = defaultdict(list)
    changed, guessed, sick = set(), set(), set(map(known.held, infected))
    for reaction in known.reactions.values():
        found = {known.held(id): x for id, x in known.terms(reaction).items()}
        terms = {name: x for name, (_, x) in found.items()}
        changed |= set(terms)
        losers, gainers = ([name for name, (k, _) in found.items() if k == s] for s in (-1, 1))
        paired = len(losers) == len(gainers) == len(set(terms.values())) == 1
        if paired:
            flows[f"{losers[0]} -> {gainers[0]}"].append(terms[losers[0]])
        for name in () if paired else terms:
            flows[f"{name} ->" if name in losers else f"-> {name}"].append(terms[name])
        for name in (name for name in gainers if name in sick):
            if set(losers) - sick:
                new[name].append(terms[name])
                guessed |= set() if paired else {name}
            elif not losers:
                gains[name].append(terms[name])
        for name in losers if not gainers else ():
            losses[name].append(terms[name])
    equations = {name: "0" for name in map(known.held, known.floating) if name not in changed}
    for id, math in known.rates.items():
        equations[name := safe(id)] = known.text(math)
        if name in sick:
            gains[name], losses[name] = (list(_terms(known, math, sign)) for sign in (1, -1))
    left_out = []
    for name, own in gains.items():
        for gain in own:
            if _is_infection(known, sick, name, gain, losses[name]):
                new[name].append(gain)
                guessed.add(name)
            elif known.reads(gain) & sick:
                left_out.append(f"{gain}, into {name}")
    infections = {name: " + ".join(new[name]) for name in sorted(guessed)}
    for name, text in infections.items():
        notify(f"SBML does not mark new infections. Those of {name} are taken to be {text}.")
    if left_out and any(new.values()):
        taken = "; ".join(f"{' + '.join(own)}, into {name}" for name, own in new.items())
        notify(
            f"For R0, the new infections are {shorten(taken, 400)}. These gains are taken to move "
            f"or shed those that exist: {shorten('; '.join(left_out), 400)}."
        )
    return {"flows": dict(flows), "equations": equations, "new_infections": infections}


def _is_infection(known: Ids, infected: set[str], state: str, gain: str, losses: list[str]) -> bool:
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

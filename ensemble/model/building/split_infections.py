"""Infections that are written as a gain from nowhere, beside others that are plain flows."""

from collections.abc import Collection, Iterator, Mapping, Sequence

from ensemble.errors import notify
from ensemble.expressions.array_nodes import Masked, Pick, Spread
from ensemble.expressions.nodes import (
    Name,
    Negative,
    Node,
    Number,
    Product,
    Reciprocal,
    Sum,
    names_in,
)
from ensemble.model.equations.system import System
from ensemble.model.equations.transitions import End, Transition


def is_infection(system: System, flows: Sequence[Transition], birth: Transition, gain: End) -> bool:
    """Whether this gain from nowhere uses up the uninfected. If so, a notice says how it shows."""
    why = ""
    if takes_the_rest(gain.flow, gain.state, dict(system.definitions)):
        why = f"it falls on those who are not in {gain.state} already"
    losses = ((death, end) for death in flows if not death.gives for end in death.takes)
    for death, loss in losses:
        if loss.state == gain.state and is_split(gain.flow, loss.flow, gain.state, system.states):
            why = f'the loss "{death.text}" is its share among those who have it already'
        elif loss.state not in system.infected and loss.flow == gain.flow:
            why = f"{loss.state} loses the same"
    if why:
        notify(
            f'"{birth.text}" is taken as new infections of {gain.state}, as {why}. If that is '
            "wrong, give [new_infections]."
        )
    return bool(why)


def takes_the_rest(gain: Node, state: str, definitions: Mapping[str, Node]) -> bool:
    """Whether a factor of the gain is a total less the state, as in a c x (1 - z)."""

    def opened(node: Node) -> Node:
        if isinstance(node, Pick | Masked | Spread):
            return opened(node.operands[0])
        if isinstance(node, Name) and node.name in definitions:
            return opened(definitions[node.name])
        return node

    def subtracted(node: Node, sign: int) -> Iterator[str]:
        node = opened(node)
        if isinstance(node, Name) and sign < 0:
            yield node.name
        elif isinstance(node, Sum | Negative):
            for term in node.operands:
                yield from subtracted(term, -sign if isinstance(node, Negative) else sign)

    def has_such_a_factor(node: Node) -> bool:
        return isinstance(product := opened(node), Product) and any(
            state in subtracted(x, 1) or has_such_a_factor(x) for x in product.factors
        )

    return has_such_a_factor(gain)


def is_split(gain: Node, loss: Node, state: str, states: Collection[str]) -> bool:
    """Whether the loss is the gain's share that falls on those who are in `state` already.

    So a c x (1 - z) may be written as a c x less a c x z. The two then have the same factors, one
    of which is a rate, and the loss has the state too.
    """
    gained, lost = _factors(gain), _factors(loss)
    shared = gained & lost
    of_the_state = [x for x in lost - gained if names_in(x) == [state]]
    others = {name for x in gained ^ lost for name in names_in(x)} - {state}
    has_rate = any(name not in states for x in shared for name in names_in(x))
    differ_by_the_state = bool(of_the_state) and others.isdisjoint(states)
    return differ_by_the_state and has_rate and state not in names_in(gain)


def _factors(node: Node) -> set[Node]:
    if isinstance(node, Product):
        return set().union(*map(_factors, node.factors))
    constant = isinstance(node.operand if isinstance(node, Reciprocal) else node, Number)
    return set() if constant else {node}

"""An infection written as a gain and a separate loss: a c x (1 - z) as a c x less a c x z."""

from collections.abc import Collection

from ensemble.expressions.nodes import Node, Number, Product, Reciprocal, names_in


def is_split(gain: Node, loss: Node, state: str, states: Collection[str]) -> bool:
    """Whether the loss is the gain's share that falls on those who are in `state` already.

    The two then have the same factors, one of which is a rate, and the loss has the state too.
    """
    gained, lost = _factors(gain), _factors(loss)
    shared = gained & lost
    own = [x for x in lost - gained if names_in(x) == [state]]
    others = {name for x in gained ^ lost for name in names_in(x)} - {state}
    has_rate = any(name not in states for x in shared for name in names_in(x))
    return bool(own) and has_rate and others.isdisjoint(states) and state not in names_in(gain)


def _factors(node: Node) -> set[Node]:
    if isinstance(node, Product):
        return set().union(*map(_factors, node.factors))
    constant = isinstance(node.operand if isinstance(node, Reciprocal) else node, Number)
    return set() if constant else {node}

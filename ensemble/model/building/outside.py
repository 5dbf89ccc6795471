"""A notice where an element outside its stratum, which counts as 0, is unlikely to be meant so."""

from collections.abc import Iterator

import numpy as np

from ensemble.errors import notify
from ensemble.expressions.array_nodes import Axis, Masked, Pick
from ensemble.expressions.nodes import Name, Negative, Node, Reciprocal, Sum
from ensemble.model.equations.system import System


def notice(system: System) -> None:
    """Name each such element that is a term of a divisor, or of a difference between neighbours."""
    rates = zip(system.states, system.rates, strict=True)
    told = set()
    for name, node in (*system.derived, *system.definitions, *rates):
        for element, stratum, label in _suspects(system, node, np.array(True), in_divisor=False):
            if (name, element) not in told:
                told.add((name, element))
                notify(
                    f"In {name}, {element} lies outside {stratum} where that is {label}, and "
                    f"counts as 0. If {name} is used there, give that element a line of its own."
                )


def _suspects(
    system: System, node: Node, used: np.ndarray, in_divisor: bool
) -> Iterator[tuple[str, str, str]]:
    """Each element with its stratum and a label. `used`: where the node's value counts at all."""
    if isinstance(node, Masked):
        used = used & (node.mask.values[..., 0] > 0)
    elif isinstance(node, Pick):
        used = np.array(True)  # its array is laid out anew
    elif isinstance(node, Sum):
        terms = [x.operand if isinstance(x, Negative) else x for x in node.terms]
        arrays = [pick.array for term in terms if (pick := _element(term))]
        for term in terms:
            pick = _element(term)
            if not (isinstance(term, Masked) and pick and isinstance(pick.array, Name)):
                continue
            between = arrays.count(pick.array) > 1 and pick.array.name not in system.groups
            if (in_divisor or between) and (used & (term.mask.values[..., 0] == 0)).any():
                yield _worded(system, pick.array.name, pick)
    for operand in node.operands:
        yield from _suspects(system, operand, used, in_divisor or isinstance(node, Reciprocal))


def _element(node: Node) -> Pick | None:
    """The element that the node is, if it is one with a shifted index or without."""
    while isinstance(node, Masked):
        node = node.body
    return node if isinstance(node, Pick) else None


def _worded(system: System, name: str, pick: Pick) -> tuple[str, str, str]:
    subscripts = []
    shifted_stratum = label = ""
    for stratum, x in zip(system.strata.axes[name], pick.picks, strict=True):
        labels = system.strata.labels[stratum]
        if not isinstance(x, Axis):
            subscripts.append(labels[x])
        elif x.shift:
            subscripts.append(f"{stratum} {'+' if x.shift > 0 else '-'} {abs(x.shift)}")
            shifted_stratum, label = stratum, labels[-1 if x.shift > 0 else 0]
        else:
            subscripts.append(stratum)
    return f"{name}[{', '.join(subscripts)}]", shifted_stratum, label

"""F and V (van den Driessche and Watmough 2002), in terms of the disease-free state."""

from collections.abc import Collection
from typing import NamedTuple

import sympy
from sympy import Expr, Symbol

from ensemble.symbolic.abbreviations import Where, written_out
from ensemble.symbolic.translation import Equations


class Linearised(NamedTuple):
    """The model where nobody is infected. A state or definition stands for its value there."""

    f: sympy.Matrix
    v: sympy.Matrix
    empty: list[Symbol]  # the states that are 0
    definitions: Where
    rates: dict[Symbol, Expr]  # of the other states


def linearise(equations: Equations, unoccupied: Collection[Symbol]) -> Linearised:
    """Of the `unoccupied` states, those that nothing flows into are taken to stay empty."""
    infected = list(equations.infections)
    empty = [x for x in equations.rates if x in infected or x in unoccupied]
    while True:
        known, definitions = _at_rest(equations.definitions, empty)
        rates = {state: x.xreplace(known) for state, x in equations.rates.items()}
        filled = [x for x in empty if x not in infected and written_out(rates[x], definitions) != 0]
        if not filled:
            break
        empty = [x for x in empty if x not in filled]

    # By the chain rule, so that the model's own definitions stay whole.
    unit = sympy.eye(len(infected))
    slopes = {state: unit.row(k) for k, state in enumerate(infected)}

    def slope(x: Expr) -> sympy.Matrix:
        parts = (x.diff(s).xreplace(known) * slopes[s] for s in x.free_symbols & slopes.keys())
        return sum(parts, sympy.zeros(1, len(infected)))

    for name, x in equations.definitions.items():
        if x.free_symbols & slopes.keys():
            slopes[name] = slope(x)
    f = sympy.Matrix.vstack(*map(slope, equations.infections.values()))
    net = sympy.Matrix.vstack(*(slope(equations.rates[state]) for state in infected))
    return Linearised(
        f=f,
        v=(f - net).applyfunc(_cancelled),
        empty=empty,
        definitions=definitions,
        rates={state: x for state, x in rates.items() if state not in empty},
    )


def _at_rest(definitions: Where, empty: Collection[Symbol]) -> tuple[Where, Where]:
    """Whatever is then a plain number, and the other definitions."""
    known: Where = dict.fromkeys(empty, sympy.S.Zero)
    others: Where = {}
    for name, x in definitions.items():
        value = x.xreplace(known)
        if value.is_number:
            known[name] = value
        else:
            others[name] = value
    return known, others


def _cancelled(x: Expr) -> Expr:
    return min(x, sympy.expand_mul(x), key=sympy.count_ops)

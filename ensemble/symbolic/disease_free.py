"""The disease-free state in closed form. Numbers choose among the roots."""

from collections.abc import Mapping, Sequence

import sympy
from sympy import Expr, Symbol

from ensemble.symbolic import abbreviations
from ensemble.symbolic.abbreviations import NoClosedForm, Point, Where, number, written_out

_SAME_ROOT = 1e-6  # of the states' sum: how near a root must be to the numerical state


def solve(
    rates: Mapping[Symbol, Expr], definitions: Where, conserved: Sequence[Expr], point: Point
) -> Where:
    """Each state at which `rates` and `conserved` are 0, and each definition there.

    `point` holds the parameters' baselines, and the disease-free state that goes with them.
    """
    solved: Where = {}
    rates, definitions = dict(rates), dict(definitions)
    # A population's size often has an equation of its own, and given that, the rest is linear.
    for name, total in list(definitions.items()):
        members = sympy.Add.make_args(total)
        if not set(members) <= rates.keys():
            continue
        others = {key: x for key, x in definitions.items() if key != name}
        growth = written_out(sum(rates[x] for x in members), others)
        growth = sympy.expand(growth.xreplace({members[0]: name - total + members[0]}))
        if name in growth.free_symbols and not growth.free_symbols & rates.keys():
            point = {**point, name: sum(point[x] for x in members)}
            solved |= _root([growth], [name], point)
            del definitions[name]
            if len(members) == 1:
                solved[total] = name
                del rates[total]
    plain = {state: x for state, x in solved.items() if x.is_Symbol}
    moving = abbreviations.Where()
    for name, x in definitions.items():
        if x.free_symbols & {*rates, *moving}:
            moving[name] = x
        else:
            solved[name] = x.xreplace(plain)
    balances = [written_out(x, moving).xreplace(plain) for x in [*rates.values(), *conserved]]
    point = abbreviations.extended(point, {k: x for k, x in solved.items() if k not in point})
    for unknowns in _linked(balances, list(rates)):
        solved |= _root([x for x in balances if x.free_symbols & set(unknowns)], unknowns, point)
    return _tidied(solved | moving)


def _linked(balances: Sequence[Expr], states: Sequence[Symbol]) -> list[list[Symbol]]:
    """The sets of states that must be solved for together."""
    read = [[s for s in states if s in x.free_symbols] for x in balances]
    links = [(together[0], other) for together in read for other in together[1:]]
    return list(sympy.utilities.iterables.connected_components((states, links)))


def _root(balances: Sequence[Expr], unknowns: Sequence[Symbol], point: Point) -> Where:
    try:
        roots = sympy.solve(
            balances, unknowns, dict=True, check=False, simplify=False, cubics=False
        )
    except NotImplementedError:
        roots = []
    scale = sum(abs(point[x]) for x in unknowns)
    for root in roots:
        if set(root) != set(unknowns):
            continue
        if all(abs(number(root[x], point) - point[x]) <= _SAME_ROOT * scale for x in unknowns):
            return {x: _in_one_piece(root[x]) for x in unknowns}
    names = ", ".join(map(str, unknowns))
    raise NoClosedForm(f"no closed form was found for {names} at the disease-free state")


def _in_one_piece(x: Expr) -> Expr:
    """Over one denominator, with any square under a root completed, as in (a - b)^2 + 4 c d."""

    def completed(body: Expr) -> Expr:
        terms = sympy.Add.make_args(sympy.expand(body))
        squares = [t for t in terms if t.is_Pow and t.exp == 2]
        within = set().union(*(t.free_symbols for t in squares))
        square = sympy.Add(*(t for t in terms if t.free_symbols <= within))
        forms = sympy.factor(square) + abbreviations.factored(sympy.Add(*terms) - square), body
        return min(forms, key=abbreviations.size)

    x = x.replace(
        lambda a: a.is_Pow and a.exp == sympy.S.Half, lambda a: completed(a.base) ** a.exp
    )
    return abbreviations.factored(sympy.together(x))


def _tidied(solved: Where) -> Where:
    tidy: Where = {}
    for name, x in solved.items():
        tidy[name] = abbreviations.shortest(x, tidy)
    return tidy

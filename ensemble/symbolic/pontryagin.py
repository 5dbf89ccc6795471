"""The conditions of Pontryagin's principle, in the form that papers give them.

The Hamiltonian is kept as a sum of rates, each times the adjoints of the states that it moves.
Its derivatives then read as (lambda(S) - lambda(I)) * beta * I, and definitions stay as names.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import sympy
from sympy import Expr, Symbol

from ensemble.symbolic.abbreviations import Where, factored, needed, written_out

Terms = dict[Expr, Expr]  # each combination of adjoints, with the rate that it multiplies


class Characterisation(NamedTuple):
    """What decides a control at each time. `slope` is that of the Hamiltonian to it."""

    low: Expr
    high: Expr
    slope: Expr
    # "formula": `best` gives it. "switch": it is at a bound, by the sign of the slope.
    kind: Literal["formula", "switch", "root"]
    best: Expr | None = None


class Conditions(NamedTuple):
    """What an optimum must satisfy. The names in them are the model's own, and those of `where`."""

    hamiltonian: Expr
    rates: Where  # of each state that has an adjoint
    adjoints: Where  # the rate of each one's adjoint
    at_the_end: Where  # and its value at the last time
    controls: dict[Symbol, Characterisation]
    where: Where


def adjoint(state: Symbol) -> Symbol:
    """A name that no model can have."""
    return Symbol(f"lambda({state})")


def multiplier(constraint: int) -> Symbol:
    """That of a constraint, counted from 1."""
    return Symbol(f"nu({constraint})")


def conditions(
    rates: Where,
    payoff: Expr,
    *,
    where: Where,
    bounds: Mapping[Symbol, tuple[Expr, Expr]],
    totals: Sequence[Symbol],
) -> Conditions:
    """The conditions for the best `payoff`, which is an expression of the states at the end.

    `totals` are the states that stand for integrals. One whose adjoint is constant needs none: its
    integrand goes into the Hamiltonian as a running cost.
    """
    in_use = _states_in_use(rates, payoff, where)
    final = {state: factored(_slope(payoff, state, where)) for state in in_use}
    read = written_out(sympy.Tuple(*(rates[state] for state in in_use)), where).free_symbols
    changing = {*rates, *where, *bounds, Symbol("t")}
    running = [
        total
        for total in totals
        if total in final and total not in read and not final[total].free_symbols & changing
    ]
    states = [state for state in in_use if state not in running]
    terms = _by_adjoints({state: rates[state] for state in states})
    costs: Terms = defaultdict(int)
    for total in running:
        costs[final[total]] += rates[total]
    parts = [*costs.items(), *terms.items()]

    def slope_to(symbol: Symbol, sign: int = 1) -> Expr:
        each = ((weight, factored(_slope(rate, symbol, where))) for weight, rate in parts)
        return sympy.Add(*(_times(sign * weight, slope) for weight, slope in each))

    # A control's own equation must show the control, wherever a definition hides it.
    hiding = {x: y for x, y in where.items() if written_out(y, where).free_symbols & bounds.keys()}
    controls = {
        control: _characterised(control, written_out(slope_to(control), hiding), low, high)
        for control, (low, high) in bounds.items()
    }
    hamiltonian = sympy.Add(*(_times(weight, rate) for weight, rate in parts))
    at_the_end = {state: final[state] for state in states}
    return Conditions(
        hamiltonian=hamiltonian,
        rates={state: rates[state] for state in states},
        adjoints={state: slope_to(state, sign=-1) for state in states},
        at_the_end=at_the_end,
        controls=controls,
        where=needed([hamiltonian, *at_the_end.values()], where),
    )


def _states_in_use(rates: Where, payoff: Expr, where: Where) -> list[Symbol]:
    """The states on which the payoff depends, at the end or through others."""
    reads = {state: written_out(rate, where).free_symbols for state, rate in rates.items()}
    used = written_out(payoff, where).free_symbols & rates.keys()
    while more := set().union(*(reads[state] for state in used)) & rates.keys() - used:
        used |= more
    return [state for state in rates if state in used]


def _slope(x: Expr, symbol: Symbol, where: Where) -> Expr:
    """The derivative, by the chain rule through each definition."""
    through = [name for name in x.free_symbols if name in where]
    inner = (x.diff(name) * _slope(where[name], symbol, where) for name in through)
    return x.diff(symbol) + sympy.Add(*inner)


def _by_adjoints(rates: Where) -> Terms:
    """The sum of each adjoint times its state's rate, with a flow written once."""
    moved: dict[Expr, Expr] = defaultdict(int)
    for state, rate in rates.items():
        for term in sympy.Add.make_args(rate):
            amount, flow = term.as_coeff_Mul()
            moved[flow] += amount * adjoint(state)
    terms: Terms = defaultdict(int)
    for flow, weight in moved.items():
        terms[weight] += flow
    return terms


def _times(weight: Expr, rate: Expr) -> Expr:
    """The product, with the sign of the rate taken into a difference of adjoints."""
    if weight.is_Add and rate.could_extract_minus_sign():
        return sympy.Mul(-weight, -rate)
    return weight * rate


def _characterised(control: Symbol, slope: Expr, low: Expr, high: Expr) -> Characterisation:
    curvature = factored(slope.diff(control))
    if curvature == 0:
        return Characterisation(low, high, slope, "switch")
    if control in curvature.free_symbols:
        return Characterisation(low, high, slope, "root")
    pull = sympy.Add(*(_times_minus_one(x) for x in sympy.Add.make_args(slope.subs(control, 0))))
    within = sympy.Max(low, pull / curvature, evaluate=False)
    return Characterisation(low, high, slope, "formula", sympy.Min(high, within, evaluate=False))


def _times_minus_one(term: Expr) -> Expr:
    """Minus the term, by turning any difference of adjoints round."""
    factors = list(sympy.Mul.make_args(term))
    for k, factor in enumerate(factors):
        if factor.is_Add and all(x.name.startswith("lambda(") for x in factor.free_symbols):
            return sympy.Mul(*factors[:k], -factor, *factors[k + 1 :])
    return -term

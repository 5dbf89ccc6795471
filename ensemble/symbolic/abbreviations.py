"""Formulas in the manner of a paper: short, with a list of what their names stand for."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import sympy
from sympy import Expr, Symbol

Where: TypeAlias = dict[Symbol, Expr]  # each after those that it uses
Point: TypeAlias = Mapping[Symbol, float]
_FACTORED = 150  # operations, beyond which factoring takes long and seldom pays
_DIGITS = 30  # to which a formula's value is worked out


class NoClosedForm(Exception):
    """Why a formula cannot be given."""


def written_out(x: Expr, where: Where) -> Expr:
    """The expression with no abbreviation left in it."""
    for name in reversed(where):
        x = x.xreplace({name: where[name]})
    return x


def needed(expressions: Iterable[Expr], where: Where) -> Where:
    """The abbreviations that these expressions use, directly or not."""
    used = set().union(*(x.free_symbols for x in expressions))
    for name in reversed(where):
        if name in used:
            used |= where[name].free_symbols
    return {name: x for name, x in where.items() if name in used}


def number(x: Expr, point: Point) -> float:
    """The value at a point, or NaN if that is not a real number."""
    try:
        return float(x.xreplace({s: sympy.Float(point[s], _DIGITS) for s in x.free_symbols}))
    except (TypeError, ValueError, ZeroDivisionError):
        return math.nan


def extended(point: Point, where: Where) -> dict[Symbol, float]:
    """The point, with the value of each abbreviation there."""
    values = dict(point)
    for name, x in where.items():
        values[name] = number(x, values)
    return values


def size(x: Expr) -> int:
    """How many symbols are written."""
    return sum(isinstance(part, Symbol) for part in sympy.preorder_traversal(x))


def factored(x: Expr) -> Expr:
    """The shorter of the expression as it stands and in factors."""
    forms = [sympy.factor_terms(x), x]
    if sympy.count_ops(x) <= _FACTORED:
        # Roots and functions are kept whole, or their insides would be multiplied out.
        kept = {a: sympy.Dummy() for a in x.atoms(sympy.Function, sympy.Pow) if _is_opaque(a)}
        product = sympy.factor(x.xreplace(kept)).xreplace({v: k for k, v in kept.items()})
        forms.insert(0, _signed(product.replace(lambda a: a.is_Add, _collected)))
    return min(forms, key=size)


def _collected(x: Expr) -> Expr:
    """a (b + c) + d in place of a b + a c + d."""
    terms = sympy.Add.make_args(x)
    counts = Counter(f for t in terms for f in sympy.Mul.make_args(t) if f.is_Symbol)
    name = max(sympy.ordered(counts), key=counts.__getitem__, default=None)
    if name is None or counts[name] < 2:
        return x
    having = sympy.Add(*(t for t in terms if name in sympy.Mul.make_args(t)))
    return name * _collected(sympy.Add(*(t / name for t in having.args))) + _collected(x - having)


def _is_opaque(x: Expr) -> bool:
    return not (x.is_Pow and x.exp.is_Integer)


def _signed(x: Expr) -> Expr:
    """(b - a) / c in place of -(a - b) / c."""
    factor, rest = x.as_coeff_Mul()
    if factor < 0:
        for part in sympy.Mul.make_args(rest):
            body, power = part.as_base_exp()
            if body.is_Add and abs(power) == 1 and any(t.as_coeff_Mul()[0] < 0 for t in body.args):
                return -factor * (rest / part) * (-body) ** power
    return x


def shortest(x: Expr, where: Where) -> Expr:
    """The expression in factors, with abbreviations written out wherever that makes it shorter."""
    best = factored(x)
    for name in reversed(needed([best], where)):
        x = factored(x.xreplace({name: where[name]}))
        single = factored(best.xreplace({name: where[name]}))
        best = min(best, single, x, key=size)
    return best


def conditions(expressions: Iterable[Expr], point: Point) -> list[Expr]:
    """What must stay above 0 for these to be positive, given that every symbol is."""
    positive = []
    for x in expressions:
        for part in sympy.Mul.make_args(x):
            body = part.as_base_exp()[0] if part.is_Pow else part
            if body.free_symbols and not _surely_positive(body):
                positive.append(body if number(body, point) >= 0 else -body)
    return list(dict.fromkeys(positive))


def _surely_positive(x: Expr) -> bool:
    if x.xreplace({s: sympy.Dummy(positive=True) for s in x.free_symbols}).is_positive:
        return True
    # b + sqrt(b^2 + c), the greater root of a quadratic, is positive whatever the sign of b.
    roots = [t for t in sympy.Add.make_args(x) if t.is_Pow and t.exp == sympy.S.Half]
    if not roots:
        return False
    root = roots[0]
    return _surely_positive(sympy.expand(root.base - (x - root) ** 2))

"""The largest eigenvalue of F V^-1 in closed form."""

import functools
import itertools
import math
import random
from collections.abc import Collection, Sequence

import sympy
from sympy import Expr, Matrix, Symbol

from ensemble.symbolic import abbreviations
from ensemble.symbolic.abbreviations import NoClosedForm, Point, Where, shortest, size


def next_generation(f: Matrix, v: Matrix, states: Sequence[Symbol]) -> tuple[Matrix, list[Symbol]]:
    """K = F V^-1, cut down to the states that new infections enter; and those states."""
    entered = [k for k in range(f.rows) if any(x != 0 for x in f.row(k))]
    # Each rate of leaving is one symbol meanwhile, so that it is not multiplied out.
    short = {x: sympy.Dummy() for x in v.diagonal() if not x.is_Atom}
    matrix = Matrix(v.rows, v.cols, lambda i, j: short.get(v[i, j], v[i, j]))
    stay = matrix.LUsolve(sympy.eye(v.rows)[:, entered]).applyfunc(sympy.factor)
    k = (f[entered, :] * stay).applyfunc(lambda x: sympy.factor_terms(sympy.together(x)))
    return k.xreplace({y: x for x, y in short.items()}), [states[i] for i in entered]


def spectral_radius(
    k: Matrix, states: Sequence[Symbol], where: Where, point: Point, taken: Collection[str]
) -> tuple[Expr, Where]:
    """The formula, and any entries of K that it names. Their names are not among `taken`."""
    letter = "K"
    while any(name.startswith(letter) for name in taken):
        letter += "K"
    roots = []
    named = Where()
    # Infections that never lead to each other, as of two strains, have a root each.
    for block in k.strongly_connected_components():
        part = k[block, block]
        labels = [states[i] for i in block]
        period, degree = _pattern(part, where)
        # One cycle is one product. Any more are shorter in terms of the entries.
        if degree == 2 or (degree == 1 and 1 < period < part.rows):
            part = part.applyfunc(lambda x: shortest(x, where))
            for i, j in itertools.product(range(part.rows), repeat=2):
                if size(part[i, j]) > 1:
                    name = Symbol(f"{letter}[{labels[i]},{labels[j]}]")
                    named[name] = part[i, j]
                    part[i, j] = name
        if degree == 1:
            roots.append(_root(shortest(_trace(part, period) / period, where), period, point))
        elif degree == 2:
            roots.append(_greater_root(part, period) ** sympy.Rational(1, period))
        elif degree:
            raise NoClosedForm(
                f"R0 is the largest root of a polynomial of degree {degree}, which has no closed "
                "form that is fit to print"
            )
    return sympy.Max(*(roots or [0]), evaluate=len(roots) < 2), named


def _trace(k: Matrix, power: int) -> Expr:
    """The trace of K^power. SymPy's own power would multiply every product out."""
    return functools.reduce(lambda a, b: a.multiply(b, dotprodsimp=False), [k] * power).trace()


def _pattern(k: Matrix, where: Where) -> tuple[int, int]:
    """g and d, if the characteristic polynomial is one of degree d in x^g, but for roots of 0.

    Exact arithmetic at a random point shows which coefficients vanish, without deriving them.
    """
    rng = random.Random(0)
    k = k.applyfunc(lambda x: abbreviations.written_out(x, _rational(where)))
    k = k.xreplace({x: sympy.Dummy() for x in k.atoms(sympy.Function, sympy.Pow) if _is_opaque(x)})
    point = {s: sympy.Integer(rng.randint(2, 10**6)) for s in sympy.ordered(k.free_symbols)}
    terms = k.xreplace(point).charpoly().all_coeffs()
    powers = [n for n, x in enumerate(terms) if n and x != 0]
    period = math.gcd(*powers)
    return period, max(powers, default=0) // max(period, 1)


def _is_opaque(x: Expr) -> bool:
    return not (x.is_Pow and x.exp.is_Integer)


def _rational(where: Where) -> Where:
    return {name: x for name, x in where.items() if x.is_rational_function()}


def _greater_root(k: Matrix, period: int) -> Expr:
    """The greater of the two eigenvalues of K^period that are not 0."""
    if k.rows == 2:
        (a, b), (c, d) = k.tolist()
        return sympy.Mul(sympy.S.Half, a + d + sympy.sqrt((a - d) ** 2 + 4 * b * c), evaluate=False)
    first, second = (sympy.expand(_trace(k, n * period) / period) for n in (1, 2))
    product = abbreviations.factored(sympy.expand(first**2 - second) / 2)
    return sympy.Mul(sympy.S.Half, first + sympy.sqrt(first**2 - 4 * product), evaluate=False)


def _root(x: Expr, order: int, point: Point) -> Expr:
    """The root, with whole powers of positive factors taken out from under it."""
    outside = sympy.S.One
    for body, power in (part.as_base_exp() for part in sympy.Mul.make_args(x)):
        if (
            order > 1
            and power.is_Integer
            and not power % order
            and abbreviations.number(body, point) > 0
        ):
            outside *= body ** (power // order)
    return outside * (x / outside**order) ** sympy.Rational(1, order)

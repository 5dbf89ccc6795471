"""The local index, dx/dp * p/x, of a formula."""

import functools
from collections.abc import Iterable

import sympy
from sympy import Expr, Symbol

from ensemble.symbolic import abbreviations
from ensemble.symbolic.abbreviations import Where, factored, size

_BRIEF = 40  # symbols, up to which an index is worth simplifying further
_INLINE = 3  # symbols, beyond which the index of an abbreviation gets a name


def index_of(x: Symbol, name: Symbol) -> Symbol:
    """The symbol for the index of x to a parameter."""
    return Symbol(f"index({x}, {name})")


def local_indices(x: Expr, where: Where, names: Iterable[Symbol]) -> tuple[Where, Where]:
    """The index of x to each name; and those of its abbreviations, which the chain rule brings in.

    Each has a term for each factor that the name is in, as papers print them.
    """
    inner: Where = {}

    @functools.cache
    def reads(part: Expr) -> set[Symbol]:
        return set().union(
            *({s} | reads(where[s]) if s in where else {s} for s in part.free_symbols)
        )

    @functools.cache
    def index(part: Expr, name: Symbol) -> Expr:
        if part == name:
            return sympy.S.One
        if name not in reads(part):
            return sympy.S.Zero
        if part in where:
            formula = tidied(index(where[part], name))
            if size(formula) <= _INLINE:
                return formula
            inner[index_of(part, name)] = formula
            return index_of(part, name)
        if part.is_Mul:
            return sympy.Add(*(index(factor, name) for factor in part.args))
        if part.is_Pow and part.exp.is_number:
            return part.exp * index(part.base, name)
        if part.is_Add:
            return sympy.factor_terms(sum(term * index(term, name) for term in part.args)) / part
        change = sum(s * part.diff(s) * index(s, name) for s in part.free_symbols)
        return factored(change / part)

    def tidied(formula: Expr) -> Expr:
        if used := [s for s in inner if s in formula.free_symbols]:
            # An index is linear in those that it is made of.
            rest = formula.xreplace(dict.fromkeys(used, sympy.S.Zero))
            by_terms = tidied(rest) + sum(s * tidied(formula.diff(s)) for s in used)
            return min(formula, by_terms, key=size)
        return abbreviations.shortest(formula, {}) if size(formula) <= _BRIEF else formula

    indices = {name: tidied(index(x, name)) for name in names}
    for name, formula in indices.items():
        if size(formula) == 1:  # a name that stands alone shortens nothing
            indices[name] = formula.xreplace(inner)
    return indices, inner

"""Flows as rates per case, for Rt: whatever multiplies the infected is treated as a constant.

So beta S I / N gives beta S / N for each case, though N counts the infected too. The rule is
applied to the traced flows, so it is the same for a model file and for a Python function.

Tracing gives a jaxpr: a list of elementary operations, which JAX calls equations. These are run
one by one. We say that a value "counts cases" if it is 0 without the infected, as I is and N is
not. In a product or a quotient with such a value, the other operand is "held": it has no slope.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ensemble.expressions.jaxpr_branches import apply_equation
from ensemble.numerics import linear_algebra
from ensemble.numerics.lanes import Matrix, Vector

if TYPE_CHECKING:  # JAX moves these between releases, so a solve does not import them
    from jax.extend.core import ClosedJaxpr

_PRODUCTS = ("mul", "dot_general")
_CALLS = ("jit", "pjit")


class _Dependent(NamedTuple):
    """A value that depends on the infected."""

    moving: Array  # as it is, with its slopes to the infected
    held: Array  # as it is, without them
    uninfected: Array  # as it would be with nobody infected

    @property
    def vanishes(self) -> Array:
        """Where it is 0 without the infected, and so counts cases."""
        return self.uninfected == 0


def per_case(flows: Callable[[Vector], Vector], infected: Vector) -> Matrix:
    """Each flow for one case in each infected state, as [flow, state, lane]."""
    traced = jax.make_jaxpr(flows)(infected)

    def with_factors_held(moving: Vector) -> Array:
        # Both are the same numbers, but JAX differentiates only through the argument.
        given = _Dependent(moving=moving, held=infected, uninfected=jnp.zeros_like(infected))
        (result,) = _run(traced, [given])
        return jnp.asarray(_part(result, "moving"))

    _, slopes = linear_algebra.jacobian(with_factors_held, infected)
    return slopes


def _part(value: Any, name: str) -> Any:
    """This field of a `_Dependent`. Any other value is the same in all three."""
    if isinstance(value, _Dependent):
        return getattr(value, name)
    return value


def _run(traced: ClosedJaxpr, arguments: Sequence[Any]) -> list[Any]:
    """The results of a traced function. Whatever is made from a `_Dependent` is one too."""
    jaxpr = traced.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *arguments], strict=True))

    def read(variable: Any) -> Any:
        if hasattr(variable, "val"):  # a literal number
            return variable.val
        return known[variable]

    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        apply = functools.partial(apply_equation, jaxpr, equation)
        if not any(isinstance(x, _Dependent) for x in operands):
            results: list[Any] = apply(operands)
        elif equation.primitive.name in _CALLS:
            results = _run(equation.params["jaxpr"], operands)
        else:
            held = apply([_part(x, "held") for x in operands])
            uninfected = apply([_part(x, "uninfected") for x in operands])
            moving = _moving(equation.primitive.name, apply, operands)
            results = [_Dependent(*parts) for parts in zip(moving, held, uninfected, strict=True)]
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _moving(
    operation: str, apply: Callable[[list[Array]], list[Array]], operands: Sequence[Any]
) -> list[Array]:
    """The operation's results, in which a factor on cases, or their divisor, has no slope."""
    all_depend = all(isinstance(x, _Dependent) for x in operands)
    if all_depend and operation == "div":
        cases, group = operands
        return apply([cases.moving, jnp.where(cases.vanishes, group.held, group.moving)])
    if all_depend and operation in _PRODUCTS:
        # Where one factor counts cases, the other is held. Where both do, both keep their slopes.
        (by_cases,) = apply([jnp.where(x.vanishes, x.moving, x.held) for x in operands])
        # Where neither factor counts cases, the product keeps its whole slope.
        (rest,) = apply([jnp.where(x.vanishes, 0, x.moving) for x in operands])
        (rest_held,) = apply([jnp.where(x.vanishes, 0, x.held) for x in operands])
        return [by_cases + (rest - rest_held)]  # the bracket is 0, but has that slope
    return apply([_part(x, "moving") for x in operands])

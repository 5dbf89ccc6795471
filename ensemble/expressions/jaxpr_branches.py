"""A traced JAX function, run with its switches in the open: levels go in, and gaps come out."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.arrays import Value
from ensemble.expressions import branches, empty_groups
from ensemble.expressions.branches import LevelKind, SwitchKind

if TYPE_CHECKING:  # JAX moves these between releases, so a solve does not import them
    from jax.core import ShapedArray
    from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

_COMPARISONS = dict(zip(("lt", "le", "gt", "ge", "eq", "ne"), branches.COMPARE, strict=True))
_CALLS = ("jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "checkpoint", "remat")
_JUMPING = (*_COMPARISONS, "lt_to", "le_to", "sign", "floor", "ceil", "round", "rem")
_UNSEEN = ("argmax", "argmin", "lt_to", "le_to", "bitcast_convert_type")


class Traced(NamedTuple):
    """A value within the function, and where it comes from."""

    array: Value
    reads: frozenset[str] = frozenset()  # the function's inputs that it depends on
    sums: tuple[Traced, ...] = ()  # the nearest differences that it is computed from


class Gap(NamedTuple):
    """One number whose sign or floor decides a branch."""

    value: Array
    level: LevelKind
    kind: SwitchKind
    reads: frozenset[str]


class Interpreter:
    """One evaluation. `locks` has a level or None for each gap, in the order they are met.

    Where one of the `groups` is empty, a share of it is 0 and not 0 / 0.
    """

    def __init__(
        self,
        fixed: frozenset[str],
        states: frozenset[str],
        locks: Sequence[Value | None] = (),
        groups: frozenset[str] = frozenset(),
    ) -> None:
        self.fixed = fixed
        self.states = states
        self.locks = locks
        self.groups = groups
        self.gaps: list[Gap] = []
        self.hidden = False  # whether something may jump where no gap shows it

    def __call__(self, closed: Jaxpr | ClosedJaxpr, arguments: Sequence[Traced]) -> list[Traced]:
        """The results of a jaxpr."""
        jaxpr = cast("Jaxpr", getattr(closed, "jaxpr", closed))
        constants = getattr(closed, "consts", ())
        known = dict(zip(jaxpr.constvars, map(Traced, constants), strict=True))
        known.update(zip(jaxpr.invars, arguments, strict=True))

        def read(variable: Var | Literal) -> Traced:
            return Traced(variable.val) if hasattr(variable, "val") else known[variable]

        for equation in jaxpr.eqns:
            results = self._equation(jaxpr, equation, [read(v) for v in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def _equation(self, jaxpr: Jaxpr, equation: JaxprEqn, given: list[Traced]) -> list[Traced]:
        name = equation.primitive.name
        arrays = cast(list[Array], [value.array for value in given])
        reads = frozenset().union(*(value.reads for value in given))
        inner = list(_inner(equation))
        in_branch = None
        divides = name == "div" or (name == "integer_pow" and equation.params["y"] < 0)
        if divides and given[-1].reads & self.groups and jnp.result_type(arrays[-1]).kind == "f":
            arrays[-1] = jnp.asarray(empty_groups.divisor(arrays[-1], arrays[:-1], jnp))
        if not reads <= self.fixed:
            if equation.params.get("name", "").endswith("searchsorted") and not np.ndim(arrays[1]):
                signs = self._level(arrays[0] - arrays[1], "sign", "jump", reads)
                arrays = [signs.astype(arrays[0].dtype), jnp.zeros_like(arrays[1])]
            elif name in _CALLS and len(inner) == 1:
                results = self(inner[0], given)
                # A rule of the user's own for the derivative stands unless a branch is held.
                if name != "custom_jvp_call" or any(lock is not None for lock in self.locks):
                    return results
            elif name == "cond":
                results_of = ([v.array for v in self(branch, given[1:])] for branch in inner)
                each = zip(*results_of, strict=True)
                return [Traced(lax.select_n(arrays[0], *cases), reads) for cases in each]
            elif inner or name in _UNSEEN:
                self.hidden |= _may_jump(equation)
            elif arrays and jnp.issubdtype(jnp.result_type(arrays[0]), jnp.floating):
                in_branch = self._switch(name, equation.params, arrays, reads)
        if in_branch is not None:
            shape = cast("ShapedArray", equation.outvars[0].aval)
            outputs = [jnp.broadcast_to(in_branch, shape.shape).astype(shape.dtype)]
        else:
            outputs = apply_equation(jaxpr, equation, arrays)
        return [Traced(x, reads, self._sums(name, x, reads, given)) for x in outputs]

    def _sums(
        self, name: str, x: Array, reads: frozenset[str], given: list[Traced]
    ) -> tuple[Traced, ...]:
        """Mark where a smooth pulse may peak, and pass on the differences that may yet be marks."""
        if reads <= self.fixed or not jnp.issubdtype(jnp.result_type(x), jnp.floating):
            return ()
        sums = {id(s): s for value in given for s in value.sums}.values()
        if name in ("sin", "cos"):
            self._level(given[0].array * (2 / math.pi), "floor", "mark", reads)
        elif name in ("exp", "tanh", "logistic"):
            for difference in sums:
                self._level(difference.array, "sign", "mark", difference.reads)
        elif name in ("add", "sub") and reads.isdisjoint(self.states):
            self._level(x, "sign", "mark", reads)
        else:
            return (Traced(x, reads),) if name == "sub" else tuple(sums)
        return ()

    def _switch(
        self, name: str, params: Mapping[str, np.dtype], arrays: list[Array], reads: frozenset[str]
    ) -> Value | None:
        """The operation in the branch of its level, or None if it has no branches."""
        a, b = arrays[0], arrays[-1]

        def sign(gap: Value, kind: SwitchKind = "jump") -> Array:
            return self._level(gap, "sign", kind, reads)

        def floor(gap: Array) -> Array:
            return self._level(gap, "floor", "jump", reads)

        def truncated(gap: Array) -> Array:
            return sign(gap) * floor(sign(gap) * gap)

        def extreme(kind: str, a: Value, b: Value) -> Value:
            return branches.extreme(kind, a, b, sign(_difference(a, b), "kink"), jnp)

        if name in _COMPARISONS and a is not b:  # x != x asks whether x is NaN
            return branches.COMPARE[_COMPARISONS[name]](sign(_difference(a, b)), 0)
        if name in ("min", "max"):
            return extreme(name, a, b)
        if name == "clamp":
            return extreme("min", extreme("max", arrays[1], a), b)
        if name == "abs":
            return sign(a, "kink") * a
        if name == "sign":
            return sign(a)
        if name == "floor":
            return floor(a)
        if name == "ceil":
            return -floor(-a)
        if name == "round":
            locked = self._is_locked()
            whole = floor(a + 0.5)
            return whole if locked else None  # a tie goes by the function's own rule
        if name == "rem":
            return a - b * truncated(a / b)
        if name == "convert_element_type" and jnp.issubdtype(params["new_dtype"], jnp.integer):
            return truncated(a)
        if name in ("sqrt", "pow"):
            level = self._level(a, level="root", kind="root", reads=reads)
            return branches.power(a, b if name == "pow" else None, jnp, level)
        return None

    def _is_locked(self) -> bool:
        return len(self.gaps) < len(self.locks) and self.locks[len(self.gaps)] is not None

    def _level(
        self, gap: Value, level: LevelKind, kind: SwitchKind, reads: frozenset[str]
    ) -> Array:
        levels = []
        for x in jnp.ravel(gap).astype(float):
            free = jnp.floor(x) if level == "floor" else jnp.sign(x)
            levels.append(self.locks[len(self.gaps)] if self._is_locked() else free)
            self.gaps.append(Gap(value=x, level=level, kind=kind, reads=reads))
        return jnp.reshape(jnp.array(levels), jnp.shape(gap))


def _difference(a: Value, b: Value) -> Array:
    return jnp.where(jnp.isinf(a) & (a == b), 0, a - b)


def _inner(equation: JaxprEqn) -> Iterator[Jaxpr | ClosedJaxpr]:
    for value in equation.params.values():
        each = value if isinstance(value, tuple) else (value,)
        yield from (x for x in each if hasattr(x, "eqns"))


def _may_jump(equation: JaxprEqn) -> bool:
    if inner := list(_inner(equation)):
        return any(_may_jump(step) for jaxpr in inner for step in jaxpr.eqns)
    kinds = (cast("ShapedArray", v.aval).dtype for v in equation.invars)
    floats = any(jnp.issubdtype(kind, jnp.floating) for kind in kinds)
    return floats and equation.primitive.name in (*_JUMPING, *_UNSEEN)


def apply_equation(jaxpr: Jaxpr, equation: JaxprEqn, arrays: list[Array]) -> list[Array]:
    """Apply one equation as JAX itself would, whose way of doing so varies by release."""
    given = {v: x for v, x in zip(equation.invars, arrays, strict=True) if not hasattr(v, "val")}
    alone = jaxpr.replace(
        constvars=[], invars=list(given), outvars=equation.outvars, eqns=[equation]
    )
    return list(jax.core.eval_jaxpr(alone, [], *given.values()))

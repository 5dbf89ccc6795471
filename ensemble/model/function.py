"""Plain JAX functions as nodes of an expression tree, so that they get all a model file does."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ensemble import _settings
from ensemble.errors import InputError, require
from ensemble.model.document import Document
from ensemble.model.parser import Tree

_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_STEPS = {"floor": "floor", "ceil": "ceil", "rem": "mod", "remainder": "mod"}


class _Values(dict[str, Any]):
    """Parameters and definitions, as p["beta"] or p.beta."""

    def __missing__(self, name: str) -> Any:
        return self[require("parameter", name, self)]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]


class _Call:
    """A function of scalars, applied across draws. `reads` are the names that matter to it."""

    def __init__(
        self, function: Callable[..., list[Any]], names: list[str], reads: list[str], label: str
    ) -> None:
        self.function, self.names, self.reads, self.label = function, names, reads, label
        self.jumps: list[Tree] = []

    def __repr__(self) -> str:
        return self.label

    def __call__(self, known: Mapping[Any, Any], xp: Any) -> list[Any]:
        import jax

        def one(_: Any, *read: Any) -> list[Any]:
            given = dict(zip(self.reads, read, strict=True))
            return self.function(*(given.get(name, np.float64(1)) for name in self.names))

        lanes = xp.broadcast_arrays(xp.zeros(1), *(known[name] for name in self.reads))
        with _settings.double_precision():
            results = jax.vmap(one)(*(lane.ravel() for lane in lanes))
            return [xp.asarray(result).reshape(lanes[0].shape) for result in results]


def document_of(rates: Callable[..., Any], sections: dict[str, Any]) -> Document:
    if not isinstance(sections.get("states"), Mapping):
        raise InputError('Give the states with their start values: states={"S": 990, "I": 10}.')
    states = list(sections["states"])
    definitions = sections.get("definitions", {})
    values = [*sections.get("parameters", {}), *definitions]

    def wrap(given: Any) -> Any:
        return _nodes(given, states, values, None)[0] if callable(given) else given

    name = getattr(rates, "__name__", "")
    data = {"name": name if name.isidentifier() else "model", **sections}
    data["equations"] = dict(zip(states, _nodes(rates, states, values, states), strict=True))
    data["definitions"] = {key: wrap(given) for key, given in definitions.items()}
    new = sections.get("new_infections", {})
    if callable(new):
        infected = list(sections.get("infected", ()))
        new = dict(zip(infected, _nodes(new, states, values, infected), strict=True))
    data["new_infections"] = {key: wrap(given) for key, given in new.items()}
    return Document(data)


def _nodes(
    function: Callable[..., Any], states: list[str], values: list[str], returns: list[str] | None
) -> list[Tree]:
    """A tree for each value that `function` returns."""
    import jax
    import jax.numpy as jnp

    def flat(t: Any, *rest: Any) -> list[Any]:
        y = jnp.stack(rest[: len(states)])
        result = function(t, y, _Values(zip(values, rest[len(states) :], strict=True)))
        if isinstance(result, Mapping) and set(result) == set(returns or ()):
            result = [result[name] for name in returns or ()]
        array = None if isinstance(result, Mapping) else jnp.ravel(jnp.asarray(result, float))
        if array is None or len(array) != len(returns or [0]):
            wanted = f"a value for each of {', '.join(returns)}" if returns else "one number"
            raise InputError(f"The function must return {wanted}.")
        return list(array)

    names = ["t", *states, *values]

    def trace(f: Callable[..., Any]) -> Any:
        return jax.make_jaxpr(f)(*np.ones(len(names)))

    try:
        with _settings.double_precision():
            traced = trace(flat)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            "JAX cannot follow the function. Use jax.numpy instead of numpy or math, and "
            "jnp.where(condition, a, b) instead of `if`."
        ) from error
    # The label tells one function from another when a study is resumed.
    content = str(traced).encode() + b"".join(np.asarray(c).tobytes() for c in traced.consts)
    label = f"<Python function {hashlib.sha256(content).hexdigest()[:16]}>"
    call = _Call(flat, names, _reads(traced.jaxpr, names, traced.jaxpr.outvars), label)
    for index, kind in _jumps(traced.jaxpr):
        operands = traced.jaxpr.eqns[index].invars
        reads = _reads(traced.jaxpr, names, operands)
        inner = _Call(_operands(flat, len(names), index), names, reads, label)
        width, size = len(operands), max(operand.aval.size for operand in operands)
        for k in range(size):
            call.jumps.append((kind, *(("call", inner, j * size + k) for j in range(width))))
    return [("call", call, i) for i in range(len(traced.jaxpr.outvars))]


def _reads(jaxpr: Any, names: list[str], results: list[Any]) -> list[str]:
    used = {id(variable) for variable in results}
    for equation in reversed(jaxpr.eqns):
        if any(id(variable) in used for variable in equation.outvars):
            used.update(id(variable) for variable in equation.invars)
    return [name for name, var in zip(names, jaxpr.invars, strict=True) if id(var) in used]


def _jumps(jaxpr: Any) -> list[tuple[int, str]]:
    """The comparisons and roundings among the function's own operations."""
    kinds = _COMPARISONS | _STEPS
    named = [(i, e.params.get("name", e.primitive.name), e) for i, e in enumerate(jaxpr.eqns)]
    return [
        (i, kinds[name])
        for i, name, equation in named
        if name in kinds and np.issubdtype(equation.invars[0].aval.dtype, np.floating)
    ]


def _operands(flat: Callable[..., Any], count: int, index: int) -> Callable[..., list[Any]]:
    """A function that gives what operation `index` of `flat` is applied to."""

    def operands(*arguments: Any) -> list[Any]:
        import jax
        import jax.numpy as jnp

        traced = jax.make_jaxpr(flat)(*np.ones(count))
        inner = traced.jaxpr
        cut = inner.replace(eqns=inner.eqns[:index], outvars=inner.eqns[index].invars)
        found = jnp.broadcast_arrays(*jax.core.eval_jaxpr(cut, traced.consts, *arguments))
        return [x for operand in found for x in operand.astype(float).ravel()]

    return operands

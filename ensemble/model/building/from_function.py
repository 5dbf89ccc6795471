"""A model written as JAX functions, as the sections of a model file."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from ensemble.arrays import Value
from ensemble.errors import InputError, require
from ensemble.expressions.array_evaluation import unflattened
from ensemble.expressions.array_nodes import Shape
from ensemble.expressions.nodes import Node
from ensemble.expressions.python_functions import as_nodes
from ensemble.model.building import declarations
from ensemble.model.building.reading import Reader
from ensemble.model.building.time_series import read_series, with_tables
from ensemble.model.equations.strata import split
from ensemble.model.layout.document import Document, Sections
from ensemble.model.layout.schema import ModelFile

Function: TypeAlias = Callable[..., object]  # of the time, the states and the named values


class _Values(dict[str, Value]):
    """Parameters and definitions, as p["beta"] or p.beta."""

    def __missing__(self, name: str) -> Value:
        return self[require("parameter", name, self)]

    def __getattr__(self, name: str) -> Value:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]


class _States(tuple[Value, ...]):
    """The states of a stratified model, as y[0], y["S"] or y.S."""

    names: _Values

    def __getitem__(self, key: Any) -> Any:
        return self.names[key] if isinstance(key, str) else super().__getitem__(key)

    def __getattr__(self, name: str) -> Value:
        if name.startswith("__") or name not in self.names:
            raise AttributeError(name)
        return self.names[name]


def document_of(rates: Function, sections: Sections) -> Document:
    """The sections, with expression nodes in place of the functions."""
    if not isinstance(sections.get("states"), Mapping):
        raise InputError('Give the states with their start values: states={"S": 990, "I": 10}.')
    definitions = sections.get("definitions", {})
    new = sections.get("new_infections", {})
    # The shapes of the definitions are needed first, and do not depend on what a function gives.
    shapes = {k: 0 if callable(given) else given for k, given in definitions.items()}
    blank = with_tables(Document({**sections, "definitions": shapes, "new_infections": {}}))
    file = blank.validated(ModelFile)
    declarations.check_names(file, blank)
    reader = Reader(file, blank, declarations.strata_of(file, blank))
    series = dict(read_series(reader))
    reader.definitions()
    states = list(reader.states)
    defined = declarations.names_of(file, "definitions")
    values = [*reader.parameters, *defined, *series]
    dims = {name: reader.strata.dims(name) for name in ("t", *states, *values)}

    def nodes(function: Function, returns: list[str], alone: bool = False) -> list[Node]:
        flat = _by_position(function, dims, states, returns, alone)
        return as_nodes(flat, dims, frozenset([*states, *defined, *series, *reader.settable]))

    def wrap(key: str, given: object) -> object:
        name = split(key)[0]
        if callable(given) and name in dims:
            return nodes(given, returns=[name], alone=True)[0]
        return given

    name = getattr(rates, "__name__", "")
    data = {"name": name if name.isidentifier() else "model", **sections}
    data["equations"] = dict(zip(map(reader.heading, states), nodes(rates, states), strict=True))
    data["definitions"] = {key: wrap(key, given) for key, given in definitions.items()}
    if callable(new):
        infected = [require("state", name, states) for name in file.infected]
        new = dict(zip(infected, nodes(new, infected), strict=True))
    data["new_infections"] = {
        reader.heading(split(key)[0]) if callable(x) or isinstance(x, Node) else key: wrap(key, x)
        for key, x in new.items()
    }
    return Document(data)


def _by_position(
    function: Function,
    dims: Mapping[str, Shape],
    states: list[str],
    returns: list[str],
    alone: bool,
) -> Callable[..., list[Value]]:
    """The function, taking a value for each of `dims` in turn, and checked for what it returns."""
    import jax.numpy as jnp

    shapes = [dims[name] for name in returns]
    stratified = any(dims[name] for name in states)
    each = ", ".join(f"{name} of shape {dims[name]}" if dims[name] else name for name in returns)
    wanted = "one number" if alone and not shapes[0] else f"a value for each of {each}"

    def flat(t: Value, *others: Value) -> list[Value]:
        named = dict(zip(list(dims)[1:], map(jnp.asarray, others), strict=True))
        y = _States(named[name] for name in states)
        y.names = _Values({name: named.pop(name) for name in states})
        result = function(t, y if stratified else jnp.stack(list(y)), _Values(named))
        if isinstance(result, Mapping) and set(result) == set(returns) and not alone:
            result = [result[name] for name in returns]
        if (
            any(shapes)
            and not alone
            and isinstance(result, list | tuple)
            and len(result) == len(shapes)
        ):
            parts = [jnp.asarray(x, float) for x in result]
            if all(x.shape in ((), shape) for x, shape in zip(parts, shapes, strict=True)):
                return list(map(jnp.broadcast_to, parts, shapes))
        elif not isinstance(result, Mapping):
            array = jnp.asarray(result, float)
            shape_of_each = array.shape if alone else array.shape[1:]
            fits = not any(shapes) or array.ndim == 1 or shape_of_each == shapes[0]
            if fits and array.size == sum(map(math.prod, shapes)):
                return unflattened(jnp.ravel(array), shapes) if any(shapes) else list(array.ravel())
        raise InputError(f"The function must return {wanted}.")

    return flat

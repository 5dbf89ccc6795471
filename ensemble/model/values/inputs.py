"""From named columns of draws to the rows and the shared arrays that a system is solved with.

A column named after an array gives every element its value, and one named by `factor` scales them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from ensemble.arrays import Columns
from ensemble.errors import InputError, notify
from ensemble.expressions.array_evaluation import Scaled
from ensemble.model.equations.strata import Strata, base
from ensemble.model.equations.system import System
from ensemble.model.values.quantities import Quantities

MAX_NUMBERS = 2**28  # in the rows of one solve


class Baseline(Protocol):
    """A system with a value for each of its quantities. Every `Model` is one."""

    @property
    def system(self) -> System:
        """The equations."""

    @property
    def quantities(self) -> Quantities:
        """The parameters and start values."""

    @property
    def joint(self) -> dict[str, tuple[str, ...]]:
        """Each joint factor, with the parameters that it scales."""

    def array(self, name: str) -> np.ndarray:
        """The value of a quantity, with an axis for each of its strata."""


def factor(array: str) -> str:
    """The name of the column that scales an array."""
    return f"factor:{array}"


def _level(model: Baseline, columns: Columns, name: str) -> np.ndarray | float:
    """A scalar's value, or an array's factor."""
    key = factor(name) if name in model.system.strata.axes else name
    return columns.get(key, model.quantities[name].value)


def warn_if_made_equal(model: Baseline, name: str) -> None:
    """Give a notice if varying this name makes the unequal elements of an array equal."""
    if name in model.system.strata.axes and np.ptp(model.array(name)):
        notify(
            f"Every element of {name} takes the same value. To scale them instead, vary a factor: "
            f'[joint] with factor = {{ scales = "{name}" }}.'
        )


def system_for(
    model: Baseline, columns: Columns, wrt: Sequence[str] = (), settable: Sequence[str] = ()
) -> System:
    """The system with inputs for what `columns` gives, each element in `wrt`, and `settable`."""
    system, arrays = model.system.pinned(columns), model.system.strata.axes
    given = {*map(base, columns), *map(base, settable)}
    # In the model's own order, so that the order of the columns makes no new kernel.
    named = [base(name) for name in wrt if name not in arrays]
    named += [name for name in system.quantities if name in given]
    by_draw = tuple(dict.fromkeys(name for name in named if name in arrays))
    return replace(system, by_draw=by_draw) if by_draw else system


def whichever_is_set(
    model: Baseline, system: System, settable: Sequence[str]
) -> tuple[System, tuple[np.ndarray, ...]]:
    """`system` in a form that is the same whichever of `settable` it is given, and its data."""
    bases = set(map(base, settable))
    optional = tuple(name for name, _ in model.system.derived if name in bases)
    if not optional:
        return system, data(model, system)
    common = replace(
        system,
        derived=tuple(x for x in model.system.derived if x in system.derived or x[0] in bases),
        given=tuple(x for x in system.given if x[0] not in bases),
        optional=optional,
    )
    return common, (*data(model, system), *(system.derives(name)[..., None] for name in optional))


def rows(
    model: Baseline, columns: Columns, count: int, wrt: Sequence[str], settable: Sequence[str] = ()
) -> tuple[System, np.ndarray]:
    """The system to solve and its inputs [draw, input]."""
    system, strata = system_for(model, columns, wrt, settable), model.system.strata
    if count * len(system.inputs) > MAX_NUMBERS and system.by_draw:
        raise InputError(
            f"{count:,} draws of {len(system.inputs):,} inputs are too many at once. "
            "Give fewer draws at a time, or run a study."
        )
    table = np.empty((count, len(system.inputs)))
    derived = dict(model.system.derived)
    for i, name in enumerate(system.parameters + system.states):
        is_an_offset = name in derived and name not in strata.axes and name not in columns
        table[:, i] = 0 if is_an_offset else _level(model, columns, name)
    start = len(system.parameters + system.states)
    for name in system.by_draw:
        end = start + strata.size(name)
        if name in columns:
            table[:, start:end] = columns[name][:, None]
        else:
            table[:, start:end] = _elements(model, system, name).ravel()
        start = end
    for element in (name for name in columns if name != base(name)):
        table[:, system.places[element]] = columns[element]
    for name, scaled in model.joint.items():
        for target in scaled:
            table[:, system.places[target]] *= _level(model, columns, name)
    return system, table


def _elements(model: Baseline, system: System, name: str) -> np.ndarray:
    return np.where(system.derives(name), 0, model.array(name))


def data(model: Baseline, system: System) -> tuple[np.ndarray, ...]:
    """The arrays that all draws share, each as [*strata, 1]."""
    return tuple(_elements(model, system, name)[..., None] for name in system.data)


def derived(model: Baseline, columns: Columns, count: int) -> dict[str, np.ndarray]:
    """The values that follow from others, each as [*strata, draw]."""
    system, inputs = rows(model, columns, count, ())
    with np.errstate(all="ignore"):
        p, y = system.resolve(inputs.T, np, data(model, system))
    every = dict(zip(system.parameters + system.states, [*p, *y], strict=True))
    values = {}
    for name, _ in system.derived:
        value = every[name]
        elements = value.elements if isinstance(value, Scaled) else value
        values[name] = np.broadcast_to(elements, (*system.strata.dims(name), count))
    return values


class Values(dict[str, np.ndarray]):
    """Lists each quantity as [*strata, draw]. An element can be looked up too."""

    strata: Strata

    def __missing__(self, name: str) -> np.ndarray:
        place = np.unravel_index(self.strata.number(name), self.strata.dims(base(name)))
        return self[base(name)][place]


def resolved(model: Baseline, columns: Columns, count: int) -> Values:
    """Every quantity's value in each draw."""
    values = Values()
    values.strata = model.system.strata
    for name in model.quantities:
        given = columns[name] if name in columns else model.array(name)[..., None]
        values[name] = np.broadcast_to(given, (*values.strata.dims(name), count))
    elements = [name for name in columns if name != base(name)]
    for array in set(map(base, elements)):
        values[array] = values[array].copy()  # so that it can be written to
    for element in elements:
        values[element][:] = columns[element]
    if model.system.derived:
        values.update(derived(model, columns, count))
    return values


def levels(model: Baseline, columns: Columns, count: int, names: Sequence[str]) -> Columns:
    """What a derivative is multiplied by in a local index: the value, or an array's factor."""
    values, arrays = resolved(model, columns, count), model.system.strata.axes
    return {
        name: np.broadcast_to(_level(model, columns, name), count)
        if name in arrays
        else values[name]
        for name in names
    }


def behind(model: Baseline, names: Sequence[str]) -> list[str]:
    """The inputs whose derivatives give those to `names`."""
    return list(dict.fromkeys(x for name in names for x in model.joint.get(name, [name])))


def chained(
    model: Baseline,
    gradient: np.ndarray,
    columns: Columns,
    names: Sequence[str],
    given: Sequence[str] | None = None,
) -> np.ndarray:
    """Derivatives [draw, column, name], from those to the `given` inputs, or to all in `rows`."""
    given = system_for(model, columns, names).inputs if given is None else given
    places, joint = {name: k for k, name in enumerate(given)}, model.joint

    def term(target: str, name: str) -> np.ndarray:
        slope = gradient[:, :, places[target]]
        for other in (target, *(j for j, scaled in joint.items() if target in scaled)):
            level = _level(model, columns, other)
            if other != name and np.any(level != 1):
                slope = slope * np.reshape(level, (-1, 1))
        return slope

    first = [places[joint.get(name, [name])[0]] for name in names]
    result = gradient.copy() if first == list(range(len(given))) else gradient.take(first, 2)
    linked = {*joint, *(target for scaled in joint.values() for target in scaled)}
    for i, name in enumerate(names):
        if name in linked:
            result[:, :, i] = sum(term(target, name) for target in joint.get(name, [name]))
    return result

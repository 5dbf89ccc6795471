"""An intervention: a change to a draw's inputs. Scenarios, controls and sweeps each write one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ensemble import _settings
from ensemble.arrays import Columns
from ensemble.errors import InputError
from ensemble.expressions.array_evaluation import Scaled
from ensemble.model.equations.strata import base
from ensemble.model.layout.schema import Control
from ensemble.model.model import Model
from ensemble.model.values import inputs


@dataclass(frozen=True)
class Intervention:
    """It first `sets` some inputs, and then `scales` some. With neither, it changes nothing."""

    # A scenario sets one number for all draws. A sweep sets an array, with a number for each.
    sets: Mapping[str, float | np.ndarray] = field(default_factory=dict)
    scales: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of_control(cls, model: Model, control: Control, strength: float) -> "Intervention":
        """The control at a strength, which is the share by which it moves its parameters."""
        if strength > 1 and control.lower:
            raise InputError("`strength` is a share, at most 1: 0.1 changes parameters by 10 %.")
        directions = control.directions.items()
        return cls(scales={model.known(name): 1 + sign * strength for name, sign in directions})

    def __bool__(self) -> bool:
        return bool(self.sets or self.scales)

    def crossed_with(self, other: "Intervention") -> "Intervention":
        """Both at once. Factors on one input multiply, and only one of the two may set it."""
        for name in self.sets:
            for rival in other.sets:
                if overlap(name, rival):
                    raise InputError(f"{name} is both swept and set by a scenario. Keep one.")
        scales = dict(self.scales)
        for name, factor in other.scales.items():
            scales[name] = scales.get(name, 1) * factor
        return Intervention(sets={**self.sets, **other.sets}, scales=scales)

    def settable(self, model: Model) -> list[str]:
        """The inputs that it gives a value. A whole array that it scales only gets a factor."""
        scaled = [name for name in self.scales if name not in model.system.strata.axes]
        return [*scaled, *self.sets]

    def applied(self, model: Model, columns: Columns, rows: np.ndarray) -> Columns:
        """The inputs of these rows of a list of draws, from those that they have without it."""
        changed = self._after_setting(columns, rows)
        for name in self._scaled_in_order(model):
            changed |= self._scaled(model, name, changed, len(rows))
        return changed

    def chain_rule(
        self, model: Model, columns: Columns, rows: np.ndarray, wrt: Sequence[str]
    ) -> Callable[[np.ndarray], np.ndarray]:
        """What turns derivatives to the changed inputs into those to the inputs as drawn.

        Both are [draw, column, input]. An input that is set has no effect any more. One that is
        scaled has its effect times the factor, and so has whatever it is derived from.
        """
        steps = []  # the place of each scaled input, and its derivatives as [draw, input]
        changed = self._after_setting(columns, rows)
        for name in self._scaled_in_order(model):
            if _is_derived(model, name, changed):
                slopes = _slopes_of_derived(model, name, changed, count=len(rows), wrt=wrt)
            else:
                slopes = np.array([[float(other == name) for other in wrt]])
            steps.append((wrt.index(name), self.scales[name] * slopes))
            changed |= self._scaled(model, name, changed, len(rows))
        is_set = [self._replaces(name) for name in wrt]

        def chained(gradient: np.ndarray) -> np.ndarray:
            for place, slopes in reversed(steps):
                through_it = gradient[:, :, [place]] * slopes[:, None, :]
                gradient = np.where(np.arange(len(wrt)) == place, 0, gradient)
                # An input that has no derivative must not spoil those that do not act through it.
                gradient = gradient + np.where(slopes[:, None, :] == 0, 0, through_it)
            return np.where(is_set, 0, gradient)

        return chained

    def _replaces(self, column: str) -> bool:
        """Whether it sets this input, or the array that this is an element of or a factor on."""
        is_a_factor = column in map(inputs.factor, self.sets)
        return column in self.sets or base(column) in self.sets or is_a_factor

    def _after_setting(self, columns: Columns, rows: np.ndarray) -> Columns:
        changed = {name: values for name, values in columns.items() if not self._replaces(name)}
        for name, value in self.sets.items():
            is_a_sweep = isinstance(value, np.ndarray)
            changed[name] = np.asarray(value)[rows] if is_a_sweep else np.full(len(rows), value)
        return changed

    def _scaled_in_order(self, model: Model) -> list[str]:
        """The inputs that it scales, each after any that it is derived from."""
        turns = {name: turn for turn, (name, _) in enumerate(model.system.derived)}
        return sorted(self.scales, key=lambda name: turns.get(base(name), -1))

    def _scaled(self, model: Model, name: str, columns: Columns, count: int) -> Columns:
        if name in model.system.strata.axes:
            return {inputs.factor(name): np.full(count, self.scales[name])}
        return {name: model.resolved(columns, count)[name] * self.scales[name]}


NOTHING = Intervention()


def overlap(name: str, other: str) -> bool:
    """Whether two inputs are the same, or one is an element of the other."""
    return name in (other, base(other)) or other == base(name)


def _is_derived(model: Model, name: str, columns: Columns) -> bool:
    """Whether a number or an element still follows from others, where `columns` are given."""
    system = model.system.pinned(columns)
    if name in system.strata.axes or base(name) not in dict(system.derived):
        return False
    return bool(system.derives(base(name)).flat[_place_in_its_array(model, name)])


def _place_in_its_array(model: Model, name: str) -> int:
    return 0 if name == base(name) else model.system.strata.number(name)


def _slopes_of_derived(
    model: Model, name: str, columns: Columns, *, count: int, wrt: Sequence[str]
) -> np.ndarray:
    """The derivatives of a derived number or element to `wrt`, as [draw, input]."""
    import jax
    import jax.numpy as jnp

    system, rows = model.rows(columns, count, wrt)
    data = inputs.data(model, system)

    # No draw depends on another, so the gradient of their sum has the derivatives of each.
    def total(rows: jax.Array) -> jax.Array:
        parameters, starts = system.resolve(rows.T, jnp, data)
        value = [*parameters, *starts][system.places[base(name)]]
        elements = value.elements if isinstance(value, Scaled) else value
        by_draw = jnp.broadcast_to(elements, (*system.strata.dims(base(name)), count))
        return by_draw.reshape(-1, count)[_place_in_its_array(model, name)].sum()

    with _settings.own_jax():
        to_the_rows = np.asarray(jax.grad(total)(jnp.asarray(rows)))
    return model.chained(to_the_rows[:, None, :], columns, wrt)[:, 0]

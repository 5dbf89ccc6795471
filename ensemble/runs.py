"""Trajectories as Python gives them: with a figure, and as labelled arrays."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ensemble.errors import require
from ensemble.formats.loading import Source, load_model
from ensemble.model.equations.strata import base, split
from ensemble.queries import simulate as query
from ensemble.queries.solving.question import Draws, Options
from ensemble.queries.solving.request import Chance

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from xarray import Dataset


@dataclass(frozen=True)
class Runs(query.Trajectories):
    """Trajectories. A failed draw keeps its place, with NaN from where it failed."""

    strata: Mapping[str, Sequence[str]] = field(default_factory=dict)  # the labels of each
    axes: Mapping[str, Sequence[str]] = field(default_factory=dict)  # the strata of each array
    start_date: str | None = None
    _defined: Mapping[str, Callable[[], query.Trajectories]] = field(
        default_factory=dict, repr=False
    )
    _equations: Callable[[], query.Trajectories] | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_defined": {}, "_equations": None}  # a Python function may not pickle

    def __getitem__(self, state: str) -> np.ndarray:
        """A state or a definition, as [draw, time]. One that was not kept is solved for now."""
        return query.Trajectories.__getitem__(self._holding(state), state)

    def _holding(self, name: str) -> query.Trajectories:
        """These runs, or the same with their definitions."""
        kept = list(dict.fromkeys(map(base, self.states)))
        array = require("state or definition", split(name)[0], [*kept, *self._defined])
        return self if array in kept else self._defined[array]()

    def _repr_html_(self) -> str:
        from markupsafe import Markup

        counts = ", ".join(
            f"{n:,} {status}" for status, n in self.status.value_counts().items() if n
        )
        names = ", ".join(dict.fromkeys(map(base, self.states)))
        text = (
            "<p><b>Runs</b> of {}, at {:,} times up to {:g}. Draws: {}.</p><p>See "
            "<code>.plot()</code>, <code>.to_frame()</code> and <code>.to_xarray()</code>.</p>"
        )
        return str(Markup(text).format(names, len(self.times), self.times[-1], counts))

    def plot(self, state: str | Sequence[str] | None = None, ax: "Axes | None" = None) -> "Figure":
        """States or definitions over time, in any `ax`: for draws, the median and its bands.

        By default it shows every state; `I[age]` gives a line for each age. A definition that was
        not kept is solved for now. Stochastic runs show a few of themselves too, and the equations.
        """
        from ensemble.display.figures import trajectories

        kept = list(dict.fromkeys(map(base, self.states)))
        if state is None:
            state = kept
        names = [state] if isinstance(state, str) else state
        paths: dict[str, np.ndarray] = {}
        for name in names:
            paths |= self._by_label(self._holding(name), name)
        if not self.stochastic:
            return trajectories.figure(self.times, paths, self.start_date, ax)
        equations: dict[str, np.ndarray] = {}
        if self._equations:
            for name in names:
                equations |= self._by_label(self._equations(), name)
        return trajectories.figure(self.times, paths, self.start_date, ax, equations)

    def _by_label(self, runs: query.Trajectories, name: str) -> dict[str, np.ndarray]:
        """One path, or for a name such as I[age] one for each label, summed over other strata."""
        array, subscripts = split(name)
        axes = list(self.axes.get(array, ()))
        if len(subscripts) != 1 or (stratum := subscripts[0]) not in axes:
            return {name: runs[name]}
        values = runs.values[:, :, [base(x) == array for x in runs.states]]
        values = values.reshape(*values.shape[:2], *(len(self.strata[x]) for x in axes))
        each = np.moveaxis(values, 2 + axes.index(stratum), 0)
        totals = each.sum(tuple(range(3, each.ndim)))
        names = [f"{array}[{label}]" for label in self.strata[stratum]]
        return dict(zip(names, totals, strict=True))

    def to_xarray(self) -> "Dataset":
        """A variable for each state, over `draw`, `time` and its strata.

        `status`, `reason` and any `run` are coordinates along `draw`.
        """
        import xarray

        arrays = np.array(list(map(base, self.states)))
        taken = {*arrays, *self.strata}
        draw, time, status, reason = (_free(x, taken) for x in ("draw", "time", "status", "reason"))
        coordinates: dict[str, Any] = {draw: self.status.index.to_numpy(), time: self.times}
        if self.stochastic:
            draws, runs = (self.status.index.get_level_values(k).to_numpy() for k in (0, 1))
            coordinates |= {draw: draws, _free("run", taken): (draw, runs)}
        coordinates |= {
            k: (draw, x.to_numpy(str)) for k, x in ((status, self.status), (reason, self.reason))
        }
        variables = {}
        for name in dict.fromkeys(arrays.tolist()):
            axes: dict[str, Sequence[str]] = {}
            for stratum in self.axes.get(name, ()):
                axes[_free(stratum, {*axes, *arrays})] = list(self.strata[stratum])
            values = self.values[:, :, arrays == name]
            shape = *values.shape[:2], *map(len, axes.values())
            variables[name] = (draw, time, *axes), values.reshape(shape)
            coordinates |= axes
        return xarray.Dataset(variables, coordinates)


def _free(name: str, taken: set[str]) -> str:
    return _free(f"{name}_", taken) if name in taken else name


def simulate(
    model: Source,
    draws: Draws | None = None,
    times: ArrayLike | None = None,
    *,
    until: float | str | None = None,
    points: int | None = None,
    definitions: bool = False,
    events: bool = False,
    runs: int | None = None,
    seed: int | None = None,
    stochastic: str | None = None,
    **options: Unpack[Options],
) -> Runs:
    """The states at `times`, or at `points` times from 0 to `until`. Each run starts at time 0.

    With `definitions`, those follow the states, and then any parameter that an event sets.
    With `events`, the result lists when each fires.
    With `runs`, whole individuals move at random, and there is a row for each draw and run.
    `stochastic` is then "exact", "leap" or "auto".
    `options` are solver, rtol, atol, device and engine.
    """
    model, chance = load_model(model), Chance.of(runs, seed, stochastic)
    solved = query.simulate(
        model,
        draws,
        times,
        until=until,
        points=points,
        definitions=definitions,
        events=events,
        chance=chance,
        **options,
    )
    again = functools.partial(
        query.simulate, model, copy.deepcopy(draws), solved.times, definitions=True, **options
    )
    defined = functools.cache(functools.partial(again, chance=chance))
    return Runs(
        **vars(solved),
        strata=model.strata,
        axes=model.system.strata.axes,
        start_date=str(model.file.start_date) if model.file.start_date else None,
        _defined=dict.fromkeys(model.definitions + model.system.settable, defined),
        _equations=functools.cache(again) if chance else None,
    )

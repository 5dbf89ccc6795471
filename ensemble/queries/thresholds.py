"""The equilibria of a model along one parameter, and the values at which they change."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from ensemble.arrays import Columns
from ensemble.dynamics.equilibrium.bifurcation import (
    RatesAlong,
    coefficients,
    endemic_branch,
    with_slope,
)
from ensemble.dynamics.structure.origins import ELIMINATED
from ensemble.engine import background
from ensemble.errors import InputError, notify
from ensemble.expressions.array_evaluation import flattened
from ensemble.expressions.evaluation import read_number
from ensemble.model.equations.hidden_states import counts
from ensemble.model.equations.strata import base
from ensemble.model.equations.system import System
from ensemble.model.model import Model
from ensemble.model.outputs import parse_outputs
from ensemble.model.outputs.readings import AtEquilibrium
from ensemble.model.values import inputs
from ensemble.numerics import continuation
from ensemble.numerics.continuation import LENGTH, Branch
from ensemble.queries import r0_breakdown
from ensemble.queries.solving import checks, entrance
from ensemble.queries.solving.request import PLAINLY, Request
from ensemble.queries.solving.ways.choice import structure_of
from ensemble.status import FIRST_UNDEFINED

Places = TypeVar("Places", float, np.ndarray)
_GRID = 401  # places at which R0 is taken
_SEEDS = 17  # places from which an equilibrium is sought, in case no crossing leads to its branch
_WIDE = 100  # the ratio of an interval's ends, beyond which it is stepped through in even ratios
_AT_1 = 1e-6  # how near 1 R0 must be where it crosses; or else it has jumped
_ROUNDING = 1e-13
_HEAVY = 0.8  # the share of the susceptible who are infected in a heavily infected start


class Interval:
    """A parameter between two values, in even steps or, over a wide span, in even ratios.

    A place says how far along it is: from 0 at the low end to LENGTH at the high one.
    """

    points: pd.DataFrame
    branches: pd.DataFrame

    def __init__(self, model: Model, parameter: str, between: Sequence[float]) -> None:
        self.model, self.name = model, model.known(parameter)
        inputs.warn_if_made_equal(model, self.name)
        ends = sorted(map(read_number, between))
        if len(ends) != 2 or ends[0] == ends[1]:
            raise InputError("`between` needs two different values.")
        self.low, self.high = ends
        self.logarithmic = self.low > 0 and self.high > _WIDE * self.low

    def value(self, place: Places) -> Places:
        """The parameter's value at a place along the interval."""
        if self.logarithmic:
            return self.low * (self.high / self.low) ** (place / LENGTH)
        return self.low + (self.high - self.low) * place / LENGTH

    def branch_table(
        self,
        branch: str,
        places: np.ndarray,
        *,
        r0: np.ndarray,
        stable: ArrayLike,
        observed: Mapping[str, np.ndarray],
    ) -> pd.DataFrame:
        """A branch's rows. A name of the model's that is one of our headings gains a _."""
        columns = {"branch": branch, "value": self.value(places), "R0": r0, "stable": stable}
        theirs = {f"{name}_" if name in columns else name: observed[name] for name in observed}
        return pd.DataFrame(columns | theirs)


class _Change(NamedTuple):
    """A place at which the equilibria change."""

    kind: str  # forward, backward, fold or hopf
    place: float
    note: str = ""
    a: float = np.nan  # with b, the coefficients of Castillo-Chavez and Song where R0 is 1
    b: float = np.nan


class Scan(Interval):
    """The equilibria along a parameter, as the tables `points` and `branches`.

    The disease-free state is taken on a grid. Each endemic branch is followed from where R0
    crosses 1, or from a seed. The last number in a point of a branch is its place.
    """

    def __init__(self, model: Model, parameter: str, between: Sequence[float]) -> None:
        super().__init__(model, parameter, between)
        if model.system.events:
            raise InputError("Equilibria are not followed in a model with events. Use a sweep.")
        self.has_r0 = model.system.has_r0
        wanted = [f"{model.states[0]}@equilibrium"]
        if self.has_r0:
            wanted.append("R0")
        checks.check(model, Request(parse_outputs(wanted, model.system)))
        self.system = self._rows(np.zeros(1))[0]
        self.structure = structure_of(model, self.system)
        self.members = list(self.structure.whole.members)  # the states that do not only count
        self.states = [model.states[i] for i in self.members]
        self.infected = np.isin(self.members, self.structure.infected)
        self.field = RatesAlong(
            self.system,
            self.structure.whole,
            lambda places: self._rows(places)[1],
            inputs.data(model, self.system),
        )
        self.changes: list[_Change] = []
        self.curves: list[Branch] = []
        # The three pieces of code that a scan needs are compiled side by side.
        grid = np.linspace(0, LENGTH, _GRID)
        on_the_grid = background.begin(lambda: self._free(grid))
        seeds = background.begin(lambda: list(self._seeds()))
        self.field(np.ones(len(self.members)), place=0, spectrum=False)
        tables = [self._disease_free(grid, *on_the_grid.result())] if self.has_r0 else []
        self._follow(seeds.result())
        tables += [self._endemic(curve, k) for k, curve in enumerate(self.curves, 1)]
        if not tables:
            raise InputError(f"No equilibrium was found for {self.name} in this interval.")
        self.branches = pd.concat(tables, ignore_index=True)
        self.points = self._points()
        if not self.curves and (self.branches["R0"] > 1).any():
            notify(
                "No endemic equilibrium could be followed, so no fold or Hopf point was sought. "
                "In a closed population there may be none, or the path may decide it."
            )

    def _rows(self, places: np.ndarray) -> tuple[System, np.ndarray]:
        return self.model.rows({self.name: self.value(places)}, len(places))

    def _free(self, places: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """R0, and the disease-free state [place, state]."""
        places = np.atleast_1d(np.array(places, float))
        if not self.has_r0 or not len(places):
            return np.full(len(places), np.nan), np.zeros((len(places), len(self.members)))
        columns = {self.name: self.value(places)}
        breakdown = r0_breakdown.at_draws(self.model, columns, len(places), matrices=False)
        free = np.where(breakdown.code[:, None] < FIRST_UNDEFINED, breakdown.free, np.nan)
        return breakdown.r0, free[:, self.members]

    def _r0(self, place: float) -> float:
        return float(self._free(place)[0][0])

    def _free_state(self, place: float) -> np.ndarray:
        return np.asarray(self._free(place)[1][0])

    def _disease_free(self, grid: np.ndarray, r0: np.ndarray, free: np.ndarray) -> pd.DataFrame:
        """The disease-free branch. On the way, note where R0 crosses 1 or it starts to cycle."""
        if missing := np.isnan(r0).sum():
            notify(f"R0 does not exist at {missing} of {_GRID} points along the interval.")
        stable = self._are_stable(free, grid)
        crossings = []
        for i in np.flatnonzero(np.isfinite(r0[1:] + r0[:-1])):
            with suppress(ValueError):  # R0 may have a gap between the two
                if (r0[i] > 1) != (r0[i + 1] > 1):
                    crossings += self._crossing(grid[i], grid[i + 1])
                elif stable[i] != stable[i + 1]:
                    self._disease_free_hopf(grid[i], grid[i + 1])
        exists = np.isfinite(r0)
        _, at_crossings = self._free(crossings)
        places = np.concatenate([grid[exists], crossings])
        states = np.vstack([free[exists], at_crossings])
        stable = np.concatenate([stable[exists], self._are_stable(at_crossings, crossings)])
        order = np.argsort(places)
        return self._table("disease-free", places[order], states[order], stable[order])

    def _are_stable(self, states: np.ndarray, places: Iterable[float]) -> np.ndarray:
        pairs = zip(states, places, strict=True)
        return np.array([self.field(state, place).stable for state, place in pairs], bool)

    def _disease_free_hopf(self, start: float, end: float) -> None:
        place = continuation.hopf(lambda at: self.field(self._free_state(at), at), start, end)
        if place is not None:
            self.changes.append(_Change("hopf", place, "disease-free"))

    def _crossing(self, start: float, end: float) -> list[float]:
        """The place between these two at which R0 is 1, if any. Its endemic branch is followed."""
        place = brentq(lambda at: self._r0(at) - 1, start, end, xtol=_ROUNDING)
        if abs(self._r0(place) - 1) > _AT_1:
            notify(f"R0 jumps over 1 at {self.name} = {self.value(place):.6g}.")
            return []
        free = self._free_state(place)
        beginning = endemic_branch(self.field, free, place, self.infected)
        if beginning is None:
            self.changes.append(_Change("forward", place, "no single endemic branch starts here"))
            return [place]
        branch, growing = beginning
        first_place = branch.points[0][-1]
        is_backward = self._r0(first_place) < 1 - _ROUNDING
        a, b = coefficients(self.field, free, place, self.infected)
        _, slope = with_slope(self.value, place)
        b /= float(slope)
        self.changes.append(_Change("backward" if is_backward else "forward", place, a=a, b=b))
        if 0 <= first_place <= LENGTH and not any(curve.holds(branch) for curve in self.curves):
            branch.extend(growing)
            self.curves.append(branch)
        return [place]

    def _seeds(self) -> Iterator[tuple[np.ndarray, float]]:
        """Equilibria reached, delays aside, from the start and from a heavily infected one."""
        places = np.linspace(0, LENGTH, _SEEDS)
        starts = self._starts(places)
        arrays = list(dict.fromkeys(map(base, self.states)))
        named = {x: AtEquilibrium(self.system.strata.node(x), rough=True) for x in arrays}
        results = entrance.read(
            self.model, Request(solver=PLAINLY, named=named), starts, 2 * _SEEDS
        )
        reached = np.hstack([results[name].reshape(2 * _SEEDS, -1) for name in arrays])
        is_member = np.isin(self.system.rows(arrays), self.members)
        for x, place in zip(reached[:, is_member], np.tile(places, 2), strict=True):
            present = x[self.infected] if self.has_r0 else x
            if np.isfinite(x).all() and present.any():
                yield x, place

    def _starts(self, places: np.ndarray) -> Columns:
        """Two draws for each place: all those with the model's start, and then the infected."""
        swept = {self.name: self.value(places)}
        values = self.model.resolved(swept, len(places))
        usual = np.array([values[name] for name in self.model.states])  # [state, place]
        heavy = usual.copy()
        origins = self.structure.origins
        sharing = Counter(origins[i] for i in self.structure.infected)
        for i in self.structure.infected:
            if origins[i] not in (i, ELIMINATED):
                # They are moved from the susceptible, so that totals are kept.
                moved = _HEAVY * usual[origins[i]] / sharing[origins[i]]
                heavy[i] += moved
                heavy[origins[i]] -= moved
        starts = dict(zip(self.model.states, np.hstack([usual, heavy]), strict=True))
        return {self.name: np.tile(swept[self.name], 2)} | starts

    def _follow(self, seeds: Sequence[tuple[np.ndarray, float]]) -> None:
        for x, place in seeds:
            branch = Branch(self.field, x, place)
            forwards = np.zeros(len(branch.points[0]))  # the direction in which the place rises
            forwards[-1] = 1
            with suppress(np.linalg.LinAlgError):  # on a line of equilibria, none is isolated
                branch.points[0] = branch.corrected(branch.points[0], forwards)
                if not any(curve.holds(branch) for curve in self.curves):
                    branch.extend(-forwards)
                    branch.points.reverse()
                    branch.extend(forwards)
                    self.curves.append(branch)

    def _endemic(self, curve: Branch, number: int) -> pd.DataFrame:
        if not curve.complete:
            notify(f"A branch could not be followed beyond {self.value(curve.points[-1][-1]):.6g}.")
        for kind, position, point in reversed(list(curve.special())):
            self.changes.append(_Change(kind, point[-1]))
            curve.points.insert(position, point)
        name = "endemic" if self.has_r0 else "equilibrium"
        if number > 1:
            name += f" {number}"
        states = np.array([curve.state(point) for point in curve.points])
        places = np.array(curve.points)[:, -1]
        return self._table(name, places, states, self._are_stable(states, places))

    def _table(
        self, branch: str, places: np.ndarray, states: np.ndarray, stable: np.ndarray
    ) -> pd.DataFrame:
        """A row for each place, with all that can be observed at its states [place, state]."""
        system, rows = self._rows(places)
        y = np.full((len(system.compartments), len(places)), np.nan)  # counters never settle
        y[self.members] = states.T
        settling = set(map(base, self.states))
        names = [x for x in system.observables if x in settling or x not in system.states]
        names = [name for name in names if not counts(system, system.observed([name]))]
        # The totals, and then the elements of those arrays that are no larger than the state.
        arrays = [name for name in names if system.strata.dims(name)]
        arrays = [name for name in arrays if system.strata.size(name) <= len(y)]
        wanted = [*system.observed(names), *map(system.strata.node, arrays)]
        with np.errstate(all="ignore"):
            p, _ = system.resolve(rows.T, np, inputs.data(self.model, system))
            values = system.compute(wanted, np.zeros(len(places)), system.split(y), p)
            columns = flattened(wanted, values, len(places))
        r0, _ = self._free(places)
        observed = dict(zip([*names, *system.elements(arrays)], columns, strict=True))
        return self.branch_table(branch, places, r0=r0, stable=stable, observed=observed)

    def _points(self) -> pd.DataFrame:
        """A row for each change, in the order of the parameter. Two branches may share one."""
        unique = {(change.kind, round(change.place, 6)): change for change in self.changes}
        table = pd.DataFrame(list(unique.values()), columns=list(_Change._fields))
        table = table.astype({"kind": str, "place": float, "note": str, "a": float, "b": float})
        table = table.sort_values("place", ignore_index=True)
        places = table.pop("place")
        table.insert(1, "value", self.value(places))
        table.insert(2, "R0", self._free(places)[0])
        critical = table["R0"].where((table["kind"] == "fold") & (table["R0"] < 1))
        if critical.notna().any() and self.model.system.hosts:
            self._protection(table, critical)
        return table

    def _protection(self, table: pd.DataFrame, critical: pd.Series) -> None:
        """The share of each host to protect, at the baseline, to get below a fold.

        1 - Rc^2 / T holds where every cycle of infection passes through one vector.
        """
        hosts = [host for host, _ in self.model.system.hosts]
        request = Request(
            parse_outputs(["R0", *(f"T_{host}" for host in hosts)], self.model.system)
        )
        r0, *numbers = entrance.solve(self.model, request, {}, 1).value[0]
        if np.isclose(numbers, r0**2, rtol=1e-9).any():
            for host, number in zip(hosts, numbers, strict=True):
                share = (1 - critical**2 / number).clip(0)
                table.insert(table.columns.get_loc("note"), f"protect_{host}", share)

"""The equilibria of a model along one parameter, and the values at which they change."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from ensemble.arrays import Columns
from ensemble.dynamics.equilibrium.bifurcation import RatesAlong, endemic_branch
from ensemble.dynamics.structure.origins import ELIMINATED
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
from ensemble.queries.solving import checks, entrance, kernels
from ensemble.queries.solving.request import PLAINLY, Request
from ensemble.status import FIRST_UNDEFINED

Places = TypeVar("Places", float, np.ndarray)
_GRID = 401  # places at which R0 is taken
_SEEDS = 17  # places from which an equilibrium is sought, in case no crossing leads to its branch
_HEAVY = 0.8  # the share of the susceptible who are infected in a heavily infected start


class Interval:
    """A parameter between two values, in even steps or, over a wide span, in even ratios."""

    points: pd.DataFrame
    branches: pd.DataFrame

    def __init__(self, model: Model, parameter: str, between: Sequence[float]) -> None:
        self.model, self.name = model, model.known(parameter)
        inputs.warn_if_levelled(model, self.name)
        if len(between) != 2 or (ends := sorted(map(read_number, between)))[0] == ends[1]:
            raise InputError("`between` needs two different values.")
        self.low, self.high = ends
        self.logarithmic = self.low > 0 and self.high > 100 * self.low

    def value(self, place: Places) -> Places:
        """The parameter's value at a place along the interval."""
        if self.logarithmic:
            return self.low * (self.high / self.low) ** (place / LENGTH)
        return self.low + (self.high - self.low) * place / LENGTH


class Scan(Interval):
    """The equilibria along a parameter, as the tables `points` and `branches`."""

    def __init__(self, model: Model, parameter: str, between: Sequence[float]) -> None:
        super().__init__(model, parameter, between)
        if model.system.events:
            raise InputError("Equilibria are not followed in a model with events. Use a sweep.")
        self.has_r0 = model.system.has_r0
        wanted = [f"{model.states[0]}@equilibrium", *["R0"] * self.has_r0]
        checks.check(model, Request(parse_outputs(wanted, model.system)))
        self.system = self._rows(np.zeros(1))[0]
        self.structure = kernels.structure_of(model, self.system)
        self.members = list(self.structure.whole.members)
        self.states = [model.states[i] for i in self.members]
        self.infected = np.isin(self.members, self.structure.infected)
        self.field = RatesAlong(
            self.system,
            self.structure.whole,
            lambda s: self._rows(np.array([s]))[1][0],
            inputs.data(model, self.system),
        )
        self.found: list[tuple[str, float, str]] = []
        self.curves: list[Branch] = []
        tables = [self._disease_free()] if self.has_r0 else []
        self._follow_seeds()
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
        found = r0_breakdown.at_draws(
            self.model, {self.name: self.value(places)}, len(places), matrices=False
        )
        free = np.where(found.code[:, None] < FIRST_UNDEFINED, found.free, np.nan)
        return found.r0, free[:, self.members]

    def _disease_free(self) -> pd.DataFrame:
        grid = np.linspace(0, LENGTH, _GRID)
        r0, free = self._free(grid)
        if missing := np.isnan(r0).sum():
            notify(f"R0 does not exist at {missing} of {_GRID} points along the interval.")
        stable = np.array([self.field(x, s).stable for x, s in zip(free, grid, strict=True)])
        extra = []
        for i in np.flatnonzero(np.isfinite(r0[1:] + r0[:-1])):
            with suppress(ValueError):  # R0 may have a gap between the two
                if (r0[i] > 1) != (r0[i + 1] > 1):
                    extra += self._crossing(grid[i], grid[i + 1])
                elif stable[i] != stable[i + 1]:
                    place = continuation.hopf(
                        lambda s: self.field(self._free(s)[1][0], s), *grid[i : i + 2]
                    )
                    self.found += [] if place is None else [("hopf", place, "disease-free")]
        places = np.sort(np.r_[grid[np.isfinite(r0)], extra])
        return self._table("disease-free", places, self._free(places)[1])

    def _crossing(self, a: float, b: float) -> list[float]:
        place = brentq(lambda s: self._free(s)[0][0] - 1, a, b, xtol=1e-13)
        r0, free = self._free(place)
        if abs(r0[0] - 1) > 1e-6:
            notify(f"R0 jumps over 1 at {self.name} = {self.value(place):.6g}.")
            return []
        start = endemic_branch(self.field, free[0], place, self.infected)
        if start is None:
            self.found.append(("forward", place, "no single endemic branch starts here"))
            return [place]
        branch, growing = start
        backward = self._free(branch.points[0][-1])[0][0] < 1 - 1e-13
        self.found.append(("backward" if backward else "forward", place, ""))
        if 0 <= branch.points[0][-1] <= LENGTH and not any(c.holds(branch) for c in self.curves):
            branch.extend(growing)
            self.curves.append(branch)
        return [place]

    def _seeds(self) -> Iterator[tuple[np.ndarray, float]]:
        """Equilibria reached, delays aside, from the start and from a heavily infected one."""
        places = np.linspace(0, LENGTH, _SEEDS)
        starts = self._starts(places)
        at_once = replace(self.model, system=self.model.system.undelayed())
        arrays = list(dict.fromkeys(map(base, self.states)))
        named = {x: AtEquilibrium(self.system.strata.node(x), isolated=True) for x in arrays}
        results = entrance.read(at_once, Request(solver=PLAINLY, named=named), starts, 2 * _SEEDS)
        reached = np.hstack([results[name].reshape(2 * _SEEDS, -1) for name in arrays])
        is_member = np.isin(self.system.rows(arrays), self.members)
        for x, place in zip(reached[:, is_member], np.tile(places, 2), strict=True):
            if np.isfinite(x).all() and x[self.infected if self.has_r0 else ...].any():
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

    def _follow_seeds(self) -> None:
        for x, place in self._seeds():
            branch, forwards = Branch(self.field, x, place), np.eye((x > 0).sum() + 1)[-1]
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
        for kind, position, z in reversed(list(curve.special())):
            self.found.append((kind, z[-1], ""))
            curve.points.insert(position, z)
        name = ("endemic" if self.has_r0 else "equilibrium") + f" {number}" * (number > 1)
        states = np.array([curve.state(z) for z in curve.points])
        return self._table(name, np.array(curve.points)[:, -1], states)

    def _table(self, name: str, places: np.ndarray, states: np.ndarray) -> pd.DataFrame:
        system, rows = self._rows(places)
        y = np.full((len(system.compartments), len(places)), np.nan)  # counters never settle
        y[self.members] = states.T
        coupled = set(map(base, self.states))
        names = [n for n in system.observables if n in coupled or n not in system.states]
        names = [name for name in names if not counts(system, system.observed([name]))]
        # The totals, and then the elements of arrays.
        arrays = [
            name
            for name in names
            if len(system.strata.dims(name)) and system.strata.size(name) <= len(y)
        ]
        wanted = [*system.observed(names), *map(system.strata.node, arrays)]
        with np.errstate(all="ignore"):
            p = system.resolve(rows.T, np, inputs.data(self.model, system))[0]
            values = flattened(
                wanted, system.compute(wanted, 0 * places, system.split(y), p), len(places)
            )
        names += system.elements(arrays)
        stable = [self.field(x, s).stable for x, s in zip(states, places, strict=True)]
        head = {
            "branch": name,
            "value": self.value(places),
            "R0": self._free(places)[0],
            "stable": stable,
        }
        own = {n + "_" * (n in head): x for n, x in zip(names, values, strict=True)}
        return pd.DataFrame(head | own)

    def _points(self) -> pd.DataFrame:
        unique = {(kind, round(place, 6)): (kind, place, note) for kind, place, note in self.found}
        table = pd.DataFrame(list(unique.values()), columns=["kind", "value", "note"])
        table = table.astype({"kind": str, "value": float, "note": str}).sort_values(
            "value", ignore_index=True
        )
        table.insert(2, "R0", self._free(table["value"])[0])
        table["value"] = self.value(table["value"])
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
                table.insert(
                    table.shape[1] - 1, f"protect_{host}", (1 - critical**2 / number).clip(0)
                )

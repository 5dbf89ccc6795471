"""What holds of a system at any values: counters, conserved totals, where infection comes from."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from ensemble.dynamics.equilibrium.subsystem import Subsystem
from ensemble.dynamics.structure.origins import origins
from ensemble.dynamics.structure.random_points import Baseline, RandomPoints
from ensemble.model.equations import switches
from ensemble.model.equations.system import System
from ensemble.numerics.linear_algebra import LARGE

Found = TypeVar("Found")
_DISTANCES = (1e-2, 1e-4, 1e-6, 1e-8)  # of points from the start, as shares of its largest state


def _lazy(method: Callable[["Structure"], Found]) -> "functools.cached_property[Found]":
    return functools.cached_property(np.errstate(all="ignore")(method))


class Structure:
    """Read from the system's rates at random points, each part when it is first needed."""

    def __init__(self, system: System, baseline: Baseline, start: np.ndarray) -> None:
        self.system, self.baseline, self.start = system, baseline, start
        self.points, self.infected = RandomPoints(system, baseline), system.rows(system.infected)

    def _where_it_goes(self, derive: bool) -> RandomPoints:
        """Points at which new infections are not negative, if there are such.

        Where S is 1 less the rest, most states are ones that the model never takes. Those near
        its start are not.
        """

        def negative(points: RandomPoints) -> int:
            return int((points(self.system.infections) < 0).sum())

        system = self.system.with_empty_groups
        anywhere = RandomPoints(system, self.baseline, derive)
        if not negative(anywhere):
            return anywhere
        unit = (np.abs(self.start).max() or 1) / len(self.start)
        near = (
            RandomPoints(system, self.baseline, derive, near=(self.start, distance * unit))
            for distance in _DISTANCES
        )
        return min([anywhere, *near], key=negative)

    @_lazy
    def by_limit(self) -> bool:
        """Whether a switch, a root or 0 / 0 may hide a flow's slope where nobody is infected."""
        system = self.system
        flows = [*system.infections, *system.rates]
        if any(s.kind != "mark" for s in switches.find(system, flows)):
            return True
        defined = np.isfinite(self.points(flows, self.infected)).all()
        return switches.hidden(system, flows) or not defined

    @_lazy
    def coupled(self) -> list[int]:
        """All the states but the counters, on which no rate depends."""
        system = self.system
        hidden = system.reads([s.level.gap for s in switches.branches(system, system.rates)])
        sure = {*self.infected, *system.rows(hidden & set(system.states))}
        read = sorted(set(system.rows(system.reads(system.rates) & set(system.states))) - sure)
        rates = self.points(system.rates)
        each = zip(read, self.points.each(system.rates, read, "empty"), strict=True)
        return sorted(
            [*sure, *(i for i, x in each if not np.array_equal(x, rates, equal_nan=True))]
        )

    @_lazy
    def uninfected(self) -> list[int]:
        """The uninfected among the coupled states."""
        return sorted(set(self.coupled) - set(self.infected))

    @_lazy
    def whole(self) -> Subsystem:
        """The coupled states, with their conserved totals."""
        return self._subsystem(self.coupled, ())

    @_lazy
    def free(self) -> Subsystem:
        """The uninfected states, with the totals that they conserve when nobody is infected."""
        return self._subsystem(self.uninfected, self.infected)

    @_lazy
    def linear(self) -> bool:
        """Whether the rates of the uninfected are linear in them when nobody is infected."""
        system, points = self.system, self.points
        if system.delays or switches.branches(system, system.rates):
            return False
        y = np.stack([points.y, 9 * points.past, (points.y + 9 * points.past) / 2], axis=1)
        y[self.infected] = 0
        a, b, middle = points.at(system.rates, y, y)[:, self.uninfected]
        return bool(
            (np.abs(a + b - 2 * middle) <= 1e-12 * (np.abs(a) + np.abs(b)).max(0, initial=0)).all()
        )

    @_lazy
    def origins(self) -> tuple[int, ...]:
        """Where each state's members would be, had they never been infected."""
        if not self.system.infections:
            return tuple(range(len(self.system.compartments)))
        points = self._where_it_goes(derive=True)
        return origins(points, self.uninfected, self.coupled, lambda: self.whole.conservation)

    @_lazy
    def entries(self) -> tuple[int, ...]:
        """The infected states, by position among those, that new infections enter."""
        return tuple(np.flatnonzero((self.points(self.system.infections) != 0).any(1)).tolist())

    @_lazy
    def problems(self) -> list[tuple[str, str]]:
        """Each state that breaks A1 to A4 of van den Driessche and Watmough (2002), and how."""
        system, points, found = self.system, self._where_it_goes(derive=False), []
        new, spontaneous = points(system.infections), points(system.infections, self.infected)
        each = points.each([*system.rates, *system.infections], self.infected, "empty now")
        start = RandomPoints(system, self.baseline, derive=True, count=2, near=(self.start, 0))
        at_start = start(system.infections)[:, 0]
        for k, (i, values) in enumerate(zip(self.infected, each, strict=True)):
            rate, own = values[[i, len(points.y) + k], ::2]
            name = system.compartments[i]
            # An empty group is overdrawn at every point, but not at the start, where it is 0.
            if (new[k, ::2] < 0).all() and (at_start[k] < 0 or not (new[:, ::2] > 0).any()):
                found.append((name, "are negative. Give them as a gain"))
            elif (np.abs(spontaneous[k, ::2]) > 0).any():
                fix = "Leave out imported cases; for a relapse, list its source as infected"
                found.append((name, f"arise when nobody is infected. {fix}"))
            elif (rate - own < -1e-9 * np.abs(own)).any():
                why = f"leave a rest of the equation that drains {name} even when it is empty"
                fix = "Give them exactly as they appear in that equation"
                if system.delays:
                    fix = f"If {name} is a fixed latency, do not list it as infected"
                found.append((name, f"{why}. {fix}"))
        return found

    def _subsystem(self, members: list[int], zero: Sequence[int]) -> Subsystem:
        points, n = self.points, len(members)
        if len(points.y) > LARGE:
            points = RandomPoints(self.system, self.baseline, count=2 * (32 + 5 * n // 8))
        flows = points(self.system.rates, zero)[members]
        flows = flows[:, np.isfinite(flows).all(0)]
        if not members or flows.shape[1] < n:
            return Subsystem(members=tuple(members), conservation=None)
        flows = flows / np.maximum(np.abs(flows).max(0), 1e-300)
        vectors, sizes, _ = np.linalg.svd(flows, full_matrices=False)
        totals = vectors[:, sizes <= 1e-13 * max(sizes[0], 1)]
        # Rounded in binary, so that it is the same at any baseline.
        projection = np.round(totals @ totals.T * 2.0**42) / 2.0**42 + 0.0
        return Subsystem(members=tuple(members), conservation=projection if totals.size else None)


@functools.lru_cache(16)
@np.errstate(all="ignore")
def analyse(system: System, baseline: Baseline, start: bytes) -> Structure:
    """The system's structure, which is kept for the next question about it."""
    return Structure(system, baseline, np.frombuffer(start))

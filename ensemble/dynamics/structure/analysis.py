"""What holds of a system at any values: counters, conserved totals, where infection comes from."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from ensemble.dynamics.equilibrium.subsystem import Subsystem
from ensemble.dynamics.structure.origins import origins
from ensemble.dynamics.structure.random_points import AT_BASELINE, Baseline, RandomPoints
from ensemble.model.equations import switches
from ensemble.model.equations.system import System
from ensemble.numerics.linear_algebra import LARGE

Part = TypeVar("Part")
_DISTANCES = (1e-2, 1e-4, 1e-6, 1e-8)  # of points from the start, as shares of its largest state
_FURTHER = 9  # times the past: a second state, far from the first, to test for a straight line
_STRAIGHT = 1e-12  # relative: the most that linear rates may bend between those two
_ROUNDING = 1e-9  # of the new infections: a smaller drain on an empty state is no drain
_CONSERVED = 1e-13  # of the largest singular value: a smaller one belongs to a conserved total
_GRID = 2.0**42  # a projection is rounded in binary, so that it is the same at any baseline


def _lazy(method: Callable[["Structure"], Part]) -> "functools.cached_property[Part]":
    """A property that is worked out once, without NumPy's warnings about such as 0 / 0."""
    return functools.cached_property(np.errstate(all="ignore")(method))


class Structure:
    """Read from the system's rates at random points, each part when it is first needed."""

    def __init__(self, system: System, baseline: Baseline, start: np.ndarray) -> None:
        self.system = system
        self.baseline = baseline
        self.start = start
        self.points = RandomPoints(system, baseline)
        self.infected = system.rows(system.infected)

    def _realistic_points(self, derive: bool) -> RandomPoints:
        """Points at which new infections are not negative, if there are such.

        Where S is 1 less the rest, most states are ones that the model never takes. Those near
        its start are not.
        """

        def count_negative(points: RandomPoints) -> int:
            return int((points(self.system.infections) < 0).sum())

        system = self.system.with_empty_groups
        anywhere = RandomPoints(system, self.baseline, derive=derive)
        if not count_negative(anywhere):
            return anywhere
        unit = (np.abs(self.start).max() or 1) / len(self.start)
        near = (
            RandomPoints(system, self.baseline, derive=derive, near=(self.start, distance * unit))
            for distance in _DISTANCES
        )
        return min([anywhere, *near], key=count_negative)

    @_lazy
    def by_limit(self) -> bool:
        """Whether a switch, a root or 0 / 0 may hide a flow's slope where nobody is infected."""
        system = self.system
        flows = [*system.infections, *system.rates]
        if any(switch.kind != "mark" for switch in switches.find(system, flows)):
            return True
        defined = np.isfinite(self.points(flows, zero=self.infected)).all()
        return switches.hidden(system, flows) or not defined

    @_lazy
    def coupled(self) -> list[int]:
        """All the states but the counters, on which no rate depends."""
        system = self.system
        states = set(system.states)
        # The infected always matter, and so does whatever decides a switch.
        gaps = [switch.level.gap for switch in switches.branches(system, system.rates)]
        coupled = {*self.infected, *system.rows(system.reads(gaps) & states)}
        # Any other state that a rate reads matters if emptying it changes a rate.
        candidates = sorted(set(system.rows(system.reads(system.rates) & states)) - coupled)
        rates = self.points(system.rates)
        emptied = self.points.in_turn(system.rates, candidates, how="empty")
        for row, rates_without in zip(candidates, emptied, strict=True):
            if not np.array_equal(rates_without, rates, equal_nan=True):
                coupled.add(row)
        return sorted(coupled)

    @_lazy
    def uninfected(self) -> list[int]:
        """The uninfected among the coupled states."""
        return sorted(set(self.coupled) - set(self.infected))

    @_lazy
    def whole(self) -> Subsystem:
        """The coupled states, with their conserved totals."""
        return self._subsystem(self.coupled, zero=())

    @_lazy
    def free(self) -> Subsystem:
        """The uninfected states, with the totals that they conserve when nobody is infected."""
        return self._subsystem(self.uninfected, zero=self.infected)

    @_lazy
    def linear(self) -> bool:
        """Whether the rates of the uninfected are linear in them when nobody is infected."""
        system, points = self.system, self.points
        if system.delays or switches.branches(system, system.rates):
            return False
        # Halfway between two states, a linear rate is the mean of its values at those two.
        first, second = points.y, _FURTHER * points.past
        y = np.stack([first, second, (first + second) / 2], axis=1)
        y[self.infected] = 0
        at_first, at_second, halfway = points.at(system.rates, y, past=y)[:, self.uninfected]
        bend = np.abs(at_first + at_second - 2 * halfway)
        size = (np.abs(at_first) + np.abs(at_second)).max(0, initial=0)
        return bool((bend <= _STRAIGHT * size).all())

    @_lazy
    def origins(self) -> tuple[int, ...]:
        """Where each state's members would be, had they never been infected."""
        if not self.system.infections:
            return tuple(range(len(self.system.compartments)))
        return origins(
            self._realistic_points(derive=True),
            free=self.uninfected,
            coupled=self.coupled,
            conservation=lambda: self.whole.conservation,
        )

    @_lazy
    def entries(self) -> tuple[int, ...]:
        """The infected states, by position among those, that new infections enter."""
        is_entered = (self.points(self.system.infections) != 0).any(1)
        return tuple(np.flatnonzero(is_entered).tolist())

    @_lazy
    def problems(self) -> list[tuple[str, str]]:
        """Each state that breaks A1 to A4 of van den Driessche and Watmough (2002), and how."""
        system = self.system
        points = self._realistic_points(derive=False)
        new = points(system.infections)[:, AT_BASELINE]
        spontaneous = points(system.infections, zero=self.infected)[:, AT_BASELINE]
        flows = [*system.rates, *system.infections]
        emptied = points.in_turn(flows, self.infected, how="empty now")
        start = RandomPoints(system, self.baseline, derive=True, count=2, near=(self.start, 0))
        new_at_start = start(system.infections)[:, 0]

        problems = []
        for position, (row, values) in enumerate(zip(self.infected, emptied, strict=True)):
            name = system.compartments[row]
            rate_if_empty = values[row, AT_BASELINE]
            new_if_empty = values[len(points.y) + position, AT_BASELINE]
            # An empty group is overdrawn at every point, but not at the start, where it is 0.
            always_negative = (new[position] < 0).all()
            if always_negative and (new_at_start[position] < 0 or not (new > 0).any()):
                problems.append((name, "are negative. Give them as a gain"))
            elif (np.abs(spontaneous[position]) > 0).any():
                fix = "Leave out imported cases; for a relapse, list its source as infected"
                problems.append((name, f"arise when nobody is infected. {fix}"))
            elif (rate_if_empty - new_if_empty < -_ROUNDING * np.abs(new_if_empty)).any():
                why = f"leave a rest of the equation that drains {name} even when it is empty"
                fix = "Give them exactly as they appear in that equation"
                if system.delays:
                    fix = f"If {name} is a fixed latency, do not list it as infected"
                problems.append((name, f"{why}. {fix}"))
        return problems

    def _subsystem(self, members: list[int], zero: Sequence[int]) -> Subsystem:
        """These states, with the totals that they conserve while the states `zero` are empty.

        A total is conserved if the same weighted sum of the rates is 0 at every point. So the
        weights are the left singular vectors of [state, point] whose singular value is 0.
        """
        points = self.points
        if len(points.y) > LARGE:  # it has few points, and this needs more points than members
            count = 2 * (32 + 5 * len(members) // 8)
            points = RandomPoints(self.system, self.baseline, count=count)
        rates = points(self.system.rates, zero=zero)[members]
        rates = rates[:, np.isfinite(rates).all(0)]
        if not members or rates.shape[1] < len(members):
            return Subsystem(members=tuple(members), conservation=None)
        rates = rates / np.maximum(np.abs(rates).max(0), 1e-300)  # each point counts alike
        vectors, singular_values, _ = np.linalg.svd(rates, full_matrices=False)
        totals = vectors[:, singular_values <= _CONSERVED * max(singular_values[0], 1)]
        if not totals.size:
            return Subsystem(members=tuple(members), conservation=None)
        projection = np.round(totals @ totals.T * _GRID) / _GRID + 0.0  # + 0.0 turns -0 into 0
        return Subsystem(members=tuple(members), conservation=projection)


@functools.lru_cache(16)
@np.errstate(all="ignore")
def analyse(system: System, baseline: Baseline, start: bytes) -> Structure:
    """The system's structure, which is kept for the next question about it."""
    return Structure(system, baseline, np.frombuffer(start))

"""Where the periodic R0 crosses 1 along one parameter, and the stable cycle along it."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from ensemble import status
from ensemble.errors import notify
from ensemble.model.equations.hidden_states import counts
from ensemble.model.model import Model
from ensemble.model.outputs import parse_outputs
from ensemble.model.outputs.solution import Solution
from ensemble.numerics.continuation import LENGTH
from ensemble.queries.solving import checks, entrance
from ensemble.queries.solving.request import PLAINLY, Request
from ensemble.queries.thresholds import Interval

BRANCH, CROSSING = "stable cycle", "R0 = 1"
_GRID = 64  # places, which are few since each needs a search for its cycle
_CLOSE = 1e-10  # of the interval, to which a crossing is sought
_AT_1 = 1e-5  # how near 1 R0 must be there; or else it has jumped


class PeriodicScan(Interval):
    """`points` are where R0 is 1, and `branches` has the means over the cycle that is reached."""

    def __init__(self, model: Model, parameter: str, between: Sequence[float]) -> None:
        super().__init__(model, parameter, between)
        system, grid = model.system, np.linspace(0, LENGTH, _GRID)
        names = [x for x in system.observables if not counts(system, system.observed([x]))]
        self.r0 = Request(parse_outputs("R0", system), solver=PLAINLY)
        outputs = parse_outputs([f"{name}@cycle_mean" for name in names], system)
        means = Request(outputs, solver=PLAINLY)
        checks.check(model, Request(self.r0.outputs + means.outputs))
        r0, cycle = self._at(self.r0, grid), self._at(means, grid)
        _notice_gaps("R0 does not exist", r0)
        _notice_gaps("No stable cycle was found", cycle)
        self.branches = self.branch_table(
            BRANCH,
            grid,
            r0=r0.value[:, 0],
            stable=np.isfinite(cycle.value).any(1),
            observed=dict(zip(names, cycle.value.T, strict=True)),
        )
        rows = self._crossings(grid, r0.value[:, 0])
        self.points = pd.DataFrame(rows, columns=["kind", "value", "R0", "note"])

    def _at(self, request: Request, places: ArrayLike) -> Solution:
        values = self.value(np.array(places, float))
        return entrance.solve(self.model, request, {self.name: values}, len(values))

    def _crossings(self, grid: np.ndarray, r0: np.ndarray) -> list[tuple[str, float, float, str]]:
        def excess(place: float) -> float:
            return float(self._at(self.r0, [place]).value[0, 0] - 1)

        rows = []
        both_exist = np.isfinite(r0[1:] + r0[:-1])
        on_two_sides = (r0[1:] > 1) != (r0[:-1] > 1)
        for i in np.flatnonzero(both_exist & on_two_sides):
            place, miss = float(grid[i]), np.nan
            with suppress(ValueError):  # R0 may have a gap between the two
                place = brentq(excess, grid[i], grid[i + 1], xtol=_CLOSE * LENGTH)
                miss = excess(place)
            if abs(miss) < _AT_1:
                way = "falls below 1" if r0[i] > 1 else "rises above 1"
                rows.append((CROSSING, self.value(place), 1 + miss, f"the periodic R0 {way}"))
            else:
                notify(f"R0 jumps over 1 near {self.name} = {self.value(place):.6g}.")
        return rows


def _notice_gaps(what: str, solution: Solution) -> None:
    missing = np.isnan(solution.value).all(1)
    if missing.any():
        commonest = int(np.bincount(solution.code[missing, 0]).argmax())
        where = f"at {missing.sum()} of {_GRID} points along the interval"
        notify(f"{what} {where}: {status.reason(commonest)}.")

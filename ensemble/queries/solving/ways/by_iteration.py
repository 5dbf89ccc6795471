"""The cycle of a model with delays, counts or many states, by solving one period after another."""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ensemble.dynamics.at_state import AtState
from ensemble.dynamics.derivatives import numbered
from ensemble.dynamics.periodic import attempts as over_a_period
from ensemble.dynamics.periodic.one_period import OnePeriod
from ensemble.dynamics.retries import Settings
from ensemble.engine.kernel import Arrays
from ensemble.engine.runner import Runner
from ensemble.expressions.array_nodes import size_of
from ensemble.numerics import fixed_point
from ensemble.queries.solving.ways.at_state import at_state
from ensemble.queries.solving.ways.way import Begin, ByKernels, put, shapes_of, without_values
from ensemble.status import FIRST_UNDEFINED, Code

Outcome = TypeVar("Outcome")
_BLOCK = 2**19  # numbers that repeat, in the draws that are searched together
# What may still change in a period, in units of the tolerance to which that is solved.
_OF_VALUES, _OF_DERIVATIVES = 3, 30
_LEAST_CHANGE = 1e-10  # that rounding allows


class ByIteration:
    """The statistics of `wanted` over the stable cycle; or with none, its state and its past."""

    def __init__(
        self,
        compute: OnePeriod,
        *,
        settings: Settings,
        wrt: Sequence[int],
        data: Sequence[np.ndarray],
    ) -> None:
        def one_period(wrt: Sequence[int]) -> ByKernels:
            variant = replace(compute, differentiates=bool(wrt))
            attempts = over_a_period.attempts(variant, settings, directions=len(wrt))
            if wrt:
                chosen = np.array(wrt)
                attempts = [x._replace(shared=x.shared._replace(chosen=chosen)) for x in attempts]
            return ByKernels(attempts, wrt=wrt, data=data, handed=compute.handed)

        system = compute.system
        self._wrt, self._handed = list(wrt), compute.handed
        self._values, self._derivatives = one_period(()), one_period(wrt)
        self._first = at_state(AtState(system, system.delayed), wrt=wrt, data=data)
        self._later = self._values.columns["later"]
        self._given = self._values.columns["wanted"] if compute.wanted else self._later
        self.columns = numbered(wanted=self._given.shape)
        self.shapes = shapes_of(self.columns, len(wrt))

        # Each state has a scale of its own, and the samples of one delayed quantity share one.
        states, delayed = compute.handed.states, size_of(system.delays)
        samples = np.arange(compute.handed.past) % max(delayed, 1)
        self._kinds = np.r_[np.arange(states), states + samples]
        self._rtol = max(float(self._values.attempts[0].shared.control.rtol), _LEAST_CHANGE)

    def __call__(self, runner: Runner, rows: np.ndarray, begin: Begin | None = None) -> Arrays:
        """The arrays for one draw or more."""
        arrays = without_values(self.shapes, np.zeros(len(rows)))
        step = max(1, _BLOCK // (sum(self._handed) * (1 + len(self._wrt))))
        for draws in np.split(np.arange(len(rows)), range(step, len(rows), step)):
            put(arrays, draws, self._block(runner, rows[draws], begin and begin.of(draws)))
        return arrays

    def _block(self, runner: Runner, rows: np.ndarray, begin: Begin | None) -> Arrays:
        first = self._first_point(runner, rows, begin)
        codes = np.zeros(len(rows), np.int8)

        def later(draws: np.ndarray, points: np.ndarray) -> np.ndarray:
            solved = self._values(runner, rows[draws], Begin(points))
            codes[draws] = solved["code"][:, 0]
            return solved["value"][:, self._later]

        searches = {
            draw: fixed_point.attractor(x, self._kinds, _OF_VALUES * self._rtol)
            for draw, x in enumerate(first.value)
        }
        ends = _side_by_side(searches, later)
        for draw in searches:
            if draw in ends:
                codes[draw] = ends[draw].code
            elif codes[draw] < FIRST_UNDEFINED:
                codes[draw] = Code.NOT_FINITE
        arrays = without_values(self.shapes, codes)
        cyclic = np.flatnonzero(codes == Code.OK)
        if not len(cyclic):
            return arrays
        cycle = Begin(np.array([ends[draw].x for draw in cyclic.tolist()]))
        if first.gradient is not None:
            scales = np.array([ends[draw].scale for draw in cyclic.tolist()])
            moving = cycle._replace(gradient=first.gradient[cyclic])
            cycle = self._with_gradient(runner, rows[cyclic], moving, scales)
        solved = self._derivatives(runner, rows[cyclic], cycle)
        given = {key: solved[key][:, self._given.ravel()] for key in self.shapes}
        put(arrays, cyclic, given | {"code": solved["code"]})
        return arrays

    def _first_point(self, runner: Runner, rows: np.ndarray, begin: Begin | None) -> Begin:
        """The start, with a past in which each delayed quantity has always been as it is then."""
        solved, columns = self._first(runner, rows), self._first.columns
        chosen = np.r_[columns["start"], columns["wanted"]][self._kinds]
        first = Begin(
            solved["value"][:, chosen], solved["gradient"][:, chosen] if self._wrt else None
        )
        if begin:
            for ours, handed in zip(first, begin, strict=True):
                if ours is not None and handed is not None:
                    ours[:, : handed.shape[1]] = handed
        return first

    def _with_gradient(
        self, runner: Runner, rows: np.ndarray, cycle: Begin, scales: np.ndarray
    ) -> Begin:
        """The cycle with its derivatives, which repeat too. Those that it has are the start's."""
        assert cycle.gradient is not None
        inputs = np.abs(rows[:, self._wrt])
        units = scales[:, :, None] / np.where(inputs == 0, 1, inputs)[:, None]

        def later(draws: np.ndarray, slopes: np.ndarray) -> np.ndarray:
            solved = self._derivatives(runner, rows[draws], Begin(cycle.value[draws], slopes))
            return solved["gradient"][:, self._later]

        searches = {
            draw: fixed_point.of_linear_map(slopes, units[draw], _OF_DERIVATIVES * self._rtol)
            for draw, slopes in enumerate(cycle.gradient)
        }
        ends = _side_by_side(searches, later)
        unknown = np.full(units.shape[1:], np.nan)
        return cycle._replace(gradient=np.array([ends.get(draw, unknown) for draw in searches]))


@np.errstate(all="ignore")
def _side_by_side(
    searches: Mapping[int, Generator[np.ndarray, np.ndarray, Outcome]],
    images: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> dict[int, Outcome]:
    """The outcome of each search by its draw. One that meets an image with no value has none."""
    outcomes = {}
    points = {draw: next(search) for draw, search in searches.items()}
    while points:
        draws = np.array(list(points))
        for draw, image in zip(draws, images(draws, np.array(list(points.values()))), strict=True):
            del points[draw]
            if np.isfinite(image).all():
                try:
                    points[draw] = searches[draw].send(image)
                except StopIteration as end:
                    outcomes[draw] = end.value
    return outcomes

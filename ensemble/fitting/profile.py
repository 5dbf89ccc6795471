"""Profile-likelihood limits (Venzon and Moolgavkar 1988; Raue et al. 2009)."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ensemble.fitting.likelihood import Likelihood
from ensemble.fitting.optimiser import Ask, Point, climb, side_by_side
from ensemble.sensitivity.method import Z

DROP = Z**2 / 2  # of the log-likelihood, at a 95 % limit
_STEPS = 40  # towards one limit, at most
_GAIN = 1e-5  # of log-likelihood, to which the other parameters are fitted at each step
_MET = 2e-4  # how near Z the root of twice the drop must come
# Distances in the unit cube:
_LONGEST_FIRST = 0.2  # step
_SHORTEST = 1e-9  # step within a bracket
_CLOSE = 1e-4  # the width of a bracket whose outer end is fitted again
_RESTART = 0.01  # the step after a bracket has proved false
# The secant before there is a bracket:
_OVERSHOOT = 1.02  # it aims a little beyond the limit, so as to get one
_LEAST_RISE = 1e-9
_LEAST_GROWTH, _MOST_GROWTH = 1e-3, 2  # of the step
# And within one:
_LEAST_SHARE, _MOST_SHARE = 0.01, 0.99  # of its width
_SECANTS = 5  # steps, after which every third one halves it


class Limit(NamedTuple):
    """One end of one parameter's interval."""

    x: float  # NaN if the search for it did not settle
    open: bool  # whether the range ends before the likelihood has dropped enough
    highest: Point  # of the points on the way, which may beat the best fit


def limits(likelihood: Likelihood, optima: Sequence[Point]) -> list[Limit]:
    """The lower and then the upper limit of each parameter. `optima` has the best first.

    An interval spans every optimum that the data cannot tell from the best.
    """
    top = optima[0].value
    rivals = [point for point in optima if point.value > top - DROP]
    searches = []
    for k in range(len(optima[0].x)):
        for way in (-1, 1):
            outermost = max(rivals, key=lambda point: way * point.x[k])
            searches.append(functools.partial(_limit, likelihood, top, outermost, k, way))
    return side_by_side(likelihood, searches)


def _limit(likelihood: Likelihood, top: float, inner: Point, k: int, way: int, ask: Ask) -> Limit:
    """Steps out by the secant on the root of the drop, which is straight for a normal shape."""

    def distance(point: Point) -> float:
        return float(np.sqrt(2 * max(top - point.value, 0)))

    def along(x: float) -> Point:
        # The others follow as the information says, which keeps the search on its ridge.
        covariance = _covariance(likelihood, inner)[k]
        guess = np.clip(inner.x + (x - inner.x[k]) * covariance / covariance[k], 0, 1)
        plain = inner.x.copy()
        guess[k] = plain[k] = x
        point = climb(likelihood, ask, start=guess, gain=_GAIN, held=k)
        if np.isfinite(point.value):
            return point
        return climb(likelihood, ask, start=plain, gain=_GAIN, held=k)

    highest = inner
    outer: Point | None = None  # beyond the limit, once such a point is known
    end = 1.0 if way > 0 else 0.0
    step = min(Z * np.sqrt(_covariance(likelihood, inner)[k, k]), _LONGEST_FIRST)
    for count in range(_STEPS):
        if inner.x[k] == end:
            return Limit(x=end, open=True, highest=highest)
        if outer is not None:
            share = (Z - distance(inner)) / (distance(outer) - distance(inner))
            halves = count > _SECANTS and count % 3 == 2
            share = 0.5 if halves or share == 0 else np.clip(share, _LEAST_SHARE, _MOST_SHARE)
            step = share * abs(outer.x[k] - inner.x[k])
        point = along(float(np.clip(inner.x[k] + way * step, 0, 1)))
        highest = max(highest, point, key=lambda p: p.value)
        if abs(distance(point) - Z) < _MET or (outer is not None and step < _SHORTEST):
            return Limit(x=float(point.x[k]), open=False, highest=highest)
        if distance(point) > Z:
            outer = point
            continue
        rise = distance(point) - distance(inner)
        inner = point
        growth = _OVERSHOOT * (Z - distance(point)) / max(rise, _LEAST_RISE)
        step *= np.clip(growth, _LEAST_GROWTH, _MOST_GROWTH)
        if outer is not None and abs(outer.x[k] - inner.x[k]) < _CLOSE:
            # From so close, a drop that came of missing the ridge shows itself.
            outer = along(outer.x[k])
            if not distance(outer) > Z:
                outer = None
                step = _RESTART
    return Limit(x=np.nan, open=False, highest=highest)


def _covariance(likelihood: Likelihood, point: Point) -> np.ndarray:
    known = point.information if point.usable else 0
    return np.linalg.pinv(known + np.diag(likelihood.priors.sd**-2), rcond=0, hermitian=True)

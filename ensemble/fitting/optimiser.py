"""The best fit: SciPy's L-BFGS-B from many starts at once, or SLSQP under constraints."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from scipy import optimize

from ensemble.fitting import lockstep
from ensemble.fitting.likelihood import Likelihood
from ensemble.sensitivity.sampling import unit_points

_SCREENED = 1024  # points from which the starts are chosen
_ROUNDS = 8  # of one climb, at most. Each scales the parameters anew
_ITERATIONS = 60  # in a round
_MEMORY = 30  # steps from which L-BFGS-B estimates the curvature
_TIGHTER = 100  # SciPy's tolerances are so many times below what is to be gained
_AT_END = 1e-14  # a coordinate so near an end of its range is put on it
_IMPOSSIBLE = 10  # with the size of the start's value, the loss where the data cannot happen
_DIFFERENCE = 1e-3  # the step of a finite difference, in units of a parameter's precision
_CLEARANCE = 1e-9  # by which SLSQP is asked to meet a constraint
Outcome = TypeVar("Outcome")


class Point(NamedTuple):
    """A point of the unit cube, with the log-likelihood there and its derivatives."""

    x: np.ndarray
    value: float
    gradient: np.ndarray
    information: np.ndarray

    @property
    def usable(self) -> bool:
        """Whether a search can go on from here."""
        return bool(np.isfinite(self.value + self.information.sum() + self.gradient.sum()))


Ask: TypeAlias = Callable[[np.ndarray], Point]


def side_by_side(
    likelihood: Likelihood, searches: Sequence[Callable[[Ask], Outcome]]
) -> list[Outcome]:
    """The outcome of each search over the likelihood."""

    def solve(x: np.ndarray) -> list[Point]:
        return [Point(*each) for each in zip(x, *likelihood.slopes(x), strict=True)]

    return lockstep.together(searches, solve)


def starts(likelihood: Likelihood, baseline: np.ndarray, count: int, seed: int) -> np.ndarray:
    """The likeliest of many points, as many more for their spread, and the baseline.

    Half are draws of the prior. Half fill the cube, and so cover each order of magnitude.
    Points at which the data cannot happen are left out.
    """
    x = unit_points("sobol", _SCREENED, width=len(baseline), seed=seed)
    half = _SCREENED // 2
    in_turns = np.stack([likelihood.priors.drawn(x[:half]), x[half:]], axis=1)
    x = np.vstack([baseline, in_turns.reshape(x.shape)])
    x = x[(likelihood.room(x) >= 0).all(1)]
    if not len(x):
        return x
    value = likelihood(x)
    possible = np.flatnonzero(np.isfinite(value))
    likeliest = possible[np.argsort(-value[possible], kind="stable")][: -(-count // 2)]
    return x[list(dict.fromkeys([*likeliest, *possible]))[:count]]


def optima(likelihood: Likelihood, x: np.ndarray, gain: float = 1e-6) -> list[Point]:
    """Where the search from each of these points ends, the best first."""
    searches = [functools.partial(climb, likelihood, start=start, gain=gain) for start in x]
    return sorted(side_by_side(likelihood, searches), key=lambda point: -point.value)


def climb(
    likelihood: Likelihood, ask: Ask, start: np.ndarray, gain: float, held: int | None = None
) -> Point:
    """The maximum that a start leads to, to within `gain`. The parameter `held` stays put."""
    best = ask(start)
    free = np.arange(len(start)) != held
    if not free.any():
        return best
    for _ in range(_ROUNDS):
        if not np.isfinite(best.value):
            break
        before = best
        best = _one_round(likelihood, ask, start=before, free=free, gain=gain)
        # Close to the top, the scales that this round began with were the right ones.
        if abs(best.value - before.value) < np.sqrt(gain):
            break
    return best


def _one_round(
    likelihood: Likelihood, ask: Ask, start: Point, free: np.ndarray, gain: float
) -> Point:
    """One search, in units of each parameter's own precision, so that its first step is apt."""
    curvature = np.nan_to_num(np.diag(start.information), posinf=0) + likelihood.priors.sd**-2
    steepness = np.nan_to_num(np.abs(start.gradient), posinf=0) / likelihood.priors.sd
    scale = np.maximum(curvature, steepness)[free] ** -0.5
    seen = [start]

    def place(y: np.ndarray) -> np.ndarray:
        x = start.x.copy()
        x[free] += scale * y
        return np.where(x < _AT_END, 0, np.where(x > 1 - _AT_END, 1, x))

    def loss(y: np.ndarray) -> tuple[float, np.ndarray]:
        point = ask(place(y)) if y.any() else start
        seen.append(point)
        if not np.isfinite(point.value):
            return _IMPOSSIBLE + abs(start.value), np.zeros(len(y))
        if point.usable:
            return start.value - point.value, -scale * point.gradient[free]
        # Past a jump that cannot be placed, only differences are left.
        steps = _DIFFERENCE * np.where(place(y + _DIFFERENCE)[free] < 1, 1, -1)
        near = np.array([ask(place(y + step)).value for step in np.diag(steps)])
        return start.value - point.value, np.nan_to_num((point.value - near) / steps, posinf=0)

    def room(x: np.ndarray) -> np.ndarray:
        return likelihood.room(x[None])[0]

    bounds = optimize.Bounds(-start.x[free] / scale, (1 - start.x[free]) / scale)
    shared = {"fun": loss, "x0": np.zeros(len(scale)), "jac": True, "bounds": bounds}
    if likelihood.margins:
        met = {"type": "ineq", "fun": lambda y: room(place(y)) - _CLEARANCE}
        options = {"maxiter": _ITERATIONS, "ftol": gain / _TIGHTER}
        optimize.minimize(**shared, method="SLSQP", constraints=met, options=options)
    else:
        options = {
            "maxiter": _ITERATIONS,
            "maxcor": _MEMORY,
            "ftol": gain / _TIGHTER,
            "gtol": gain**0.5 / _TIGHTER,
        }
        optimize.minimize(**shared, method="L-BFGS-B", options=options)
    allowed = [point for point in seen if (room(point.x) >= 0).all()]
    return max(allowed, key=lambda x: x.value) if allowed else start._replace(value=-np.inf)

"""The point that a map tends to when it is applied again and again, with no matrix of its slopes.

Each search is a generator: it yields the next point and is sent that point's image. So the
searches of many draws can share each call of the map.

Anderson's (1965) method combines the last iterates so that their residuals nearly cancel. Their
weights add up to 1, so the combination has the same conserved totals as they do.
"""

from collections import deque
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from ensemble.numerics import arnoldi
from ensemble.status import Code

_UNAIDED = 6  # iterations, which bring the point into the right basin before it is hastened
_MEMORY = 30  # iterates that are combined
_MOST_ITERATIONS = 400
_PATIENCE = 100  # iterations in which the change must halve
_EXPLODED = 1e20  # times the largest number of the start
_SINGULAR = 1e-9  # of the largest singular value of the residuals' differences
_LEAST_LEFT = 0.01  # of a positive number, after a hastened step
_FLOOR = 1e-6  # of its peak: below this, a number's error is absolute
_GONE = 1e-11  # of its peak: a number that falls below this is on its way to 0

# Judging stability by Arnoldi's method, on differences.
_NUDGE = 1e-4  # relative
_ARNOLDI_STEPS = 12
_NEUTRAL = 0.005  # a multiplier so near 1 cannot be told from that of a conserved total


class FixedPoint(NamedTuple):
    """Where a search ended."""

    x: np.ndarray
    scale: np.ndarray  # a size for each number, which is never 0
    code: Code


class Anderson:
    """The latest iterates of one search."""

    def __init__(self) -> None:
        self._images: deque[np.ndarray] = deque(maxlen=_MEMORY)
        self._residuals: deque[np.ndarray] = deque(maxlen=_MEMORY)

    def hastened(self, x: np.ndarray, image: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The best guess at the fixed point, now that x is known to go to `image`."""
        self._images.append(image)
        self._residuals.append(image - x)
        if len(self._images) == 1:
            return image
        changes = np.diff(self._residuals, axis=0) / scale
        sizes = np.linalg.norm(changes, axis=1) + 1e-300
        weights, *_ = np.linalg.lstsq(changes.T / sizes, (image - x) / scale, rcond=_SINGULAR)
        return np.asarray(image - (weights / sizes) @ np.diff(self._images, axis=0))


def attractor(
    start: np.ndarray, kinds: np.ndarray, tolerance: float
) -> Generator[np.ndarray, np.ndarray, FixedPoint]:
    """The stable fixed point that `start` tends to. Numbers of one of the `kinds` share a scale."""
    x, peak, search = start, np.abs(start), Anderson()
    least, last_gain, first_size = np.inf, 0, max(peak.max(), 1)
    for count in range(_MOST_ITERATIONS):
        image = yield x
        size = np.zeros(kinds.max() + 1)
        np.maximum.at(size, kinds, np.maximum(np.abs(x), np.abs(image)))
        peak = np.maximum(peak, size[kinds])
        scale = size[kinds] + _FLOOR * np.where(peak > 0, peak, _FLOOR * peak.max() + 1e-300)
        change = np.max(np.abs(image - x) / scale)
        if change < least / 2:
            least, last_gain = change, count
        if count > last_gain + _PATIENCE or size.max() > _EXPLODED * first_size:
            break
        if change < tolerance:
            x = np.where((size[kinds] < _GONE * peak) & (np.abs(image) <= np.abs(x)), 0, image)
            return FixedPoint(x, scale, (yield from _stability(x, scale)))
        if count < _UNAIDED:
            x = image
            continue
        leap = search.hastened(x, image, scale) - image
        # A leap against the way that the map goes would lead to a point that repels.
        if np.dot((image + leap - x) / scale, (image - x) / scale) <= 0:
            x, search = image, Anderson()
            continue
        falls = (image > _GONE * peak) & (leap < 0) & (x > 0)
        room = np.min((1 - _LEAST_LEFT) * image[falls] / -leap[falls], initial=1)
        leap = room * leap
        x = np.where((image >= 0) & (x >= 0), np.maximum(image + leap, 0), image + leap)
    return FixedPoint(x, np.ones_like(x), Code.NO_CYCLE)


def _stability(x: np.ndarray, scale: np.ndarray) -> Generator[np.ndarray, np.ndarray, Code]:
    """OK, unless some small disturbance of the fixed point is seen to grow."""
    centre = yield x
    first = np.random.default_rng(0).uniform(0.5, 1.5, len(x))
    judge = arnoldi.grows(first, steps=_ARNOLDI_STEPS, neutral=_NEUTRAL, noise=_NUDGE)
    direction = next(judge)
    while True:
        nudge = _NUDGE / np.abs(direction).max() * scale
        image = yield x + nudge * direction
        try:
            direction = judge.send((image - centre) / nudge)
        except StopIteration as verdict:
            return Code.NO_CYCLE if verdict.value else Code.OK


def of_linear_map(
    start: np.ndarray, scales: np.ndarray, tolerance: float
) -> Generator[np.ndarray, np.ndarray, np.ndarray]:
    """The fixed point of a linear map for each column of `start`, or NaN where there is none."""
    x, searches = start, [Anderson() for _ in start.T]
    for _ in range(_MOST_ITERATIONS):
        image = yield x
        scale = scales + np.abs(image)
        if not (np.abs(image - x) > tolerance * scale).any():
            return image
        if not np.isfinite(image).all():
            break
        columns = zip(searches, x.T, image.T, scale.T, strict=True)
        x = np.column_stack([search.hastened(*column) for search, *column in columns])
    return np.full(start.shape, np.nan)

"""In each draw, every point of the unit cube at which the outputs meet their targets."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import elementwise

from ensemble.model.outputs.solution import Solution
from ensemble.sensitivity.sampling import unit_points
from ensemble.status import FIRST_FAILED


class Miss(Protocol):
    """By what share each output misses its target."""

    def __call__(self, draw: np.ndarray, x: np.ndarray, gradient: bool) -> Solution:
        """The misses of these draws at their points [row, parameter], with derivatives if asked."""


_MET = 1e-5  # the miss that is allowed. A larger one where the sign changes is a jump
_EXACT = 1e-11  # the miss at which a search stops
# For one target:
_SCAN = 33  # points of the grid
_REFINEMENTS = 16  # halvings of a cell that may hide roots
_BRACKET = 1e-13  # the width to which a change of sign is closed in on
_BRACKET_ITERATIONS = 100
_MET_AT_END = 1e-10  # the miss that is allowed at an end of the range, with no change of sign
# For several:
_STARTS = 16
_ITERATIONS = 40
_SINGULAR = 1e-9  # of the slopes' greatest singular value: a smaller one counts as 0
_SHORTEST_STEP = 1e-12
_SAME_ROOT = 1e-4  # the distance within which two starts have reached one root


class Roots(NamedTuple):
    """The solutions of all draws, in the order of the draws."""

    draw: np.ndarray  # [root]
    x: np.ndarray  # [root, parameter]
    failed: np.ndarray  # [draw]: whether the solver gave up anywhere in the search
    least: np.ndarray  # [draw, target]: the least miss that was seen, and
    most: np.ndarray  # the greatest


def roots(miss: Miss, draws: int, targets: int) -> Roots:
    """The solutions of `draws` systems, each of as many parameters as `targets`."""
    failed = np.zeros(draws, bool)
    least = np.full((draws, targets), np.nan)
    most = least.copy()

    def watched(draw: np.ndarray, x: np.ndarray, gradient: bool) -> Solution:
        missed = miss(draw, x, gradient)
        failed[draw[(missed.code >= FIRST_FAILED).any(1)]] = True
        np.fmin.at(least, draw, missed.value)
        np.fmax.at(most, draw, missed.value)
        return missed

    draw, x = _scanned(watched, draws) if targets == 1 else _newton(watched, draws, targets)
    order = np.lexsort([x[:, 0], draw])
    return Roots(draw=draw[order], x=x[order], failed=failed, least=least, most=most)


def _scanned(miss: Miss, draws: int) -> tuple[np.ndarray, np.ndarray]:
    """Each change of sign along a grid, closed in on by SciPy's Chandrupatla method."""

    def at(x: np.ndarray, draw: np.ndarray) -> np.ndarray:
        if not len(x):
            return x
        return miss(draw.astype(int), x[:, None], gradient=False).value[:, 0]

    draw = np.repeat(np.arange(draws), _SCAN)
    x = np.tile(np.linspace(0, 1, _SCAN), draws)
    gap = at(x, draw)
    for _ in range(_REFINEMENTS):
        cell = np.flatnonzero(_may_hide_roots(draw, gap))
        if not len(cell):
            break
        middle = (x[cell] + x[cell + 1]) / 2
        new = draw[cell], middle, at(middle, draw[cell])
        draw, x, gap = (np.insert(a, cell + 1, b) for a, b in zip((draw, x, gap), new, strict=True))
    cell = np.flatnonzero((draw[1:] == draw[:-1]) & (gap[1:] * gap[:-1] < 0))
    tolerances = {"xatol": _BRACKET, "xrtol": _BRACKET, "fatol": _EXACT}
    closed = elementwise.find_root(
        at,
        (x[cell], x[cell + 1]),
        args=(draw[cell],),
        tolerances=tolerances,
        maxiter=_BRACKET_ITERATIONS,
    )
    met = np.abs(closed.f_x) < _MET
    # Rounding alone may keep a root at an end of the range from changing sign.
    ends = ((x == 0) | (x == 1)) & (np.abs(gap) < _MET_AT_END)
    ends[np.r_[cell, cell + 1]] = False
    exact = (gap == 0) | ends
    return np.r_[draw[cell][met], draw[exact]], np.r_[closed.x[met], x[exact]][:, None]


def _may_hide_roots(draw: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """The cells where the output ends, touches the target, or turns back close to it."""
    same = draw[1:] == draw[:-1]
    rise = np.diff(gap)
    cells = same & (np.diff(np.isnan(gap)) | np.diff(gap == 0))
    middle, before, after = gap[1:-1], rise[:-1], rise[1:]
    turns = same[1:] & same[:-1] & (middle * before < 0) & (middle * after >= 0)
    turns &= np.abs(middle) < 2 * (np.abs(before) + np.abs(after))
    cells[:-1] |= turns
    cells[1:] |= turns
    return np.asarray(cells)


def _newton(miss: Miss, draws: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method with halved steps from many starts, for all draws at once."""
    draw = np.repeat(np.arange(draws), _STARTS)
    x = np.tile(unit_points("sobol", _STARTS, width, seed=0), (draws, 1))
    step = np.zeros(x.shape)
    size = np.full(len(x), np.inf)
    going = np.arange(len(x))
    for _ in range(_ITERATIONS):
        trial = np.clip(x[going] + step[going], 0, 1)
        gap, _, slopes, _ = miss(draw[going], trial, gradient=True)
        assert slopes is not None
        now = np.linalg.norm(gap, axis=1)
        better = (now < size[going]) & np.isfinite(slopes).all((1, 2))
        moved = going[better]
        x[moved], size[moved] = trial[better], now[better]
        step[going] /= 2
        step[moved] = -(np.linalg.pinv(slopes[better], _SINGULAR) @ gap[better, :, None])[..., 0]
        step[moved] /= np.maximum(2 * np.abs(step[moved]).max(1, keepdims=True), 1)
        room = np.abs(np.clip(x[going] + step[going], 0, 1) - x[going]).max(1)
        going = going[(room > _SHORTEST_STEP) & (size[going] > _EXACT)]
        if not len(going):
            break
    x = x.reshape(draws, _STARTS, width)
    met = (size < _MET / 10).reshape(draws, _STARTS)
    close = np.abs(x[:, :, None] - x[:, None]).max(3) < _SAME_ROOT
    met &= ~(np.tril(close, -1) & met[:, None]).any(2)
    return np.nonzero(met)[0], x[met]

"""The equilibrium that a large system tends to, and how it moves with the inputs.

Implicit Euler steps follow the path roughly, and grow until they are steps of Newton's method
(pseudo-transient continuation; Kelley and Keyes 1998). They never become infinite, so they keep
every conserved total, and need no knowledge of which there are.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ensemble.numerics.integration.step_size import StepControl
from ensemble.numerics.sparse.linearised import RatesAndSlopes
from ensemble.status import Code

Linearise = Callable[[np.ndarray], RatesAndSlopes]

# Lengths of a step, in units of the fastest time scale.
_FIRST_STEP = 0.1  # one so short that takes a state below 0 does so rightly
_LONGEST_STEP = 1e8  # in a longer one, rounding would move the conserved totals
_MOST_GROWTH, _LEAST_GROWTH, _SAFETY = 10.0, 0.25, 0.8
# Each rate, as a share of the flows that it is made of.
_AT_REST = 1e-12
_NEARLY_AT_REST = 1e-7  # from here, no path needs following
_NEGLIGIBLE = 1e-14  # of a state's peak: any less is 0
_NEVER_OCCUPIED = 1e-25  # of the largest state
_REFINEMENTS = 8  # of a derivative, by the longest step
_NEUTRAL = 1e-4  # of a disturbance: if more is left after two longest steps, it never fades
_CONSERVED = 1e-5  # of the flows: the most that a conserved total's rate may be


class Rested(NamedTuple):
    """Where a search ended."""

    x: np.ndarray
    at: RatesAndSlopes
    scale: np.ndarray  # a size for each state, which is never 0
    code: Code


def settle(
    linearise: Linearise, start: np.ndarray, arrays: np.ndarray, path: StepControl
) -> Rested:
    """The equilibrium, stable or not. `arrays` numbers the array that each state belongs to."""
    x, peak, here = start, np.abs(start), linearise(start)

    def scale_of(size: np.ndarray, depth: float) -> np.ndarray:
        largest = np.zeros(arrays.max() + 1)
        np.maximum.at(largest, arrays, peak)
        largest[largest == 0] = largest.max() or 1
        return np.asarray(size + depth * largest[arrays])

    def ended(code: Code) -> Rested:
        return Rested(x=x, at=here, scale=scale_of(np.abs(x), depth=1e-3), code=code)

    if not np.isfinite(here.rates).all():
        return ended(Code.NOT_FINITE)
    fastest = here.own_rates.max()
    length = _LONGEST_STEP if _unrest(here, x) < _NEARLY_AT_REST else _FIRST_STEP
    for _ in range(int(path.allowance)):
        if _unrest(here, x) < _AT_REST:
            return ended(Code.NEGATIVE if (x < 0).any() else Code.OK)
        try:
            move = here.implicit_step(length / fastest)
        except RuntimeError:
            length *= _LEAST_GROWTH
            continue
        new = x + move(here.rates)
        is_rounding = np.abs(new) < _NEGLIGIBLE * peak
        new[is_rounding & ((new < 0) | (length == _LONGEST_STEP))] = 0
        # Too long a step turns a growing infection negative, and would then make it die out.
        if length > _FIRST_STEP and ((new < 0) & (x > 0)).any():
            length *= _LEAST_GROWTH
            continue
        there = linearise(new)
        size = scale_of(np.maximum(np.abs(x), np.abs(new)), depth=float(path.depth))
        error = np.max(np.abs(move((there.rates - here.rates) / 2)) / size) / float(path.rtol)
        if error <= 1:
            x, here, peak = new, there, np.maximum(peak, np.abs(new))
        growth = _SAFETY / np.sqrt(error + 1e-300) if np.isfinite(error) else 0
        length = min(length * np.clip(growth, _LEAST_GROWTH, _MOST_GROWTH), _LONGEST_STEP)
    return ended(Code.NO_EQUILIBRIUM)


def _unrest(at: RatesAndSlopes, x: np.ndarray) -> float:
    """The largest rate, as a share of the flows that it is made of."""
    sizes = np.zeros(at.slopes.shape[0])
    sizes[: len(x)] = np.abs(x)
    flows = (abs(at.slopes) @ sizes)[: len(x)]
    floor = _NEVER_OCCUPIED * at.own_rates.max() * sizes.max() / _AT_REST + 1e-300
    return float(np.max(np.abs(at.rates) / (flows + floor)))


def is_isolated(linearise: Linearise, rested: Rested, delayed: int) -> bool:
    """Whether the equilibria beside this one, if there are any, differ in a conserved total.

    If not, as with a final size, only the exact path tells which is reached. The last `delayed`
    unknowns are delays; a total that counts those who are within one is not kept by our steps.
    """
    at, states = rested.at, len(rested.x)
    length = _LONGEST_STEP / at.own_rates.max()
    factors = at.factorised(1 / length)
    rng = np.random.default_rng(0)
    # The weights of a total fade, unless that total never returns from a disturbance.
    weights = np.zeros(at.slopes.shape[0])
    weights[:states] = first = rng.uniform(1, 2, states) / rested.scale.max()
    for _ in range(3):
        weights[states:] = 0
        weights = factors.solve(weights / length, trans="T")
    if np.abs(weights[:states]).max() < _NEUTRAL * first.max():
        return True
    elsewhere = linearise(rested.scale * rng.uniform(1, 2, states)).rates
    flows = np.abs(weights[:states]) @ np.abs(elsewhere)
    if delayed:
        quantities = abs(at.slopes) @ np.r_[rested.scale, np.zeros(len(weights) - states)]
        if np.abs(weights[-delayed:]) @ quantities[-delayed:] > _CONSERVED * flows:
            return False
    return bool(np.abs(weights[:states] @ elsewhere) <= _CONSERVED * flows)


def response(at: RatesAndSlopes, push: np.ndarray, start: np.ndarray) -> np.ndarray:
    """How the equilibrium moves, as [state, direction], where the rates and the start move so."""
    length = _LONGEST_STEP / at.own_rates.max()
    step, moved = at.implicit_step(length), start
    for _ in range(_REFINEMENTS):
        moved = step(push + moved / length)
    return moved

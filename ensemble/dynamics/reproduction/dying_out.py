"""Whether a reproduction number outlives a population that dies out without any disease.

The number is worked out with nobody left of that population, with all of it, and twice with few.
The few only decide whether one of the first two stands. They never give a result.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ensemble.numerics.lanes import Scalar

_FEW, _FEWER = 1e-8, 1e-16  # shares of the population, both far above a seed of infection
# From few to fewer, the most that may be left of the distance to the number with nobody.
# A cycle of five hosts leaves 0.025.
_NEARER = 0.05
_SAME = 1e-6  # relative; a periodic number is no more exact


class Verdict(NamedTuple):
    """Which of the numbers stand, as [number, lane]."""

    with_nobody: Array  # it tends to its value with nobody left
    at_any_size: Array  # it is the same however many are left


def shares_left(states: int) -> np.ndarray:
    """The share that is left of each state in the four trials, as [trial, state, 1].

    The few are uneven, so that a number which hangs on who goes first does not seem to settle.
    """
    uneven = np.random.default_rng(0).uniform(0.5, 2, (2, states))
    trials = np.zeros(states), np.ones(states), _FEW * uneven[0], _FEWER * uneven[1]
    return np.array(trials)[:, :, None]


def verdict(trials: Array, deserted: Scalar) -> Verdict:
    """From the numbers as [trial, number, lane]. `deserted`: no population at all remains."""
    nobody, everybody, few, fewer = trials

    def same(a: Array, b: Array) -> Array:
        return jnp.abs(a - b) <= _SAME * jnp.abs(b)

    tends = same(fewer, nobody) | (jnp.abs(fewer - nobody) <= _NEARER * jnp.abs(few - nobody))
    # One that has no value even with everybody there lacks it for another reason.
    at_any_size = (same(few, everybody) & same(fewer, everybody)) | jnp.isnan(everybody)
    return Verdict(with_nobody=tends & ~deserted, at_any_size=at_any_size)

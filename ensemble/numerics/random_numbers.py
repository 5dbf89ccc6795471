"""Random numbers that depend only on a key and a place, so that no order of solving changes them.

Each is SplitMix64's (Steele, Lea and Flood 2014) at that place in the key's stream. All is done by
arithmetic, since XLA's logarithm calls the C library one lane at a time.
"""

import math
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.expressions import trigonometry

Bits = TypeVar("Bits", np.ndarray, Array)
_Search = tuple[Array, Array, Array, Array]
_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_MIXERS = (30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB))
_WHOLE = 2.0**52  # added to a whole number, it leaves that number in the low bits
_TERMS = 7  # of the logarithm's series, for an error of 1e-12
_BY_SEARCH = 12  # the greatest mean of a Poisson number that is found term by term
_LONGEST_SEARCH = 60  # which such a number exceeds with a chance of 1e-23


def _bits_of(x: float) -> np.uint64:
    return np.float64(x).view(np.uint64)


def _as_bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.uint64)


def _as_number(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float64)


def mixed(key: Bits, place: Bits) -> Bits:
    """64 random bits. They may be the key of another stream."""
    x = key + place * _STRIDE
    for shift, factor in _MIXERS:
        x = (x ^ (x >> np.uint64(shift))) * factor
    return x ^ (x >> np.uint64(31))


def uniform(key: Array, place: Array | np.ndarray) -> Array:
    """A number between 0 and 1, and never either. `place` is a whole number, as a double."""
    bits = mixed(key, _as_bits(jnp.asarray(place) + _WHOLE))
    return _as_number((bits >> np.uint64(12)) | _bits_of(1.0)) - (1 - 2.0**-53)


def exponential(key: Array, place: Array | np.ndarray) -> Array:
    """A waiting time, at the rate 1."""
    return -_log(uniform(key, place))


def _log(x: Array) -> Array:
    """From the exponent of x, and a series in the rest, which lies within a factor √2 of 1."""
    low = _bits_of(math.sqrt(0.5))
    shifted = _as_bits(x) + (_bits_of(1.0) - low)
    exponent = _as_number((shifted >> np.uint64(52)) | _bits_of(_WHOLE)) - (_WHOLE + 1023)
    rest = _as_number((shifted & np.uint64(2**52 - 1)) + low)
    ratio = (rest - 1) / (rest + 1)
    series: Array | float = 0.0
    for k in reversed(range(_TERMS)):
        series = series * ratio**2 + 2 / (2 * k + 1)
    return math.log(2) * exponent + ratio * series


def poisson(key: Array, place: Array, mean: Array) -> Array:
    """A Poisson number, from the places 2 `place` and the one after it.

    A small mean is searched for. A large one has the expansion of its quantile about the normal's
    (Giles 2016), whose chances are right to 1e-4.
    """
    first, second = uniform(key, 2 * place), uniform(key, 2 * place + 1)
    w = jnp.sqrt(-2 * _log(first)) * trigonometry.sine(2 * math.pi * second, quarters=0, xp=jnp)
    large = jnp.maximum(mean, _BY_SEARCH)
    root = jnp.sqrt(large)
    quantile = large + root * w + (2 + w**2) / 6 - (2 * w + w**3) / (72 * root)
    quantile += (-8 / 405 + 7 * w**2 / 810 + w**4 / 270) / large

    small = jnp.where(mean < _BY_SEARCH, mean, 0)

    def next_term(search: _Search) -> _Search:
        k, count, term, left = search
        term = term * small * (1 / k)
        return k + 1, count + (left > 0), term, left - term

    def goes_on(search: _Search) -> Array:
        k, _, _, left = search
        return (left.max() > 0) & (k < _LONGEST_SEARCH)

    none = jnp.exp(-small)
    _, count, _, _ = lax.while_loop(
        goes_on, next_term, (jnp.array(1.0), jnp.zeros_like(none), none, first - none)
    )
    return jnp.where(mean < _BY_SEARCH, count, jnp.maximum(jnp.floor(quantile), 0))

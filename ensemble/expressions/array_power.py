"""Powers of arrays by arithmetic alone. XLA's own call the C library, one element at a time."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

_FRACTION_BITS, _BIAS = 52, 1023  # of a double
_TERMS = 11  # of the series for the logarithm: enough between sqrt(1/2) and sqrt(2)
_ROOT_OF_HALF = 0x3FE6A09E667F3BCD  # as its bits
_WHOLE = 2.0**_FRACTION_BITS  # a whole number that is added to this lies in its lowest bits


def _logarithm(x: Array) -> Array:
    """The natural logarithm of a finite number above 0, to rounding."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    # x is 2^twos times a number near 1.
    biased = (bits - _ROOT_OF_HALF + (_BIAS << _FRACTION_BITS)) >> _FRACTION_BITS
    near_one = lax.bitcast_convert_type(bits - ((biased - _BIAS) << _FRACTION_BITS), jnp.float64)
    as_bits = biased | lax.bitcast_convert_type(jnp.float64(_WHOLE), jnp.int64)
    twos = lax.bitcast_convert_type(as_bits, jnp.float64) - (_WHOLE + _BIAS)
    ratio = (near_one - 1) / (near_one + 1)
    series = jnp.zeros(())
    for k in reversed(range(_TERMS)):
        series = series * (ratio * ratio) + 2 / (2 * k + 1)
    return twos * math.log(2) + ratio * series


@jax.custom_jvp
def power(base: Array, exponent: Array) -> Array:
    """base ^ exponent for a base that is not 0. Its error is that of rounding the exponent."""
    size = jnp.abs(base)
    value = jnp.exp(exponent * jnp.where(size < jnp.inf, _logarithm(size), size))
    # A base below 0 has only whole powers.
    sign = jnp.where(exponent == jnp.floor(exponent), 1 - 2 * jnp.mod(exponent, 2), jnp.nan)
    return jnp.where(base < 0, sign * value, value)


def _to_base(tangent: Array, value: Array, base: Array, exponent: Array) -> Array:
    return tangent * (exponent * value / base)


def _to_exponent(tangent: Array, value: Array, base: Array, exponent: Array) -> Array:
    return tangent * (value * _log(jnp.abs(base)))


@jax.custom_jvp
def _log(x: Array) -> Array:
    return _logarithm(x)


_log.defjvps(lambda tangent, _, x: tangent / x)
power.defjvps(_to_base, _to_exponent)

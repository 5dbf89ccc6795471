"""Sine and cosine by arithmetic alone. XLA's own call the C library, one lane at a time."""

import math
from types import ModuleType

from ensemble.arrays import Value

# Half of pi in parts short enough for their multiples to be exact (Cody and Waite 1980).
_HIGH = math.floor(math.pi / 2 * 2**25) / 2**25
_QUARTER_TURN = (_HIGH, math.pi / 2 - _HIGH, math.cos(math.pi / 2))
_TERMS = 9  # of the series: enough for an eighth of a turn


def _taylor(square: Value, first: int) -> Value:
    """The series from the power `first` on, over that power."""
    total: Value = 0 * square
    for k in reversed(range(_TERMS)):
        total = total * square + (-1) ** k / math.factorial(first + 2 * k)
    return total


def sine(x: Value, quarters: int, xp: ModuleType) -> Value:
    """The sine of x plus so many quarter turns, to rounding while |x| is below 1e8.

    Beyond that, its error is that of rounding x itself.
    """
    turns = xp.round(x * (2 / math.pi))
    for part in _QUARTER_TURN:
        x = x - turns * part
    x = xp.clip(x, -1, 1)
    turns = turns + quarters
    turns = turns - 4 * xp.floor(turns / 4)
    value = xp.where(
        (turns == 1) | (turns == 3), _taylor(x * x, first=0), x * _taylor(x * x, first=1)
    )
    signed: Value = xp.where(turns >= 2, -value, value)
    return signed

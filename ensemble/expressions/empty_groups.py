"""Dividing by a group in which there is nobody: a share of nobody is 0."""

import functools
from collections.abc import Sequence
from types import ModuleType

import numpy as np

from ensemble.arrays import Value

# A divisor below this is 0. Its cube, which a second derivative needs, would underflow.
NOBODY = 1e-100
# A number above this has been divided by nobody, and so is infinite. No result may be.
UNBOUNDED = NOBODY**-0.5


def divisor(group: Value, beside: Sequence[Value], xp: ModuleType) -> Value:
    """What to divide by in place of `group`, in a product whose other factors are `beside`.

    0 / 0 then gives 0, with no slope. Anything else over 0 is `UNBOUNDED` but still finite, so that
    it vanishes in a later product with 0.
    """
    is_share = functools.reduce(xp.logical_or, [factor == 0 for factor in beside], np.False_)
    return xp.where(xp.abs(group) < NOBODY, xp.where(is_share, np.inf, NOBODY), group)

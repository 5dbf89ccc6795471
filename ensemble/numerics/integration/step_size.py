"""Whether a step is good enough, for the state and its derivatives, and how long the next is."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.arrays import Value
from ensemble.numerics import lanes
from ensemble.numerics.lanes import Scalar, Vector

DIRECTIONS = "directions"  # the vmapped axis along which derivatives are taken

# Of the smallest start value:
_RISEN = 1e-6  # a state whose peak is above this has a floor that follows its peak
_FIRST_FLOOR = 1e-9  # the floor until then
# Of the depth to which a state is followed:
_NOISE = 1e-2  # below this, it is given as 0
_LOW = 1e10  # below this, it is near that depth
# Of the tolerance at that depth:
_KEPT_AT = 0.1  # a state that sinks further is kept here
_RETURNING = 1e3  # one that rises above this is on its way back
# The rule for the next step's size:
_SAFETY = 0.9  # it aims a little short, so that the step is likely to be accepted
_PREVIOUS_WEIGHT = 0.2  # of the last accepted step's error
_LATEST_WEIGHT = 0.85  # of this attempt's
_LEAST_GROWTH = 0.2
_LEAST_FOR_STABILITY = 0.5  # since the estimate of the quickest rate is rough
_ROUNDING = 1e-14  # of a state, below which two stages show nothing by their difference


class StepControl(NamedTuple):
    """Tolerances and limits. They are passed as data, so that others need no compilation."""

    rtol: "Value | float"
    atol: "Value | float"  # NaN: each state is followed to `depth` times its own peak
    depth: "Value | float"
    allowance: "Value | float"  # steps granted at once
    budget: "Value | float"  # steps earned in proportion to the time covered
    longest: "Value | float" = np.float64(1)  # the most that a step may cover of the time span
    # 1: a state that returns from below `depth` fails the draw.
    watch: "Value | float" = np.float64(0)
    # The floor of a state rising from 0, as a share of the largest.
    coarse: "Value | float" = np.float64(0)


class StageGap(NamedTuple):
    """How two stages at one time differ. That is mostly in the quickest mode, so gives its rate."""

    states: Vector
    rates: Vector
    stable_over: float  # lifetimes of that rate, which a step is to cover at most


def smallest_start(y0: Vector) -> Scalar:
    """The size of the smallest state that does not start at 0, or 1 if there is none."""
    inverse = lanes.largest(jnp.where(y0 == 0, 0, 1 / jnp.abs(y0)))
    return lax.stop_gradient(jnp.where(inverse == 0, 1, 1 / inverse))


def floor(control: StepControl, peak: Vector, unit: Scalar, empty: Vector | None) -> Vector:
    """The size below which a state's error is absolute.

    Infection can sink by many orders between outbreaks and come back, so the floor lies deep.
    A state that began `empty` and is still rising has no relative accuracy to keep.
    """
    automatic = jnp.where(peak > _RISEN * unit, control.depth * peak, _FIRST_FLOOR * unit)
    if empty is not None:
        noise = control.coarse * lanes.largest(peak)
        automatic = jnp.where(empty & (peak < noise), noise, automatic)
    return jnp.where(jnp.isnan(control.atol), automatic, control.atol / control.rtol)


def resolved(control: StepControl, y: Vector, peak: Vector) -> Vector:
    """`y`, with 0 for what has sunk so far that its digits are noise."""
    return jnp.where(jnp.isnan(control.atol) & (jnp.abs(y) < _NOISE * control.depth * peak), 0, y)


def is_low(control: StepControl, y: Vector, peak: Vector) -> Vector:
    """Whether a state is near the depth to which it is followed, or below 0."""
    return y < _LOW * control.depth * peak  # type: ignore[no-any-return]


def above_noise(
    control: StepControl, y0: Vector, y1: Vector, peak: Vector
) -> tuple[Vector, Scalar]:
    """`y1` kept just above the noise, and whether any state is on its way back from there.

    A state that is kept too high returns too early, if at all, and so is sure to be seen.
    """
    watched = (control.watch > 0) & jnp.isnan(control.atol) & (y0 != 0)
    floor = control.depth * peak
    tolerance = control.rtol * floor
    size = jnp.abs(y1)
    sunk = watched & (y1 != 0) & (size < _KEPT_AT * tolerance)
    rising = (
        watched
        & (size > jnp.abs(y0))
        & (size > _RETURNING * tolerance)
        & is_low(control, size, peak)
    )
    return jnp.where(sunk, jnp.copysign(_KEPT_AT * tolerance, y0), y1), jnp.any(rising, 0)


def size(y0: Vector, y1: Vector, floor: Vector) -> Vector:
    """What each state's error over a step is measured against."""
    return lanes.larger(jnp.abs(y0), jnp.abs(y1)) + floor


@jax.custom_jvp
def squared_error(error: Vector, y0: Vector, y1: Vector, floor: Vector) -> Scalar:
    """The mean square of the error, relative to each state's size."""
    return lanes.total((error * (1 / size(y0, y1, floor))) ** 2) / len(error)


@squared_error.defjvp
def _with_derivatives(
    primals: tuple[Vector, ...], tangents: tuple[Vector, ...]
) -> tuple[Array, Array]:
    """Under differentiation the derivatives' errors count too.

    Otherwise a start at equilibrium would take one long step, and get them wrong.
    """
    _, y0, y1, floor = primals
    error, d0, d1, _ = tangents
    squared = squared_error(error, d0, d1, size(y0, y1, floor))
    worst = lax.pmax(lax.stop_gradient(jnp.where(jnp.isnan(squared), 0, squared)), DIRECTIONS)
    value = jnp.maximum(squared_error(*primals), worst)
    return value, jnp.zeros_like(value)


def log_error(squared: Scalar) -> Scalar:
    """The error's logarithm, in single precision: XLA takes that of a double lane by lane."""
    return 0.5 * jnp.log(squared.astype(jnp.float32) + 1e-30)


def growth(log_error: Scalar, log_previous: Scalar, order: float, most: Scalar | float) -> Scalar:
    """The next step's size over this one's, by the PI rule of Gustafsson (1991)."""
    exponent = (_PREVIOUS_WEIGHT * log_previous - _LATEST_WEIGHT * log_error) / order
    factor = _SAFETY * jnp.exp(exponent)
    return jnp.where(jnp.isnan(factor), _LEAST_GROWTH, jnp.clip(factor, _LEAST_GROWTH, most))


def stable_growth(gap: StageGap, h: Scalar, size: Vector) -> Scalar:
    """The most that a step of length h may grow by and stay stable.

    Where stability ends abruptly, the error alone would swing the steps about that limit.
    """
    weight = 1 / size
    states = lanes.total((gap.states * weight) ** 2) + _ROUNDING**2
    rates = lanes.total((h * gap.rates * weight) ** 2)
    to_the_limit = jnp.sqrt((gap.stable_over**2 * states / rates).astype(jnp.float32))
    return jnp.maximum(jnp.sqrt(to_the_limit), _LEAST_FOR_STABILITY)  # half of the way

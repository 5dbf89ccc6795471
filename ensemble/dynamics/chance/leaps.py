"""One leap: many transitions at once, by the weak trapezoidal method (Anderson and Koyama 2012).

A channel that changes a small number does not leap. It keeps its clock, and a leap ends where that
rings (Cao, Gillespie and Petzold 2005). So an outbreak's first and last cases come one by one.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.chance.motion import Motion, Stream, Walk, first_of
from ensemble.model.equations.channels import Sparse, transposed
from ensemble.numerics import lanes, linear_algebra, random_numbers, sparse_rows
from ensemble.numerics.integration.switching import Switches
from ensemble.numerics.lanes import Scalar, Vector

FEW = 20  # individuals, below which they move one by one
SHARE = 0.1  # of a state that may enter or leave it in a leap, and by which a rate may change
_SPREADS = 4  # standard deviations, by which a leap stays short of a threshold
_ALMOST_NONE = 0.02  # transitions in a leap at a threshold, so that they come one by one
_NEGLIGIBLE = 1e-6  # of a smooth state


def _ends_that_matter(motion: Motion) -> tuple[Sparse, Sparse]:
    """What each channel takes and gives, without any state that only gathers."""
    system, channels = motion.system, motion.channels
    rows = set(system.rows(system.reads(motion.process.followed) & set(system.states)))
    rows |= {row for ends in channels.takes for row, _ in ends}
    return channels.takes, tuple(tuple(x for x in ends if x[0] in rows) for ends in channels.gives)


def leap(motion: Motion, walk: Walk, stop: Scalar) -> Walk:
    """The walk after a leap towards `stop`, or as it was if that leap would be too long."""
    assert walk.h is not None and walk.cap is not None and walk.steps is not None
    t, y = walk.t, walk.y
    (rates, code), drift = motion.rates(t, y), motion.drift(t, y)
    one_by_one = jnp.zeros(rates.shape, bool)
    for ends in (both := _ends_that_matter(motion)):
        for rows, counts in sparse_rows.layers(ends):
            one_by_one |= lanes.take(y, rows) < np.where(counts > 0, FEW * counts, -np.inf)
    leaping = jnp.where(one_by_one, 0, rates)
    out, into = (sparse_rows.times(transposed(ends, len(y)), leaping) for ends in both)
    turnover = (lanes.larger(out, into) / jnp.maximum(y, FEW)).max(0)
    wanted = jnp.minimum(jnp.minimum(walk.h, walk.cap), SHARE / turnover)
    if motion.process.thresholds:
        near = _short_of_thresholds(motion, walk, net=into - out, gross=into + out)
        wanted = jnp.minimum(wanted, jnp.maximum(near, _ALMOST_NONE / lanes.total(leaping)))
    wanted = jnp.minimum(jnp.maximum(wanted, motion.instant), stop - t)
    waits = jnp.where(one_by_one, walk.left / rates, jnp.inf)
    soonest = waits.min(0)
    rings = soonest < wanted
    h = jnp.where(rings, soonest, wanted)

    is_short, allowed, cap = jnp.array(True), walk.h, jnp.full_like(h, jnp.inf)
    if not motion.process.is_steady:
        change, cap = _change_by_drift(motion, walk, h, rates=rates, drift=drift)
        growth = jnp.clip(0.9 / jnp.sqrt(change), 0.2, 4)
        allowed = jnp.where(change <= 1, jnp.maximum(walk.h, h * growth), h * growth)
        allowed = jnp.where(jnp.isinf(cap) & (h > 0), allowed, walk.h)
        is_short = (h <= motion.instant) | (jnp.isinf(cap) & (change <= 1))

    key = motion.stream(Stream.LEAPS)
    places = 2 * (walk.steps * len(rates) + motion.numbers)
    early = random_numbers.poisson(key, places, leaping * h / 2)
    halfway = motion.moved(t + h / 4, y, early) + h / 2 * drift
    middle, _ = motion.rates(t + h / 2, halfway)
    mean = jnp.where(one_by_one, 0, jnp.maximum(2 * middle - rates, 0) * h / 2)
    late = random_numbers.poisson(key, places + 1, mean)
    after = motion.moved(t + 3 * h / 4, halfway, late)
    after += h * motion.drift(t + h / 2, halfway) - h / 2 * drift

    # Twenty are all but never emptied by a leap that takes two on average. If so, it is made again.
    last = first_of(waits, soonest, rings)
    least = jnp.minimum(halfway, motion.moved(t + h, after, last))
    is_sound = motion.unless_negative(least, jnp.zeros_like(h)) == 0
    taken = (wanted > 0) & is_short & is_sound
    walk = walk._replace(
        t=jnp.where(taken, jnp.where(h >= stop - t, stop, t + h), t),
        y=jnp.where(taken, after, y),
        code=jnp.where(wanted > 0, code, walk.code),
        h=allowed,
        cap=jnp.where(is_sound, cap, h / 2),
        steps=walk.steps + ((wanted > 0) & is_short),
    )
    run_down = jnp.where(taken & one_by_one, middle * h, 0)
    return motion.rung(walk, jnp.where(taken, last, 0), run_down)


def _short_of_thresholds(motion: Motion, walk: Walk, *, net: Vector, gross: Vector) -> Scalar:
    """The longest leap that will hardly take a number past a trigger, or past a jump in a rate."""
    thresholds = Switches(motion.process.thresholds, slides=False)
    gaps = [switch.level.gap for switch in thresholds.switches]
    gap, back = jax.vjp(lambda y: motion.values(gaps, walk.t, y), walk.y)
    (slopes,) = jax.vmap(back)(linear_algebra.identity(len(gap)) + 0 * gap)  # [gap, row, lane]
    distance = jnp.abs(gap - jnp.where(thresholds.whole, jnp.round(gap), 0))
    speed, variance = jnp.abs((slopes * net).sum(1)), (slopes**2 * gross).sum(1)
    by_speed = jnp.where(speed > 0, distance / (2 * speed), jnp.inf)
    by_spread = jnp.where(variance > 0, (distance / (2 * _SPREADS)) ** 2 / variance, jnp.inf)
    return jnp.minimum(by_speed, by_spread).min(0)


def _change_by_drift(
    motion: Motion, walk: Walk, h: Scalar, *, rates: Vector, drift: Vector
) -> tuple[Scalar, Scalar]:
    """How far time and the smooth states move the rates, as a share of what is allowed.

    With it comes any shorter leap that a switch asks for. No random number has a part in either.
    """
    t, y = walk.t + h, walk.y + h * drift
    of_rates = jnp.abs(motion.rates(t, y)[0] - rates) * h / (SHARE * jnp.maximum(rates * h, SHARE))
    size = jnp.abs(walk.y) + jnp.abs(h * drift) + _NEGLIGIBLE
    of_states = jnp.abs(motion.drift(t, y) - drift) * h / (SHARE**2 * size)
    change = jnp.maximum(of_rates.max(0), of_states.max(0))
    return jnp.where(change >= 0, change, 1e9), motion.before_a_switch(walk.t, walk.y, h, y)

"""One step of an exact run: to the next transition, or else towards a time at which to stop."""

import jax.numpy as jnp

from ensemble.dynamics.chance.motion import Motion, Walk, first_of
from ensemble.numerics import lanes
from ensemble.numerics.lanes import Scalar, Vector

TOLERANCE = 1e-5  # in one step: of a clock, and relative to a smooth state
_NEGLIGIBLE = 1e-6  # of a smooth state, below which its error is absolute
_OVERSHOOT = 1.5  # of the wait at the present rates, so that most steps hold their transition
_NEWTON = 3  # iterations for the time at which a clock rings


def steady_step(motion: Motion, walk: Walk, stop: Scalar) -> Walk:
    """Where every rate holds still between transitions. A lane that is at `stop` stays there."""
    rates, code = motion.rates(walk.t, walk.y)
    waits = walk.left / rates
    soonest = waits.min(0)
    rings = walk.t + soonest < stop
    h = jnp.where(rings, soonest, stop - walk.t)
    y = walk.y + h * motion.drift(walk.t, walk.y) if motion.process.smooth else walk.y
    t = jnp.where(rings, walk.t + soonest, stop)
    walk = walk._replace(t=t, y=y, code=jnp.where(h > 0, code, walk.code))
    return motion.rung(walk, first_of(waits, soonest, rings), run_down=rates * h)


def varying_step(motion: Motion, walk: Walk, stop: Scalar) -> Walk:
    """Where rates change with time, or with a smooth state.

    The clocks and the smooth states are integrated together, by the method of Bogacki and Shampine.
    The step is then cut where the first clock runs out.
    """
    assert walk.h is not None and walk.cap is not None and walk.steps is not None
    t, y, count = walk.t, walk.y, len(walk.left)

    def slopes(t: Scalar, z: Vector) -> Vector:
        """Of z, which has how far each clock has run down in this step, and then the state."""
        return jnp.concatenate([motion.rates(t, z[count:])[0], motion.drift(t, z[count:])])

    rates, code = motion.rates(t, y)
    wanted = jnp.minimum(jnp.minimum(walk.h, walk.cap), _OVERSHOOT * (walk.left / rates).min(0))
    h = jnp.minimum(jnp.maximum(wanted, motion.instant), stop - t)
    z0 = jnp.concatenate([jnp.zeros_like(rates), y])
    k1 = jnp.concatenate([rates, motion.drift(t, y)])
    k2 = slopes(t + h / 2, z0 + h / 2 * k1)
    k3 = slopes(t + 3 * h / 4, z0 + 3 * h / 4 * k2)
    rise = h * (2 * k1 + 3 * k2 + 4 * k3) / 9
    k4 = slopes(t + h, z0 + rise)
    size = jnp.abs(y) + jnp.abs(rise[count:]) + _NEGLIGIBLE
    size = TOLERANCE * jnp.concatenate([jnp.ones_like(rates), size])
    error = lanes.total((h * (-5 * k1 + 6 * k2 + 8 * k3 - 9 * k4) / (72 * size)) ** 2)

    # Hermite's cubic in the share s of the step.
    linear, square, cube = h * k1, 3 * rise - h * (2 * k1 + k4), h * (k1 + k4) - 2 * rise
    a, b, c = linear[:count], square[:count], cube[:count]
    runs_out = rise[:count] >= walk.left
    shares = jnp.where(runs_out, walk.left / rise[:count], 1)
    for _ in range(_NEWTON):
        over = shares * (a + shares * (b + shares * c)) - walk.left
        speed = a + shares * (2 * b + 3 * shares * c)
        shares = jnp.where(speed > 0, jnp.clip(shares - over / speed, 0, 1), shares)
    shares = jnp.where(runs_out, shares, 2)
    soonest = shares.min(0)
    s = jnp.minimum(soonest, 1)
    part = s * (linear + s * (square + s * cube))
    rings = first_of(shares, soonest, soonest <= 1)
    is_found = jnp.abs(lanes.total(rings * (part[:count] - walk.left))) <= TOLERANCE

    shorter = motion.before_a_switch(t, y, h, y + rise[count:])
    is_clear, is_least = jnp.isinf(shorter), h <= motion.instant
    taken = (h > 0) & (is_least | (is_clear & is_found & (error <= 1)))
    # The error goes as the cube of the step. Its square's eighth root is near enough, and quick.
    growth = jnp.clip(0.9 / jnp.sqrt(jnp.sqrt(jnp.sqrt(jnp.where(error >= 0, error, 1e9)))), 0.2, 4)
    allowed = jnp.where(error <= 1, jnp.maximum(walk.h, h * growth), h * growth)
    arrives = (s == 1) & (h >= stop - t)
    walk = walk._replace(
        t=jnp.where(taken, jnp.where(arrives, stop, t + s * h), t),
        y=jnp.where(taken, y + part[count:], y),
        code=jnp.where(h > 0, code, walk.code),
        h=jnp.where(is_clear & (h > 0), allowed, walk.h),
        cap=jnp.where(is_found | taken, shorter, jnp.minimum(shorter, h / 2)),
        steps=walk.steps + (h > 0),
    )
    return motion.rung(walk, jnp.where(taken, rings, 0), jnp.where(taken, part[:count], 0))

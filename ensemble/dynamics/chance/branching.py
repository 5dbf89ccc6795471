"""The chance of an outbreak, by the branching process at the disease-free state (Whittle 1955).

While cases are few, each acts alone: it sets off each channel at the slope of that channel's rate.
With q the chance that the line of one case dies out, for each infected state, what a case's next
transition does to q is 0 on average. Newton's method from q = 0 rises to the least such q.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.dynamics.evaluation import Parameters, values_of
from ensemble.model.equations.channels import Channels
from ensemble.model.equations.system import System
from ensemble.numerics import lanes, linear_algebra, sparse_rows
from ensemble.numerics.lanes import Matrix, Scalar, Vector

_TRACE = 1e-50  # of a case, at which the slopes are taken, so that a switch is on its side
_ITERATIONS = 80  # where R0 is 1, each gains only one bit
_SETTLED = 1e-15


def outbreak_probability(
    system: System, channels: Channels, p: Parameters, *, free: Vector, start: Vector, r0: Scalar
) -> Scalar:
    """The chance that the infected of `start` do not die out. `free` is the disease-free state."""
    system = system.with_empty_groups
    infected = system.rows(system.infected)
    places = {row: k for k, row in enumerate(infected)}
    is_whole = np.array([row in channels.rows for row in infected])[:, None]
    takes = np.array([[row in dict(ends) for row in infected] for ends in channels.takes])
    # A row for each case that a channel gives, counted from 1, so that 0 is none.
    gives = [
        [(1 + places[row], 1) for row, count in ends if row in places for _ in range(count)]
        for ends in channels.gives
    ]

    def all_die_out(q: Vector) -> Vector:
        """For each channel, the chance that the lines of all the cases that it gives die out."""
        with_none = jnp.concatenate([jnp.ones_like(q[:1]), q])
        chance = jnp.ones((len(channels), q.shape[1]))
        for rows, _ in sparse_rows.layers(gives):
            chance *= lanes.take(with_none, rows)
        return chance

    per_case, at_once = _slopes(system, channels, p, free, smooth=~is_whole)

    def balance(q: Vector, per_case: Matrix) -> Vector:
        after = all_die_out(q)[:, None] * jnp.where(takes[:, :, None], 1, q)
        return jnp.where(is_whole, lanes.total(per_case * (after - q)), 1 - q)

    fixed = lax.stop_gradient(per_case)

    def newton(q: Vector) -> tuple[Vector, Matrix]:
        value, slopes = linear_algebra.jacobian(lambda q: balance(q, fixed), q)
        return value, linear_algebra.inverse(slopes)

    def improved(search: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        q, _, count = search
        value, inverse = newton(q)
        step = -linear_algebra.apply(inverse, value)
        new = jnp.clip(q + jnp.where(jnp.isfinite(step), step, 0), q, 1)
        return new, (new - q).max(), count + 1

    q, _, _ = lax.while_loop(
        lambda search: (search[1] > _SETTLED) & (search[2] < _ITERATIONS),
        improved,
        (jnp.zeros(fixed.shape[1:]), jnp.array(1.0), jnp.array(0)),
    )
    # Its derivatives, by the implicit function theorem.
    inverse = jnp.where(r0 > 1, newton(q)[1], 0)
    q -= linear_algebra.apply(inverse, lanes.slope_of(balance(q, per_case)))

    cases = lanes.take(start, infected)
    of_whole = jnp.where(is_whole, cases * jnp.log(jnp.maximum(q, 1e-300)), 0)
    of_smooth = linear_algebra.apply(at_once, cases) * (all_die_out(q) - 1)
    return jnp.where(r0 > 1, -jnp.expm1(lanes.total(of_whole) + lanes.total(of_smooth)) + 0, 0)


def _slopes(
    system: System, channels: Channels, p: Parameters, free: Vector, smooth: np.ndarray
) -> tuple[Matrix, Matrix]:
    """As [channel, infected state]: its rate for each whole case, and its total for a smooth unit.

    A case that adds to a smooth state, as of mosquitoes, sets off all that this will ever cause.
    """
    infected = system.rows(system.infected)
    wanted = [*channels.rates, *(system.rates[system.states.index(x)] for x in system.infected)]
    zero = jnp.zeros(free.shape[1:])

    def rates(x: Vector) -> Vector:
        return values_of(system, wanted, t=zero, y=free + lanes.embed(x, infected, len(free)), p=p)

    def column(case: Vector) -> Vector:
        return jax.jvp(rates, (_TRACE * case,), (case,))[1]

    identity = linear_algebra.identity(len(infected))
    slopes = jax.vmap(column, out_axes=1)(identity + zero)
    per_case, growth = slopes[: len(channels)], slopes[len(channels) :]
    if not smooth.any():
        return per_case, jnp.zeros_like(per_case)
    among_smooth = smooth[:, None] & smooth[None]
    stay = linear_algebra.inverse(jnp.where(among_smooth, -growth, identity))
    at_once = linear_algebra.product(per_case, jnp.where(among_smooth, stay, 0))
    return per_case + linear_algebra.product(at_once, jnp.where(smooth[None], 0, growth)), at_once

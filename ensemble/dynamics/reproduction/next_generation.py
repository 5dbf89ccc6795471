"""R0 and the per-host numbers, by the next-generation matrix at the disease-free state.

van den Driessche and Watmough (2002); type reproduction numbers: Roberts and Heesterbeek (2003).
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.dynamics.derivatives import VANISHES
from ensemble.dynamics.evaluation import Parameters, values_of
from ensemble.expressions.array_evaluation import unflattened
from ensemble.expressions.empty_groups import UNBOUNDED
from ensemble.model.equations.system import System
from ensemble.numerics import lanes, linear_algebra
from ensemble.numerics.lanes import Matrix, Scalar, Vector
from ensemble.numerics.perron_root import perron

# Two amounts of infection, between which a limit must not move. They lie far apart, so that a
# small power shows, and above what `empty_groups` takes for nobody.
SEEDS = (1e-90, 1e-50)
_SAME = 1e-7  # relative


def infection_flows(system: System, t: Scalar, y: Vector, p: Parameters, x: Vector) -> Vector:
    """New infections, then all other net outflows of the infected, with those at x."""
    infected = system.infected
    state = dict(zip(system.states, system.split(y), strict=True))
    state.update(zip(infected, unflattened(x, map(system.strata.dims, infected)), strict=True))
    wanted = [*system.infections, *(system.rates[system.states.index(n)] for n in infected)]
    new, net = jnp.split(values_of(system, wanted, t, list(state.values()), p), 2)
    return jnp.concatenate([new, new - net])


def is_entered(new_infections: Matrix) -> Vector:
    """Whether each row has anyone to infect. What a case would do in any other does not count."""
    return (new_infections > 0).any(1)


def _limit(flows: Callable[[Vector], Vector], none: Vector) -> tuple[Matrix, Matrix]:
    """The flows' slopes as the cases in each state alone fall to 0, and whether those settle."""
    each = linear_algebra.identity(len(none)) + none

    def slopes(seed: Array) -> Matrix:
        return jax.vmap(lambda case: jax.jvp(flows, (seed * case,), (case,))[1], out_axes=1)(each)

    nearer, further = jax.vmap(slopes)(jnp.array(SEEDS))
    vanishes = jnp.abs(nearer) < VANISHES * jnp.abs(further)
    stays = jnp.abs(nearer - further) <= _SAME * jnp.abs(nearer)
    return jnp.where(vanishes, 0, nearer), vanishes | stays


class NextGeneration:
    """F, V and K = F V^-1, the last cut down to the states that new infections enter."""

    def __init__(
        self, system: System, entries: Sequence[int], p: Parameters, y: Array, by_limit: bool
    ) -> None:
        """`y` is the disease-free state. `by_limit`: a switch or a root hides the slopes there."""
        self.system, self.entries = system.with_empty_groups, entries
        self.by_limit, self.live = by_limit, (list(p), y)
        self.none = jnp.zeros((len(system.rows(system.infected)), y.shape[1]))
        fixed = lax.stop_gradient(self.live)

        def flows(x: Vector) -> Vector:
            return self._flows(x, *fixed)

        self.imported = (jnp.abs(flows(self.none)) > 0).any(0)
        if by_limit:
            slopes, settles = _limit(flows, self.none)
            settles &= jnp.abs(slopes) < UNBOUNDED
        else:
            slopes = linear_algebra.jacobian(flows, self.none)[1]
            settles = jnp.abs(slopes) < UNBOUNDED
        entered = is_entered(lanes.take(slopes, entries))
        # A slope that does not settle is of no account if no chain of infection reaches its state.
        f_settles, v_settles = jnp.split(settles, 2)
        f, v = jnp.split(slopes, 2)
        self.f = jnp.where(f_settles, f, 0)
        self.v = jnp.where(v_settles, v, linear_algebra.identity(len(v)))
        self._entering = lanes.take(self.f, entries)
        if len(self.v) > linear_algebra.LARGE:
            solve = linear_algebra.solver(self.v)
            self._backwards = functools.partial(solve, transposed=True)
            each = lanes.take(linear_algebra.identity(len(self.v)) + self.none, entries, 1)
            # With the time from all states together, which shows one that is never left.
            times = solve(jnp.concatenate([each, self.none[:, None] + 1], 1))
            self.stay = times[:, :-1]
        else:
            times = linear_algebra.quick_inverse(self.v)  # an M-matrix needs no pivoting
            self._backwards = functools.partial(linear_algebra.apply, jnp.swapaxes(times, 0, 1))
            self.stay = lanes.take(times, entries, 1)
        self.k = jnp.where(entered, linear_algebra.product(self._entering, self.stay), 0)
        reached = (entered & (self.stay > 0)).any(1)
        self.linear = (settles | ~reached).all((0, 1))
        self.finite = ~jnp.isnan(slopes).any((0, 1))
        slack = -1e-12 * linear_algebra.norm(times)
        self.sound = (self.f >= 0).all((0, 1)) & (times >= slack).all((0, 1))
        self.sound &= jnp.isfinite(self.k).all((0, 1)) & jnp.isfinite(slack)

    def _flows(self, x: Vector, p: Parameters, y: Vector) -> Vector:
        return infection_flows(self.system, self.none[0], y, p, x)

    def number(self, kind: str, host: str) -> tuple[Array, Array, Array]:
        """The number, the same by other eigenvectors as a cross-check, and whether it exists."""
        members = set(dict(self.system.hosts).get(host, ()))
        own = np.array(
            [[float(name in members)] for name in self.system.elements(self.system.infected)]
        )
        if kind in ("R0", "without"):
            return *self._root(1 - own, None, None), self.sound
        mask = own[list(self.entries)][:, None]
        exists = perron((1 - mask) * self.k).root < 1
        through = linear_algebra.quick_inverse(
            linear_algebra.identity(len(mask)) - (1 - mask) * self.k
        )
        root = perron(jnp.where(exists, linear_algebra.product(mask * self.k, through), 0)).root
        # T is the factor by which this host's infections must fall for the root to be 1.
        value, cross_check = self._root(1 - own + own / jnp.where(root > 0, root, 1), own, root)
        if kind == "protect":
            value, cross_check = (jnp.where(root > 1, 1 - 1 / x, 0) for x in (value, cross_check))
        return value, cross_check, exists

    def _root(
        self, weights: Vector | np.ndarray, own: np.ndarray | None, known: Array | None
    ) -> tuple[Array, Array]:
        """The root of the weighted K, or T if `known`, with its slope by perturbation."""
        entering = lanes.take(weights + self.none, self.entries)
        found = perron(entering[:, None] * self.k)
        value = found.root if known is None else known
        no_inflow = (self.f == 0).all(1)

        def along(pair: tuple[Array, Array], second: Array, seed: Array) -> Array:
            by_source = jnp.swapaxes(self._entering, 0, 1)
            left = self._backwards(linear_algebra.apply(by_source, pair[0] * entering))
            right = linear_algebra.apply(self.stay, pair[1])
            right = jnp.where(value == 0, 1, right)
            cases = seed * right / lanes.largest(right) if self.by_limit else self.none
            flows = jax.jvp(lambda x: self._flows(x, *self.live), (cases,), (right,))[1]
            new, out = jnp.split(flows, 2)
            change = lanes.total(left * (weights * new - found.root * out))
            size = (
                lanes.total(left * out)
                if known is None or own is None
                else lanes.total(left * own * new) / known**2
            )
            change = change / lax.stop_gradient(jnp.where(value == 0, 1, size))
            # A root of 0 has slope 0, unless the change opens a closed route of infection.
            change = jnp.where(value == 0, second * lanes.total(no_inflow * weights * new), change)
            return value + lanes.slope_of(change)

        pairs = jax.tree.map(lambda *both: jnp.stack(both), *found.pairs)
        return tuple(jax.vmap(along)(pairs, jnp.array([0.0, 1.0]), jnp.array(SEEDS)))

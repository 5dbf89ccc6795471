"""R0 and the per-host numbers, by the next-generation matrix at the disease-free state.

van den Driessche and Watmough (2002); type reproduction numbers: Roberts and Heesterbeek (2003).

F holds the slopes of the new infections to the infected states, and V those of all their other
net outflows. V^-1 is then the time that a case spends in each state, and K = F V^-1 the cases that
it causes. R0 is the largest eigenvalue of K, which is called its root.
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
_ROUNDING = 1e-12  # of the norm of V^-1: an element may be this far below 0


def infection_flows(system: System, t: Scalar, y: Vector, p: Parameters, x: Vector) -> Vector:
    """New infections, then all other net outflows of the infected, with those at x."""
    infected = system.infected
    state = dict(zip(system.states, system.split(y), strict=True))
    state.update(zip(infected, unflattened(x, map(system.strata.dims, infected)), strict=True))
    rates = [system.rates[system.states.index(name)] for name in infected]
    values = values_of(system, [*system.infections, *rates], t=t, y=list(state.values()), p=p)
    new, net = jnp.split(values, 2)
    return jnp.concatenate([new, new - net])


def is_entered(new_infections: Matrix) -> Vector:
    """Whether each row has anyone to infect. What a case would do in any other does not count."""
    return (new_infections > 0).any(1)


def _limit(flows: Callable[[Vector], Vector], nobody: Vector) -> tuple[Matrix, Matrix]:
    """The flows' slopes as the cases in each state alone fall to 0, and whether those settle."""
    single_cases = linear_algebra.identity(len(nobody)) + nobody  # the sum has every lane

    def slopes(seed: Array) -> Matrix:
        def column(case: Vector) -> Vector:
            _, slope = jax.jvp(flows, (seed * case,), (case,))
            return slope

        return jax.vmap(column, out_axes=1)(single_cases)

    nearer, further = jax.vmap(slopes)(jnp.array(SEEDS))
    vanishes = jnp.abs(nearer) < VANISHES * jnp.abs(further)
    stays = jnp.abs(nearer - further) <= _SAME * jnp.abs(nearer)
    return jnp.where(vanishes, 0, nearer), vanishes | stays


class NextGeneration:
    """F, V and K = F V^-1, the last cut down to the states that new infections enter.

    Four flags say, for each lane, whether the method applies:
    `imported`: there are flows of infection with nobody infected.
    `linear`: each slope that matters has a limit as the infected fall to 0.
    `finite`: no slope is NaN.
    `sound`: neither F nor V^-1 has a negative element, and K is finite.
    """

    def __init__(
        self, system: System, entries: Sequence[int], p: Parameters, y: Array, by_limit: bool
    ) -> None:
        """`y` is the disease-free state. `by_limit`: a switch or a root hides the slopes there."""
        self.system = system.with_empty_groups
        self.entries = entries
        self.by_limit = by_limit
        self._live = (list(p), y)  # with derivatives, which the matrices are without
        self._nobody = jnp.zeros((len(system.rows(system.infected)), y.shape[1]))
        fixed_p, fixed_y = lax.stop_gradient(self._live)

        def flows(x: Vector) -> Vector:
            return self._flows(x, fixed_p, fixed_y)

        self.imported = (jnp.abs(flows(self._nobody)) > 0).any(0)
        if by_limit:
            slopes, settles = _limit(flows, self._nobody)
            settles &= jnp.abs(slopes) < UNBOUNDED
        else:
            _, slopes = linear_algebra.jacobian(flows, self._nobody)
            settles = jnp.abs(slopes) < UNBOUNDED
        entered = is_entered(lanes.take(slopes, entries))
        f_settles, v_settles = jnp.split(settles, 2)
        f, v = jnp.split(slopes, 2)
        self.f = jnp.where(f_settles, f, 0)
        self.v = jnp.where(v_settles, v, linear_algebra.identity(len(v)))
        self._f_of_entries = lanes.take(self.f, entries)
        times, self.stay, self._solve_transposed = self._invert_v()
        self.k = jnp.where(entered, linear_algebra.product(self._f_of_entries, self.stay), 0)

        # A slope that does not settle is of no account if no chain of infection reaches its state.
        reached = (entered & (self.stay > 0)).any(1)
        self.linear = (settles | ~reached).all((0, 1))
        self.finite = ~jnp.isnan(slopes).any((0, 1))
        slack = -_ROUNDING * linear_algebra.norm(times)
        self.sound = (self.f >= 0).all((0, 1)) & (times >= slack).all((0, 1))
        self.sound &= jnp.isfinite(self.k).all((0, 1)) & jnp.isfinite(slack)

    def _flows(self, x: Vector, p: Parameters, y: Vector) -> Vector:
        """`infection_flows` at time 0."""
        return infection_flows(self.system, t=self._nobody[0], y=y, p=p, x=x)

    def _invert_v(self) -> tuple[Matrix, Matrix, Callable[[Vector], Vector]]:
        """As much of V^-1 as is checked, its columns for the entries, and a solver for V^T."""
        if len(self.v) <= linear_algebra.LARGE:
            times = linear_algebra.quick_inverse(self.v)  # an M-matrix needs no pivoting
            solve_transposed = functools.partial(linear_algebra.apply, jnp.swapaxes(times, 0, 1))
            return times, lanes.take(times, self.entries, axis=1), solve_transposed
        solve = linear_algebra.solver(self.v)
        single_cases = linear_algebra.identity(len(self.v)) + self._nobody
        at_entries = lanes.take(single_cases, self.entries, axis=1)
        # With the time from all states together, which shows one that is never left.
        everywhere = self._nobody[:, None] + 1
        times = solve(jnp.concatenate([at_entries, everywhere], axis=1))
        return times, times[:, :-1], functools.partial(solve, transposed=True)

    def number(self, kind: str, host: str) -> tuple[Array, Array, Array]:
        """The number, the same by other eigenvectors as a cross-check, and whether it exists.

        "R0" names no host, and "without" is R0 with no new infections of the host. "type" is the
        host's type number T, and "protect" is 1 - 1 / T.
        """
        host_states = set(dict(self.system.hosts).get(host, ()))
        infected = self.system.elements(self.system.infected)
        in_host = np.array([[float(name in host_states)] for name in infected])
        if kind in ("R0", "without"):
            value, cross_check = self._root(weights=1 - in_host)
            return value, cross_check, self.sound

        # With P the host's rows, T is the root of P K (I - (I - P) K)^-1. It exists only if the
        # other hosts cannot keep the infection going by themselves.
        host_rows = in_host[list(self.entries)][:, None]
        exists = perron((1 - host_rows) * self.k).root < 1
        through_others = linear_algebra.quick_inverse(
            linear_algebra.identity(len(host_rows)) - (1 - host_rows) * self.k
        )
        host_to_host = linear_algebra.product(host_rows * self.k, through_others)
        type_number = perron(jnp.where(exists, host_to_host, 0)).root
        # T is the factor by which this host's infections must fall for the root to be 1.
        weights = 1 - in_host + in_host / jnp.where(type_number > 0, type_number, 1)
        value, cross_check = self._root(weights, in_host=in_host, type_number=type_number)
        if kind == "protect":
            value = jnp.where(type_number > 1, 1 - 1 / value, 0)
            cross_check = jnp.where(type_number > 1, 1 - 1 / cross_check, 0)
        return value, cross_check, exists

    def _root(
        self,
        weights: Vector | np.ndarray,
        in_host: np.ndarray | None = None,
        type_number: Array | None = None,
    ) -> tuple[Array, Array]:
        """The root of the weighted K, or else `type_number`, with its derivatives.

        With W the weights, the root R solves (W F - R V) right = 0. So a change in the inputs
        moves it by left (W dF - R dV) right / (left V right). For T the root stays at 1, and the
        divisor is left (P F) right / T^2. This is done twice, with each pair of eigenvectors:
        the two differ where the root is repeated, and so has no derivative.
        """
        entry_weights = lanes.take(weights + self._nobody, self.entries)
        dominant = perron(entry_weights[:, None] * self.k)
        value = dominant.root if type_number is None else type_number
        no_inflow = (self.f == 0).all(1)

        def with_slope(pair: tuple[Array, Array], is_second: Array, seed: Array) -> Array:
            # From the eigenvectors of K, over the entries, to those over all infected states.
            left_of_k, right_of_k = pair
            by_source = jnp.swapaxes(self._f_of_entries, 0, 1)
            left = linear_algebra.apply(by_source, left_of_k * entry_weights)
            left = self._solve_transposed(left)
            right = linear_algebra.apply(self.stay, right_of_k)
            right = jnp.where(value == 0, 1, right)

            cases = seed * right / lanes.largest(right) if self.by_limit else self._nobody
            _, flows = jax.jvp(lambda x: self._flows(x, *self._live), (cases,), (right,))
            new, out = jnp.split(flows, 2)  # F right and V right, with their derivatives
            change = lanes.total(left * (weights * new - dominant.root * out))
            if type_number is None or in_host is None:
                divisor = lanes.total(left * out)
            else:
                divisor = lanes.total(left * in_host * new) / type_number**2
            change = change / lax.stop_gradient(jnp.where(value == 0, 1, divisor))
            # A root of 0 has slope 0, unless the change opens a closed route of infection. Only
            # the cross-check sees that, so that the two then differ.
            is_zero = value == 0
            opened = is_second * lanes.total(no_inflow * weights * new)
            change = jnp.where(is_zero, opened, change)
            return value + lanes.slope_of(change)

        pairs = jax.tree.map(lambda *both: jnp.stack(both), *dominant.pairs)
        first, second = jax.vmap(with_slope)(pairs, jnp.array([0.0, 1.0]), jnp.array(SEEDS))
        return first, second

"""A model's rates along one parameter, and the endemic branch that starts where R0 is 1."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ensemble import _settings
from ensemble.dynamics.equilibrium.subsystem import Subsystem, SubsystemRates
from ensemble.dynamics.evaluation import Inputs, split_inputs
from ensemble.model.equations.system import System
from ensemble.numerics import linear_algebra, stability
from ensemble.numerics.continuation import Branch, Linear

Pair = tuple[Array, Array]
_NUDGE = 1e-4  # of the place, to either side, for the slope of the inputs
_NEGLIGIBLE = 1e-9  # of the largest infected state in a direction: any less is 0
_SINGULAR = 1e-13  # of the fastest rate: a smaller singular value is 0
_FIRST_STEP = 1e-5  # the largest share by which a state changes, from disease-free to endemic


class RatesAlong:
    """A subsystem's rates at a state and a place, which runs from 0 to LENGTH.

    The place says how far along its range the parameter is, and `inputs` gives a row of the inputs
    at each of some places.
    """

    def __init__(
        self,
        system: System,
        part: Subsystem,
        inputs: Callable[[np.ndarray], np.ndarray],
        data: Sequence[np.ndarray],
    ) -> None:
        def rates_at(row: Array, data: Sequence[Array], part: Subsystem) -> SubsystemRates:
            p, y0 = split_inputs(system, Inputs(rows=row[:, None], data=data))
            return SubsystemRates(system, part, p=p, y0=y0)

        def linearise(
            x: Array, row: Array, slope: Array, data: Sequence[Array], conservation: Array | None
        ) -> tuple[Array, ...]:
            """The rates, their slopes to the state and the place, and the matrix of stability.

            `row` holds the inputs, and `slope` their slopes to the place.
            """

            def at(row: Array) -> SubsystemRates:
                return rates_at(row, data, part._replace(conservation=conservation))

            here = at(row)
            x = x[:, None]  # one lane
            _, without_pull = linear_algebra.jacobian(here.rates, x)
            fastest = stability.fastest(without_pull)
            rates, by_state = linear_algebra.jacobian(lambda x: here.rates(x, pull=fastest), x)
            _, by_place = jax.jvp(lambda row: at(row).rates(x, pull=fastest), (row,), (slope,))
            matrix = here.linearised(x, pull=fastest) / fastest
            return tuple(jnp.squeeze(array, -1) for array in (rates, by_state, by_place, matrix))

        def bend(point: Pair, first: Array, second: Pair, data: Sequence[Array]) -> Array:
            """The rates' second derivative. `point` and `second` are a state with its inputs."""

            def slope(x: Array, row: Array) -> Array:
                rates = rates_at(row, data, part).rates
                return jax.jvp(rates, (x[:, None],), (first[:, None],))[1][:, 0]

            return jax.jvp(slope, point, second)[1]

        self._linearise, self._bend = jax.jit(linearise), jax.jit(bend)
        self._inputs = inputs
        self._data = data
        self._conservation = part.conservation

    def __call__(self, x: np.ndarray, place: float, spectrum: bool = True) -> Linear:
        """The rates and their slopes. Without `spectrum`, no eigenvalue is sought."""
        row, slope = with_slope(self._inputs, place)
        with _settings.own_jax():
            arrays = self._linearise(x, row, slope, self._data, self._conservation)
            rates, by_state, by_place, matrix = map(np.asarray, arrays)
        leading = complex(np.nan)
        if spectrum and np.isfinite(matrix).all():
            leading = complex(max(np.linalg.eigvals(matrix), key=np.real))
        return Linear(rates=rates, by_state=by_state, by_place=by_place, leading=leading)

    def bend(
        self, x: np.ndarray, place: float, *, first: np.ndarray, second: np.ndarray, onwards: float
    ) -> np.ndarray:
        """The rates' second derivative: along `first`, and along `second` with the place."""
        row, slope = with_slope(self._inputs, place)
        with _settings.own_jax():
            return np.asarray(self._bend((x, row), first, (second, onwards * slope), self._data))


def with_slope(
    of: Callable[[np.ndarray], np.ndarray], place: float
) -> tuple[np.ndarray, np.ndarray]:
    """The value at a place, and its slope to the place by a central difference.

    Inputs are linear in the parameter, so the ratio of two such slopes is exact.
    """
    below, here, above = of(place + np.array([-_NUDGE, 0, _NUDGE]))
    return here, (above - below) / (2 * _NUDGE)


def _following(slopes: np.ndarray, infected: np.ndarray, push: np.ndarray) -> np.ndarray:
    """The move of the uninfected that brings their rates back to 0 after a `push`."""
    uninfected, move = ~infected, np.zeros(len(infected))
    if uninfected.any():
        block = slopes[np.ix_(uninfected, uninfected)]
        _, singular_values, _ = np.linalg.svd(block)
        if singular_values[-1] < _SINGULAR * np.abs(np.diag(slopes)).max() or not block.any():
            raise np.linalg.LinAlgError("The uninfected have no single equilibrium.")
        move[uninfected] = -np.linalg.solve(block, push[uninfected])
    return move


def _null_vectors(slopes: np.ndarray, infected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The left and the right one of the Jacobian where R0 is 1.

    There, some mix of the infected neither grows nor shrinks. The right vector is that mix, with
    the uninfected moved so that their rates stay 0.
    """
    left, right = np.zeros((2, len(infected)))
    left_vectors, _, right_vectors = np.linalg.svd(slopes[np.ix_(infected, infected)])
    # Those of the singular value 0.
    left[infected], right[infected] = np.abs(left_vectors[:, -1]), np.abs(right_vectors[-1])
    right[right < _NEGLIGIBLE * right.max()] = 0
    return left, right + _following(slopes, infected, slopes @ right)


def coefficients(
    field: RatesAlong, free: np.ndarray, place: float, infected: np.ndarray
) -> tuple[float, float]:
    """a and b of Castillo-Chavez and Song (2004), where R0 is 1. b is for each unit of the place.

    The right null vector w has infected parts that add up to 1, and the left has v w = 1. The
    disease-free state may itself move with the parameter, and b follows it.
    """
    linear = field(free, place, spectrum=False)
    v, w = _null_vectors(linear.by_state, infected)
    w /= w[infected].sum()
    v /= v @ w
    drift = _following(linear.by_state, infected, linear.by_place)
    a = v @ field.bend(free, place, first=w, second=w, onwards=0)
    b = v @ field.bend(free, place, first=w, second=drift, onwards=1)
    return float(a), float(b)


def endemic_branch(
    field: RatesAlong, free: np.ndarray, place: float, infected: np.ndarray
) -> tuple[Branch, np.ndarray] | None:
    """The endemic branch that leaves the disease-free state where R0 is 1, and its direction.

    None if there is none, as in a closed population without waning. It starts a small step from
    `free`, along the right null vector.
    """
    try:
        _, direction = _null_vectors(field(free, place).by_state, infected)
        change = np.abs(direction[free > 0]) / free[free > 0]
        largest_change = change.max() if change.any() else 1
        branch = Branch(field, free + _FIRST_STEP * direction / largest_change, place)
        # Along the branch the infected grow. The last coordinate is the place.
        growing = np.append(infected[branch.alive], False).astype(float)
        branch.points[0] = branch.corrected(branch.points[0], growing)
    except np.linalg.LinAlgError:
        return None
    return branch, growing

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

_NUDGE = 1e-4  # of the place, to either side, for the slope of the inputs
_NEGLIGIBLE = 1e-9  # of the largest infected state in a direction: any less is 0
_SINGULAR = 1e-13  # of the fastest rate: a smaller singular value is 0
_FIRST_STEP = 1e-5  # the largest share by which a state changes, from disease-free to endemic


class RatesAlong:
    """A subsystem's rates at a state and a place, which runs from 0 to LENGTH.

    The place says how far along its range the parameter is, and `inputs` gives the inputs there.
    """

    def __init__(
        self,
        system: System,
        part: Subsystem,
        inputs: Callable[[float], np.ndarray],
        data: Sequence[np.ndarray],
    ) -> None:
        def linearise(
            x: Array, row: Array, slope: Array, data: Sequence[Array], conservation: Array | None
        ) -> tuple[Array, ...]:
            """The rates, their slopes to the state and the place, and the matrix of stability.

            `row` holds the inputs, and `slope` their slopes to the place.
            """

            def at(row: Array) -> SubsystemRates:
                p, y0 = split_inputs(system, Inputs(rows=row[:, None], data=data))
                return SubsystemRates(system, part._replace(conservation=conservation), p=p, y0=y0)

            here = at(row)
            x = x[:, None]  # one lane
            _, without_pull = linear_algebra.jacobian(here.rates, x)
            fastest = stability.fastest(without_pull)
            rates, by_state = linear_algebra.jacobian(lambda x: here.rates(x, pull=fastest), x)
            _, by_place = jax.jvp(lambda row: at(row).rates(x, pull=fastest), (row,), (slope,))
            matrix = here.linearised(x, pull=fastest) / fastest
            return tuple(jnp.squeeze(array, -1) for array in (rates, by_state, by_place, matrix))

        self._linearise = jax.jit(linearise)
        self._inputs = inputs
        self._data = data
        self._conservation = part.conservation

    def __call__(self, x: np.ndarray, place: float, spectrum: bool = True) -> Linear:
        """The rates and their slopes. Without `spectrum`, no eigenvalue is sought."""
        # Inputs are linear in the parameter, so this only sets Newton's direction.
        slope = (self._inputs(place + _NUDGE) - self._inputs(place - _NUDGE)) / (2 * _NUDGE)
        with _settings.own_jax():
            arrays = self._linearise(
                x,
                row=self._inputs(place),
                slope=slope,
                data=self._data,
                conservation=self._conservation,
            )
            rates, by_state, by_place, matrix = map(np.asarray, arrays)
        leading = complex(np.nan)
        if spectrum and np.isfinite(matrix).all():
            leading = complex(max(np.linalg.eigvals(matrix), key=np.real))
        return Linear(rates=rates, by_state=by_state, by_place=by_place, leading=leading)


def endemic_branch(
    field: RatesAlong, free: np.ndarray, place: float, infected: np.ndarray
) -> tuple[Branch, np.ndarray] | None:
    """The endemic branch that leaves the disease-free state where R0 is 1, and its direction.

    None if there is none, as in a closed population without waning.

    Where R0 is 1, some mix of the infected neither grows nor shrinks. The branch starts a small
    step from `free` towards that mix, with the uninfected moved so that their rates stay 0.
    """
    slopes = field(free, place).by_state
    uninfected = ~infected
    direction = np.zeros(len(free))
    _, _, right_vectors = np.linalg.svd(slopes[np.ix_(infected, infected)])
    direction[infected] = np.abs(right_vectors[-1])  # that of the singular value 0
    direction[direction < _NEGLIGIBLE * direction.max()] = 0
    try:
        if uninfected.any():
            block = slopes[np.ix_(uninfected, uninfected)]
            _, singular_values, _ = np.linalg.svd(block)
            fastest = np.abs(np.diag(slopes)).max()
            if singular_values[-1] < _SINGULAR * fastest or not block.any():
                return None
            push = slopes[np.ix_(uninfected, infected)] @ direction[infected]
            direction[uninfected] = -np.linalg.solve(block, push)
        change = np.abs(direction[free > 0]) / free[free > 0]
        largest_change = change.max() if change.any() else 1
        branch = Branch(field, free + _FIRST_STEP * direction / largest_change, place)
        # Along the branch the infected grow. The last coordinate is the place.
        growing = np.append(infected[branch.alive], False).astype(float)
        branch.points[0] = branch.corrected(branch.points[0], growing)
    except np.linalg.LinAlgError:
        return None
    return branch, growing

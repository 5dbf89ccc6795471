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


class RatesAlong:
    """A subsystem's rates at a state and a place, which runs from 0 to LENGTH."""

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
            def at(row: Array) -> SubsystemRates:
                return SubsystemRates(
                    system,
                    part._replace(conservation=conservation),
                    *split_inputs(system, Inputs(rows=row[:, None], data=data)),
                )

            fixed = at(row)
            x = x[:, None]
            rate = stability.fastest(linear_algebra.jacobian(fixed.rates, x)[1])
            rates, by_state = linear_algebra.jacobian(lambda x: fixed.rates(x, rate), x)
            by_place = jax.jvp(lambda row: at(row).rates(x, rate), (row,), (slope,))[1]
            found = rates, by_state, by_place, fixed.linearised(x, rate) / rate
            return tuple(jnp.squeeze(array, -1) for array in found)

        self._linearise, self._inputs = jax.jit(linearise), inputs
        self._shared = data, part.conservation

    def __call__(self, x: np.ndarray, place: float, spectrum: bool = True) -> Linear:
        """The rates and their slopes. Without `spectrum`, no eigenvalue is sought."""
        # Inputs are linear in the parameter, so this only sets Newton's direction.
        slope = (self._inputs(place + 1e-4) - self._inputs(place - 1e-4)) / 2e-4
        with _settings.own_jax():
            *found, matrix = map(
                np.asarray, self._linearise(x, self._inputs(place), slope, *self._shared)
            )
        roots = np.linalg.eigvals(matrix) if spectrum and np.isfinite(matrix).all() else [np.nan]
        return Linear(
            rates=found[0],
            by_state=found[1],
            by_place=found[2],
            leading=complex(max(roots, key=np.real)),
        )


def endemic_branch(
    field: RatesAlong, free: np.ndarray, place: float, infected: np.ndarray
) -> tuple[Branch, np.ndarray] | None:
    """The endemic branch that leaves the disease-free state where R0 is 1, and its direction.

    None if there is none, as in a closed population without waning.
    """
    slopes, others = field(free, place).by_state, ~infected
    mode = np.zeros(len(free))
    mode[infected] = np.abs(np.linalg.svd(slopes[np.ix_(infected, infected)])[2][-1])
    mode[mode < 1e-9 * mode.max()] = 0
    try:
        if others.any():
            block = slopes[np.ix_(others, others)]
            if (
                np.linalg.svd(block)[1][-1] < 1e-13 * np.abs(np.diag(slopes)).max()
                or not block.any()
            ):
                return None
            mode[others] = -np.linalg.solve(
                block, slopes[np.ix_(others, infected)] @ mode[infected]
            )
        change = np.abs(mode[free > 0]) / free[free > 0]
        branch = Branch(field, free + 1e-5 * mode / (change.max() if change.any() else 1), place)
        growing = np.r_[infected[branch.alive], False].astype(float)
        branch.points[0] = branch.corrected(branch.points[0], growing)
    except np.linalg.LinAlgError:
        return None
    return branch, growing

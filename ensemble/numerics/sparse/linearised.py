"""The rates of a large system at one state, with their sparse Jacobian.

The unknowns are the states, and after them some sums and delayed quantities. Each of those is
given by the unknowns, and its row of the Jacobian has the slopes of what gives it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

# A pivot on the diagonal is taken unless it is this much smaller than another. Flows between
# compartments make those safe, and they keep the small states apart from the large.
_PIVOT = 1e-6


class RatesAndSlopes(NamedTuple):
    """One state's rates and slopes."""

    rates: np.ndarray
    slopes: sparse.csr_array  # [unknown, unknown]

    @property
    def own_rates(self) -> np.ndarray:
        """How fast each state's own size changes its rate, for those where it does."""
        rates = np.abs(self.slopes.diagonal()[: len(self.rates)])
        return np.asarray(rates[rates > 0] if rates.any() else np.ones(1))

    def factorised(self, shift: float, delayed: np.ndarray | None = None) -> linalg.SuperLU:
        """The factors of shift - J, in which the last unknowns have `delayed` times their slopes.

        A singular matrix raises a RuntimeError.
        """
        states, count = len(self.rates), self.slopes.shape[0]
        slopes = self.slopes
        if delayed is not None:
            slopes = sparse.diags_array(np.r_[np.ones(count - len(delayed)), delayed]) @ slopes
        diagonal = sparse.diags_array(np.r_[np.full(states, shift), np.ones(count - states)])
        return linalg.splu(
            sparse.csc_array(diagonal - slopes),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=_PIVOT,
            relax=1,  # its blocks are small, and larger ones would be mostly zeros
            panel_size=1,
            options={"SymmetricMode": True},
        )

    def implicit_step(self, length: float) -> Callable[[np.ndarray], np.ndarray]:
        """What gives the move d of an implicit Euler step for rates f: d / length = f + J d."""
        factors, states = self.factorised(1 / length), len(self.rates)

        def move(rates: np.ndarray) -> np.ndarray:
            right = np.zeros((self.slopes.shape[0], *rates.shape[1:]))
            right[:states] = rates
            return np.asarray(factors.solve(right)[:states])

        return move

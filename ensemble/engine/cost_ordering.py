"""Putting draws of like cost side by side, since a group waits for its slowest lane."""

import numpy as np

_MOST_INPUTS = 256  # that are regressed on: the pilot has no more draws than that
_PAIRED = 8  # the inputs that matter most, whose products are fitted too
_BLOCK = 1024  # draws whose terms fit in the processor's cache
_RIDGE = 1e-2  # added to the diagonal of the regression, so that it always has a solution


def by_cost(pilot: np.ndarray, costs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The order of `rows`, dearest first, as a regression on the pilot draws predicts."""
    varied = np.flatnonzero(np.ptp(pilot, axis=0) > 0)[:_MOST_INPUTS]
    low = pilot.min(0)[varied]
    span = np.ptp(pilot, axis=0)[varied]

    def unit(x: np.ndarray) -> np.ndarray:
        return np.clip((x.T[varied] - low[:, None]) / span[:, None], 0, 1).astype(np.float32)

    known = unit(pilot)

    def terms(u: np.ndarray, paired: np.ndarray) -> np.ndarray:
        a, b = (u[paired[k]] - 0.5 for k in np.triu_indices(len(paired)))
        return np.vstack([u, np.sqrt(u), a * b, np.ones((1, u.shape[1]), np.float32)])

    def fitted(paired: np.ndarray) -> np.ndarray:
        # einsum, because BLAS would start threads that spin against the solver's.
        x = terms(known, paired).astype(float)
        normal = np.einsum("ji,ki->jk", x, x) + _RIDGE * np.eye(len(x))
        return np.linalg.solve(normal, np.einsum("ji,i->j", x, np.log(costs + 1.0)))

    linear, root = fitted(varied[:0])[:-1].reshape(2, -1, 1)
    paired = np.argsort(-(linear * known + root * np.sqrt(known)).std(1))[:_PAIRED]
    weights = fitted(paired).astype(np.float32)
    blocks = np.array_split(rows, len(rows) // _BLOCK + 1)
    predicted = [np.einsum("ji,j->i", terms(unit(block), paired), weights) for block in blocks]
    return np.argsort(-np.concatenate(predicted))

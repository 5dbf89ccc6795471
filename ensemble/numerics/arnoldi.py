"""Whether a linear map has a mode that grows, from a few of its images (Arnoldi 1951)."""

from collections.abc import Generator

import numpy as np

_TRUSTED = 0.2  # of a multiplier's distance from the unit circle: the most that its residual may be


def grows(
    first: np.ndarray, *, steps: int, neutral: float, noise: float
) -> Generator[np.ndarray, np.ndarray, bool]:
    """Yields vectors of length 1 and is sent their images, whose errors are about `noise`.

    It returns whether a multiplier is seen to lie over `neutral` outside the unit circle.
    """
    basis = [first / np.linalg.norm(first)]
    steps = min(steps, len(first))
    projected = np.zeros((steps + 1, steps))
    for k in range(steps):
        image = yield basis[k]
        for _ in range(2):  # the second pass takes out what rounding left of the first
            shares = np.array(basis) @ image
            projected[: k + 1, k] += shares
            image = image - shares @ np.array(basis)
        projected[k + 1, k] = np.linalg.norm(image)
        if not projected[k + 1, k] > noise:  # the map reaches no further direction
            steps = k + 1
            break
        basis.append(image / projected[k + 1, k])
    multipliers, vectors = np.linalg.eig(projected[:steps, :steps])
    outside = np.abs(multipliers) - 1
    residuals = projected[steps, steps - 1] * np.abs(vectors[-1])
    return bool(((outside > neutral) & (residuals < _TRUSTED * outside)).any())

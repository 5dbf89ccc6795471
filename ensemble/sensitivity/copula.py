"""Ranges joined by a Gaussian copula: correlations between the parameters' normal scores."""

import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ensemble.errors import InputError

_EDGE = 1e-15  # keeps a point from 0 and 1, whose normal scores are infinite
_SINGULAR = 1e-10  # a matrix of correlations with an eigenvalue below this is refused


def pair_of(key: str, known: Callable[[str], str]) -> tuple[str, str]:
    """The two parameters that a key such as "a, c" names."""
    names = [known(x.strip()) for x in re.findall(r"(?:\[[^][]*\]|[^,])+", key)]
    if len(names) != 2 or names[0] == names[1]:
        raise InputError(f'A correlation is between two parameters, as in "a, c", not "{key}".')
    return names[0], names[1]


class Copula:
    """It acts on points [draw, parameter] of the unit cube, and leaves the margins as they are."""

    def __init__(
        self, correlations: Mapping[str, float], names: Sequence[str], known: Callable[[str], str]
    ) -> None:
        pairs: dict[tuple[int, ...], float] = {}
        for key, value in correlations.items():
            pair = pair_of(key, known)
            for name in pair:
                if name not in names:
                    raise InputError(f"{name} is in `correlations`, but is no number with a range.")
            if not -1 < value < 1:
                raise InputError(f'The correlation of "{key}" must lie strictly between -1 and 1.')
            if pairs.setdefault(tuple(sorted(map(names.index, pair))), value) != value:
                raise InputError(f'"{key}" has two correlations. Keep one of them.')
        self.members = sorted({i for pair in pairs for i in pair})
        self.matrix = np.eye(len(self.members))
        for both, value in pairs.items():
            i, j = map(self.members.index, both)
            self.matrix[i, j] = self.matrix[j, i] = value
        if self.members and np.linalg.eigvalsh(self.matrix)[0] < _SINGULAR:
            raise InputError(
                "These correlations contradict each other: their matrix is not positive definite. "
                "A pair that is not listed counts as 0."
            )

    def joined(self, unit: np.ndarray) -> np.ndarray:
        """`unit`, with its independent members made dependent."""
        if self.members:
            self._put(unit, self._scores(unit) @ np.linalg.cholesky(self.matrix).T)
        return unit

    def redrawn(self, base: np.ndarray, other: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The draws `base`, with the `chosen` parameters drawn again given the rest.

        The new values are those of the draws `other`, moved as far as the rest differ.
        """
        unit = np.where(chosen, other, base)
        mask = chosen[:, self.members]
        mixed = np.flatnonzero(mask.any(1) & ~mask.all(1))
        if len(mixed):
            precision = np.linalg.inv(self.matrix)
            mask, part = mask[mixed], unit[mixed]
            left = np.where(mask[..., None], precision, np.eye(len(precision)))
            right = np.where(
                mask, self._scores(other[mixed]) @ precision, self._scores(base[mixed])
            )
            self._put(part, np.linalg.solve(left, right[..., None])[..., 0])
            unit[mixed] = np.where(chosen[mixed], part, base[mixed])
        return unit

    def _scores(self, unit: np.ndarray) -> np.ndarray:
        from scipy import special

        return np.asarray(special.ndtri(np.clip(unit[:, self.members], _EDGE, 1 - _EDGE)))

    def _put(self, unit: np.ndarray, scores: np.ndarray) -> None:
        from scipy import special

        unit[:, self.members] = special.ndtr(scores)

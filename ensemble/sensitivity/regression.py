"""How much of an output some of the parameters explain, from a sample that is given.

The conditional mean is a sparse polynomial in the parameters' ranks (Blatman and Sudret 2011).
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

_TERMS = 1200  # to choose from
_CHOSEN = 150  # terms, at most
_DRAWS_PER_TERM = 10  # at least, for each that is chosen
_DEGREE = 12  # the highest in one parameter
_LEAST_GAIN = 1e-6  # of the variance: a term that explains no more is not chosen
_NEW = 1e-9  # the least share of a term that the terms before it must leave


class Regression:
    """The terms over a sample [draw, parameter], with up to `order` parameters in each."""

    def __init__(self, x: np.ndarray, order: int = 4) -> None:
        width = x.shape[1]
        # A parameter and its logarithm always enter. On a ridge, none explains anything alone.
        plain = [(i, x[:, i]) for i in range(width)]
        plain += [(i, np.log(x[:, i])) for i in range(width) if x[:, i].min() > 0]
        curved = list(degrees_of_terms(width, order, room=_TERMS))
        self.terms = np.array([term for _, term in plain] + polynomials(x, curved))
        self.terms -= self.terms.mean(1, keepdims=True)
        self.terms /= np.maximum(np.linalg.norm(self.terms, axis=1, keepdims=True), 1e-300)
        self.uses = np.zeros((len(self.terms), width), bool)
        for k, members in enumerate([[i] for i, _ in plain] + [list(dict(t)) for t in curved]):
            self.uses[k, members] = True
        self.plain = len(plain)
        self.gram = self.terms @ self.terms.T


class Fitted:
    """One output [draw] whose mean is 0, to be regressed on any set of the parameters."""

    def __init__(self, regression: Regression, y: np.ndarray) -> None:
        self.regression = regression
        self.y = y
        self.products = regression.terms @ y

    def squares(self, known: np.ndarray) -> np.ndarray:
        """Each draw's squared residual, given the parameters that are `known` [parameter].

        Terms are added one at a time, for as long as one explains more than chance would.
        """
        regression = self.regression
        count = len(self.y)
        allowed = np.flatnonzero(~regression.uses[:, ~known].any(1))
        forced = int((allowed < regression.plain).sum())
        most = min(len(allowed), forced + min(_CHOSEN, count // _DRAWS_PER_TERM))
        factor = np.zeros((most, len(allowed)))
        chosen: list[int] = []
        scores = []
        left = self.products[allowed]  # each term's product with what is still unexplained
        new = regression.gram[allowed, allowed]  # the share of each that the chosen terms leave
        total = unexplained = self.y @ self.y
        chance = (2 * np.log(len(allowed) + 1) + 2) / count
        for step in range(most):
            gains = np.where(new > _NEW, left**2 / np.maximum(new, _NEW), 0)
            k = step if step < forced else int(gains.argmax())
            if step >= forced and gains[k] <= max(chance * unexplained, _LEAST_GAIN * total):
                break
            if new[k] > _NEW:
                before = factor[: len(chosen)]
                overlap = regression.gram[allowed[k], allowed] - before[:, k] @ before
                row = overlap / np.sqrt(new[k])
                factor[len(chosen)] = row
                chosen.append(k)
                scores.append(left[k] / np.sqrt(new[k]))
                left = left - scores[-1] * row
                new = new - row**2
                unexplained = unexplained - gains[k]
        weights = np.linalg.solve(factor[: len(chosen), chosen], np.array(scores))
        residuals = self.y - weights @ regression.terms[allowed[chosen]]
        return np.asarray(residuals**2 * (count - 1) / (count - 1 - len(chosen)))


def polynomials(x: np.ndarray, terms: Sequence[list[tuple[int, int]]]) -> list[np.ndarray]:
    """Each of the terms at a sample [draw, parameter]: Legendre's polynomials in its ranks."""
    from scipy import special, stats

    ranks = (2 * stats.rankdata(x, axis=0).T - 1) / len(x) - 1
    powers = {d: special.eval_legendre(d, ranks) for d in {d for term in terms for _, d in term}}
    return [np.prod([powers[d][i] for i, d in term], axis=0) for term in terms]


def degrees_of_terms(width: int, order: int, room: int) -> Iterator[list[tuple[int, int]]]:
    """Each term as its parameters with their degrees, the simplest kinds first, as many as fit."""
    kinds = (
        degrees
        for size in range(1, min(width, order) + 1)
        for degrees in itertools.product(range(1, _DEGREE + 1), repeat=size)
    )

    def cost(degrees: tuple[int, ...]) -> tuple[int, int]:
        return math.prod(d + 1 for d in degrees), len(degrees)

    for _, tier in itertools.groupby(sorted(kinds, key=cost), cost):
        alike = list(tier)
        count = len(alike) * math.comb(width, len(alike[0]))
        if count <= room:
            room -= count
            for degrees in alike:
                for members in itertools.combinations(range(width), len(degrees)):
                    yield list(zip(members, degrees, strict=True))

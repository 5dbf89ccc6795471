"""The expected value of perfect information: of all of it (EVPI), or of some parameters (EVPPI).

Net benefit is regressed on the parameters (Strong, Oakley and Brennan 2014). In each draw, the
strategy is then chosen that the regression favours, and the value is what that choice really gains
there. No choice gains more than the best one, so an EVPPI is never above the EVPI.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ensemble.sensitivity.regression import degrees_of_terms, polynomials

MOST_DRAWS = 2**14  # in a regression: more would hardly change it
_HALVES = 80  # random halves of the draws, whose spread gives the intervals
_INTERVAL = 0.025, 0.975
_MOST_TERMS, _DRAWS_PER_TERM = 120, 8
_TOGETHER = 3  # the most parameters in one term
_NEW = 1e-8  # the least share of a term that the terms before it must leave
_ROUNDING = 1e-11  # of a net benefit
_STREAM = 5  # of the seed's random numbers


class Worth(NamedTuple):
    """What it is worth to know something before choosing."""

    value: float
    low: float
    high: float
    changes: float  # the share of draws in which that changes the choice, on average over places


def values(
    benefit: np.ndarray, known: Mapping[str, np.ndarray], seed: int
) -> tuple[Worth, dict[str, Worth]]:
    """The EVPI, and the EVPPI of each set of parameters that may be `known`, as [draw, member].

    `benefit` is [draw, place, strategy]. Each place chooses for itself, and their gains add up.
    """
    rng = np.random.default_rng([seed, _STREAM])
    every = _estimated(benefit, None, rng)
    rows = np.arange(len(benefit))
    if len(rows) > MOST_DRAWS:
        rows = rng.choice(rows, MOST_DRAWS, replace=False)
    some = {}
    for name, x in known.items():
        worth = _estimated(benefit[rows], _terms(x[rows]), rng)
        some[name] = worth._replace(
            value=min(worth.value, every.value),
            low=min(worth.low, every.value),
            high=min(worth.high, every.high),
        )
    return every, some


def _estimated(benefit: np.ndarray, terms: np.ndarray | None, rng: np.random.Generator) -> Worth:
    """A half of the draws strays from the whole as far as the whole does from the truth."""
    value, changes = _gain(benefit, terms)
    count = len(benefit)
    halves = (rng.permutation(count)[: max(count // 2, 1)] for _ in range(_HALVES))
    gains = [_gain(benefit[rows], None if terms is None else terms[rows])[0] for rows in halves]
    low, high = np.quantile(gains, _INTERVAL)
    return Worth(value=value, low=min(low, value), high=max(high, value), changes=changes)


def _gain(benefit: np.ndarray, terms: np.ndarray | None) -> tuple[float, float]:
    """The value of knowing the terms, or all, and the share of choices that it changes."""
    today = benefit.mean(0).argmax(1)[None, :, None]
    advantage = benefit - np.take_along_axis(benefit, today, 2)
    expected = advantage if terms is None else _fitted(advantage, terms)
    choice = expected.argmax(2)[:, :, None]
    # At an ICER two strategies tie on average, and rounding is no reason to change.
    rounding = _ROUNDING * np.abs(benefit[0]).max(1, keepdims=True)
    changed = np.take_along_axis(expected, choice, 2) > rounding
    gains = np.where(changed, np.take_along_axis(advantage, choice, 2), 0)
    return float(np.maximum(gains.mean(0), 0).sum()), float(changed.mean())


def _terms(x: np.ndarray) -> np.ndarray:
    """The parameters themselves, and then polynomials in their ranks, as [draw, term]."""
    count, width = x.shape
    room = min(_MOST_TERMS, count // _DRAWS_PER_TERM)
    terms = np.column_stack([x, *polynomials(x, list(degrees_of_terms(width, _TOGETHER, room)))])
    return terms[:, : max(room, 1)]


def _fitted(y: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The regression of each y [draw, ...] on those terms that explain more than chance would."""
    columns = y.reshape(len(y), -1)
    mean = columns.mean(0)
    basis = _orthonormal(terms)
    weights = basis.T @ columns
    left = np.einsum("dk,dk->k", columns, columns) - len(y) * mean**2 - (weights**2).sum(0)
    noise = left / max(len(y) - 1 - len(weights), 1)
    chance = 2 * np.log(len(weights) + 1) + 2  # that the largest of so many idle terms reaches
    weights[weights**2 <= chance * noise] = 0
    return np.asarray(mean + basis @ weights).reshape(y.shape)


def _orthonormal(terms: np.ndarray) -> np.ndarray:
    """The centred terms, each less its part in those before it. One with nothing left is out."""
    basis = np.empty(terms.shape[::-1])
    count = 0
    for term in terms.T[np.ptp(terms, axis=0) > 0]:
        new = term - term.mean()
        size = new @ new
        new -= (basis[:count] @ new) @ basis[:count]
        if new @ new > _NEW * size:
            basis[count] = new / np.linalg.norm(new)
            count += 1
    return basis[:count].T


def shares_of_the_gap(benefit: np.ndarray, known: Mapping[str, np.ndarray]) -> dict[str, float]:
    """The share of the variance that each set explains, of the gap between the best two strategies.

    `benefit` is [draw, strategy], and the best two are those with the greatest means.
    """
    second, first = np.argsort(benefit.mean(0), kind="stable")[-2:]
    gap = (benefit[:, first] - benefit[:, second])[:MOST_DRAWS]
    if not np.ptp(gap):
        return {}
    return {k: _fitted(gap, _terms(x[:MOST_DRAWS])).var() / gap.var() for k, x in known.items()}

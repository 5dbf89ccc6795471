"""Partial rank correlation coefficients (Blower and Dowlatabadi 1994; Marino et al. 2008)."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ensemble.errors import InputError
from ensemble.sensitivity.method import (
    CONSTANT,
    Estimates,
    Measure,
    Method,
    Response,
    Rows,
    Table,
    Z,
    blank,
    joined,
)

_ROUNDING = 1e-20  # where one parameter explains all, what another explains is below this
# A response is not monotone if its mean both rises and falls over some bins,
_BINS = 8
_CLEARLY = 4  # by this many standard errors,
_LEAST_TURN = 0.05  # and by this share of its standard deviation.
_NOT_MONOTONE = "not monotone, so PRCC understates its effect"


class Prcc(Method):
    """Each parameter's rank correlation with the output, once the others are allowed for."""

    name = "prcc"
    sampler = "lhs"
    takes_dependence = True
    takes_runs = True
    tables = (
        Table(
            name="prcc",
            title="Partial rank correlations, with 95 % intervals",
            measure=Measure(
                column="prcc", title="Partial rank correlations", axis="PRCC", name="PRCC"
            ),
            sentence="Partial rank correlations follow Marino et al. (2008), with intervals by "
            "Fisher's z.",
            reference="Marino, Hogue, Ray and Kirschner (2008). "
            "Journal of Theoretical Biology 254, 178–196.",
        ),
    )
    _ranks: np.ndarray | None = None  # of all the draws, which most outputs share

    @property
    def _fewest(self) -> int:
        return len(self.space.names) + 4

    def check(self) -> None:
        """Refuse too few samples."""
        if self.sampling.samples < self._fewest:
            raise InputError(f"prcc needs at least {self._fewest} samples here.")

    def suits(self, saved: Mapping[str, Sequence[str]], draws: int) -> bool:
        """Whether enough independent draws were saved."""
        return "draws" in saved and draws >= self._fewest

    def extra_memory(self) -> int:
        """The bytes of a draw's inputs and ranks."""
        return 24 * len(self.space.names)

    def estimate(self, response: Response) -> Iterator[Rows]:
        """A row for each parameter: the coefficient, its 95 % interval and its p-value."""
        y = response.solutions["draws"].value[:: response.designs["draws"].stride, 0]
        # Holding what is adjusted to a target constant too would leave nothing free to vary.
        adjusted = self.space.given.adjusted if self.space.given else ()
        factors = {k: places for k, places in self.space.factors.items() if k not in adjusted}
        free = np.isin(self.space.names, adjusted, invert=True)
        kept = np.isfinite(y)
        names = list(factors)
        lost = len(y) - kept.sum()
        note = f"leaves out {lost:,} of {len(y):,} draws that have no value" if lost else ""
        if not names or kept.sum() < self._fewest or response.is_constant(y[kept]):
            empty = blank("prcc low high p_value", len(names))
            yield Rows(table="prcc", columns={"parameter": names, **empty}, note=note or CONSTANT)
            return
        if self._ranks is None:
            self._ranks = ranked(response.inputs("draws"))
        ranks = ranked(response.inputs("draws")[kept]) if lost else self._ranks
        if adjusted:
            ranks = ranks * free
        estimates = coefficients(ranks, y[kept], list(factors.values()))
        monotone = estimates.pop("monotone")
        notes = [note if fine else joined(note, _NOT_MONOTONE) for fine in monotone]
        yield Rows(table="prcc", columns={"parameter": names, **estimates}, note=notes)


def ranked(x: np.ndarray) -> np.ndarray:
    """Each column's ranks, centred and of unit length."""
    from scipy import stats

    result = np.empty(x.shape)
    for i, column in enumerate(x.T):
        ranks = stats.rankdata(column) - (len(column) + 1) / 2
        result[:, i] = ranks / max(np.linalg.norm(ranks), 1e-300)
    return result


def coefficients(ranks: np.ndarray, y: np.ndarray, factors: list[list[int]]) -> Estimates:
    """The table's columns, from the `ranked` inputs [draw, parameter] and the values [draw].

    An array's is the multiple partial correlation of its elements, adjusted for their number, with
    the sign of their sum.
    """
    from scipy import stats

    count, width = ranks.shape
    target = ranked(y[:, None])[:, 0]
    precision = np.linalg.pinv(ranks.T @ ranks)
    slopes = precision @ (ranks.T @ target)
    residual = target - ranks @ slopes
    sizes = np.array(list(map(len, factors)))
    freedom = count - 1 - width
    unexplained = residual @ residual + 1e-300
    # The variance that each factor explains beyond the others.
    extra = np.array(
        [
            slopes[places] @ np.linalg.pinv(precision[np.ix_(places, places)]) @ slopes[places]
            for places in factors
        ]
    )
    extra[extra < _ROUNDING] = 0
    beyond_chance = np.maximum(extra - (sizes - 1) * unexplained / freedom, 0)
    signs = np.sign([slopes[places].sum() for places in factors])
    r = signs * np.sqrt(beyond_chance / (extra + unexplained)) + 0.0
    with np.errstate(divide="ignore", over="ignore"):
        z = np.arctanh(r)
        half = Z / np.sqrt(freedom - 1)
        ratio = extra / sizes / (unexplained / freedom)
    turns = np.array(
        [_turns(x, residual + b * x, target.std()) for x, b in zip(ranks.T, slopes, strict=True)]
    )
    return {
        "prcc": r,
        "low": np.tanh(z - half),
        "high": np.tanh(z + half),
        "p_value": stats.f.sf(ratio, sizes, freedom),
        "monotone": np.array([not turns[places].any() for places in factors]),
    }


def _turns(x: np.ndarray, partial: np.ndarray, scale: float) -> bool:
    """Whether the mean response both rises and falls along x, beyond what noise explains."""
    bins = np.minimum((x - x.min()) / max(np.ptp(x), 1e-300) * _BINS, _BINS - 1).astype(int)
    sizes = np.bincount(bins, minlength=_BINS)
    means = np.bincount(bins, partial, _BINS) / np.maximum(sizes, 1)
    noise = (partial - means[bins]).std()
    means, sizes = means[sizes > 0], sizes[sizes > 0]
    change = np.triu(means - means[:, None])
    clear = np.maximum(
        _CLEARLY * noise * np.sqrt(1 / sizes + 1 / sizes[:, None]), _LEAST_TURN * scale
    )
    return bool((change > clear).any() and (change < -clear).any())

"""An output's variance in shares, by SALib's estimators (Saltelli et al. 2010; Jansen 1999)."""

import itertools

import numpy as np

from ensemble.sensitivity.method import Estimates, Z

RESAMPLES = 100
_BLOCK = 2**14  # base samples that are resampled at a time
_ROUNDING = 1e-12  # of the variance: a smaller part of it counts as none
_HALVINGS = 6  # of the base samples, in the table of convergence
_FEWEST = 16  # base samples that a halving must leave


class Bootstrap:
    """The resamples that SALib would take with this seed, as a count for each base sample.

    Means over all of them are then one matrix product, which a long series can afford.
    """

    def __init__(self, base: int, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.counts = np.zeros((RESAMPLES, base), np.uint8)
        for start in range(0, base, _BLOCK):
            picks = rng.integers(base, size=(min(_BLOCK, base - start), RESAMPLES))
            np.add.at(self.counts, (np.arange(RESAMPLES), picks), np.uint8(1))

    def mean(self, x: np.ndarray) -> np.ndarray:
        """The means of x [base sample, k] in each resample, as [resample, k]."""
        parts = (slice(i, i + _BLOCK) for i in range(0, len(x), _BLOCK))
        first, *others = (self.counts[:, b].astype(float) @ x[b] for b in parts)
        return sum(others, first) / len(x)


class Decomposition:
    """One output on a Saltelli design, given as [base sample, row within it].

    If it is a mean of stochastic `runs`, each row has its own, and the variance `noise`. The
    indices are then shares of a single run's variance. Noise adds to a squared difference, and is
    taken off again; it adds nothing to a product of two rows.
    """

    def __init__(
        self,
        y: np.ndarray,
        groups: int,
        bootstrap: Bootstrap,
        noise: np.ndarray | None = None,
        runs: int = 0,
    ) -> None:
        self.centre, self.scale = y.mean(), y.std()
        self.bootstrap, self.runs = bootstrap, runs
        y = (y - self.centre) / self.scale
        self.a, self.b = y[:, :1], y[:, -1:]
        self.ab, self.ba = y[:, 1 : groups + 1], y[:, groups + 1 : -1]
        ends = np.hstack([self.a + self.b, self.a**2 + self.b**2]) / 2
        first, second = np.hsplit(bootstrap.mean(ends), 2)
        self.variances = second - first**2
        self._noise_of_a: np.ndarray | float = 0.0
        self._noise_of_ends = np.zeros((len(y), 1))
        self._in_squares = np.zeros((len(y), 1))  # of the differences between A and AB
        if noise is not None:
            noise = noise / self.scale**2
            self._noise_of_a = noise[:, :1]
            self._noise_of_ends = (noise[:, :1] + noise[:, -1:]) / 2
            self._in_squares = (noise[:, :1] + noise[:, 1 : groups + 1]) / 2
            self.variances += (runs - 1) * bootstrap.mean(self._noise_of_ends)
        self.firsts = self._resampled(self.b * (self.ab - self.a))

    def _variances(self, samples: int) -> tuple[float, float]:
        """That of the means and that of a single run, from the first so many base samples."""
        of_means = float(np.var(np.r_[self.a[:samples], self.b[:samples]]))
        return of_means, of_means + (self.runs - 1) * float(self._noise_of_ends[:samples].mean())

    def _resampled(self, terms: np.ndarray) -> np.ndarray:
        """A resample that misses every rare event has no variance, and gives no estimate."""
        variances = np.where(self.variances > _ROUNDING, self.variances, np.nan)
        return self.bootstrap.mean(terms) / variances

    def _each(self, order: str, ab: np.ndarray, noise: np.ndarray | None = None) -> np.ndarray:
        """SALib's estimates, less any `noise` in their terms."""
        from SALib.analyze import sobol as salib

        estimator = getattr(salib, f"{order}_order")
        a, b = self.a[: len(ab), 0], self.b[: len(ab), 0]
        if np.ptp(np.r_[a, b]) == 0:
            return np.full(ab.shape[1], np.nan)
        shares = np.array([estimator(a, column, b) for column in ab.T], float).ravel()
        if not self.runs:
            return shares
        of_means, of_a_run = self._variances(len(ab))
        return (shares * of_means - (0 if noise is None else noise[: len(ab)].mean(0))) / of_a_run

    def indices(self) -> Estimates:
        """S1 and ST with 95 % intervals, and the ranks that ST takes in 95 % of resamples."""
        totals = self._resampled(0.5 * (self.a - self.ab) ** 2 - self._in_squares)
        ranks = 1 + (totals[:, None, :] > totals[:, :, None] + _ROUNDING).sum(2)
        ranks = ranks[np.isfinite(totals).all(1)]
        return {
            **_interval("S1", self._each("first", self.ab), self.firsts),
            **_interval("ST", self._each("total", self.ab, self._in_squares), totals),
            "rank_low": np.quantile(ranks, 0.025, axis=0, method="lower"),
            "rank_high": np.quantile(ranks, 0.975, axis=0, method="higher"),
        }

    def chance(self) -> Estimates:
        """The share of the variance that would be left if every parameter were known."""
        terms = self.runs * self._noise_of_ends
        share, resampled = terms.mean(0) / self._variances(len(terms))[1], self._resampled(terms)
        return _interval("S1", share, resampled) | _interval("ST", share, resampled)

    def pairs(self) -> Estimates:
        """S2 with its 95 % interval, in the order of itertools.combinations."""
        from SALib.analyze import sobol as salib

        a, b, ab, ba = self.a, self.b, self.ab, self.ba
        points = [
            salib.second_order(a[:, 0], ab[:, j], ab[:, k], ba[:, j], b[:, 0])
            for j, k in itertools.combinations(range(ab.shape[1]), 2)
        ]
        resampled = [
            self._resampled(ba[:, [j]] * ab[:, j + 1 :] - a * b)
            - self.firsts[:, [j]]
            - self.firsts[:, j + 1 :]
            for j in range(ab.shape[1])
        ]
        of_means, of_a_run = self._variances(len(a))
        shares = np.array(points, float).ravel() * (of_means / of_a_run)
        return _interval("S2", shares, np.hstack(resampled))

    def conditional(self, y: np.ndarray, noise: np.ndarray | None) -> Estimates:
        """Total indices from the outputs [base sample, parameter] of a `RedrawnDesign`."""
        y = (y - self.centre) / self.scale
        in_squares = np.zeros_like(y)
        if noise is not None:
            in_squares = (self._noise_of_a + noise / self.scale**2) / 2
        resampled = self._resampled(0.5 * (self.a - y) ** 2 - in_squares)
        return _interval("ST", self._each("total", y, in_squares), resampled)

    def convergence(self) -> Estimates:
        """The indices from the first half, quarter and so on of the base samples."""
        halved = [len(self.a) >> k for k in range(_HALVINGS, 0, -1)]
        sizes = [n for n in halved if n >= _FEWEST] + [len(self.a)]
        return {
            "samples": np.repeat(sizes, self.ab.shape[1]),
            "S1": np.concatenate([self._each("first", self.ab[:n]) for n in sizes]),
            "ST": np.concatenate(
                [self._each("total", self.ab[:n], self._in_squares) for n in sizes]
            ),
        }


def _interval(name: str, point: np.ndarray, resampled: np.ndarray) -> Estimates:
    half = Z * np.nanstd(resampled, axis=0, ddof=1)
    return {name: point, f"{name}_low": point - half, f"{name}_high": point + half}

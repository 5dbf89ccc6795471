"""Sobol indices by SALib's estimators (Saltelli et al. 2010; Jansen 1999), with intervals."""

import itertools
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from ensemble.errors import notify
from ensemble.model.layout.document import Strict
from ensemble.sensitivity.method import (
    CHANCE,
    CONDITION,
    CONSTANT,
    Estimates,
    Measure,
    Method,
    Response,
    Rows,
    Table,
    Z,
    blank,
)
from ensemble.sensitivity.parameter_space import Space
from ensemble.sensitivity.sampling import CONSTRAINT_STREAM, Design, blocks, doubled_points

RESAMPLES = 100
_BLOCK = 2**14  # base samples that are resampled at a time
_FOR_A_TAIL = 2**12  # base samples
_ROUNDING = 1e-12  # of the variance: a smaller part of it counts as none
_MOST_REDRAWS = 5_000  # of one tied parameter
_TIED_STREAM = 2  # of the seed's random numbers: those that redraw a tied parameter
_HALVINGS = 6  # of the base samples, in the table of convergence
_FEWEST = 16  # base samples that a halving must leave
_RARE = "the output hardly ever changes; use more samples"


class SobolKeys(Strict):
    """Whether to estimate the indices of pairs too."""

    second_order: bool = False


class Sobol(Method):
    """Each group's share of the variance: alone, with all its interactions, and in pairs."""

    own_keys = SobolKeys
    keys: SobolKeys
    name = sampler = "sobol"
    shares_variance = True
    takes_runs = True
    tables = (
        Table(
            name="sobol",
            columns="parameter S1 S1_low S1_high ST ST_low ST_high",
            title="Sobol indices, with 95 % intervals",
            order="ST",
            measure=Measure(
                column="ST", title="Sobol indices", axis="total index", name="total index"
            ),
            sentence="Sobol indices use the estimators of Saltelli et al. (2010), with 95 % "
            f"intervals from {RESAMPLES} bootstrap resamples.",
            reference="Saltelli et al. (2010). Computer Physics Communications 181, 259–270.",
        ),
        Table(name="sobol_pairs", title="Second-order Sobol indices", order="S2"),
        Table(
            name="sobol_tied",
            title="Total indices of tied parameters, each given the others",
            sentence="Tied parameters form one group; their own total indices follow "
            "Kucherenko et al. (2012).",
            reference="Kucherenko, Tarantola and Annoni (2012). "
            "Computer Physics Communications 183, 937–946.",
        ),
        Table(name="convergence"),
    )

    def check(self) -> None:
        """Refuse a grid, and tell of a sample size that does not suit a Sobol sequence."""
        self.refuse_grid()
        n = self.sampling.samples
        is_power_of_two = (n & (n - 1)) == 0
        if self.sampling.sampler == "sobol" and not is_power_of_two:
            notify(f"Sobol points do best at a power of 2, such as {2 ** n.bit_length()}.")

    def designs(self) -> dict[str, Design]:
        """Saltelli's design, and further rows for parameters that constraints tie."""
        given = self.sampling
        main = Saltelli(
            self.space,
            sampler=given.sampler,
            first=given.samples,
            seed=given.seed,
            second=self.keys.second_order,
            doublings=given.doublings,
        )
        return {"draws": main, "tied": RedrawnDesign(main)}

    def extra_rows(self) -> int:
        """The rows of the pairs."""
        return len(self.space.names) ** 2 if self.keys.second_order else 0

    @property
    def _base(self) -> int:
        return self.sampling.samples << self.sampling.doublings

    @cached_property
    def _bootstrap(self) -> "Bootstrap":
        return Bootstrap(self._base, self.sampling.seed + 1)

    def estimate(self, response: Response) -> Iterator[Rows]:
        """A row for each group, then those of convergence, pairs and tied parameters."""
        groups = list(self.space.groups)
        base = self._base
        y, note = response.complete("draws")
        if y is not None:
            y = y.reshape(base, -1)
            if response.is_constant(y[:, [0, -1]]):
                y, note = None, _RARE
        if y is None:
            empty = blank("S1 S1_low S1_high ST ST_low ST_high rank_low rank_high", len(groups))
            yield Rows(table="sobol", columns={"parameter": groups, **empty}, note=note)
            return
        noise = _noise(response, "draws", base)
        parts = Decomposition(y, len(groups), self._bootstrap, noise=noise, runs=response.runs)
        names, indices = groups, parts.indices()
        if response.runs:
            names, of_chance = [*groups, CHANCE], parts.chance()
            indices = {key: np.r_[x, of_chance.get(key, np.nan)] for key, x in indices.items()}
        yield Rows(table="sobol", columns={"parameter": names, **indices}, note=note)
        if response.column.time is None:
            steps = parts.convergence()
            repeated = np.resize(groups, len(steps["ST"]))
            yield Rows(table="convergence", columns={"parameter": repeated, **steps})
        if self.keys.second_order and len(groups) > 1:
            first, second = zip(*itertools.combinations(groups, 2), strict=True)
            pairs = {"parameter": first, "partner": second}
            yield Rows(table="sobol_pairs", columns={**pairs, **parts.pairs()})
        tied = response.designs["tied"]
        if isinstance(tied, RedrawnDesign) and tied.count:
            names = [self.space.names[i] for _, i in tied.members]
            redrawn, why = response.complete("tied")
            totals = {}
            if redrawn is not None:
                totals = parts.conditional(
                    redrawn.reshape(base, -1), _noise(response, "tied", base)
                )
            yield Rows(table="sobol_tied", columns={"parameter": names, **totals}, note=why)


def _noise(response: Response, design: str, base: int) -> np.ndarray | None:
    """The variance that chance gives each mean of runs, as [base sample, row within it]."""
    error = response.solutions[design].error
    return None if error is None else error.reshape(base, -1) ** 2


def half_widths(tables: Mapping[str, pd.DataFrame]) -> pd.Series:
    """For each output, the greatest half-width of a total index's interval; NaN if it has none."""
    parts = [tables[name] for name in ("sobol", "sobol_tied") if "ST" in tables.get(name, ())]
    rows = pd.concat(parts) if parts else pd.DataFrame({"output": [], "ST_low": [], "ST_high": []})
    return ((rows["ST_high"] - rows["ST_low"]) / 2).groupby(rows["output"], sort=False).max()


def too_few(tables: Mapping[str, pd.DataFrame], samples: int, precision: float) -> bool:
    """Whether the intervals cannot yet be believed: resamples know nothing of what was not drawn.

    What no draw of n shows may still hold a share of 3 / n, and a heavy tail far more.
    """
    rows = tables["sobol"]
    unseen = rows["note"].eq(CONSTANT) & rows["output"].str.contains(CONDITION)
    rare = (unseen | rows["note"].str.contains(f"heavy tail|{_RARE}")).any()
    return bool(samples < 3 / precision or (rare and samples < _FOR_A_TAIL))


class Saltelli(Design):
    """SALib's design (Saltelli 2002), row for row, but made a stretch at a time.

    For each base sample: A, A with each group from B, for second order B with each from A, and B.
    """

    def __init__(
        self, space: Space, sampler: str, first: int, seed: int, second: bool, doublings: int = 0
    ) -> None:
        self.space = space
        self.sampler = sampler
        self.seed = seed
        self.first = first
        self.doublings = doublings
        self.base = first << doublings
        members = np.array([np.isin(range(len(space.names)), g) for g in space.groups.values()])
        none = np.zeros_like(members[:1])
        if second:
            self.from_b = np.concatenate([none, members, ~members, ~none])
        else:
            self.from_b = np.concatenate([none, members, ~none])
        self.stride = len(self.from_b)
        self.count = self.base * self.stride

    @cached_property
    def points(self) -> np.ndarray:
        """A and B side by side, as [base sample, 2 * parameter]."""
        width = 2 * len(self.space.names)
        unit = doubled_points(self.sampler, self.first, self.doublings, width, self.seed)
        rng = np.random.default_rng([self.seed, CONSTRAINT_STREAM])
        for block in blocks(self.first, self.doublings):
            for half in np.hsplit(unit[block], 2):
                self.space.constrained(half, rng)
        return unit

    def unit(self, rows: np.ndarray) -> np.ndarray:
        """These rows in the unit cube, as [row, parameter]."""
        a, b = np.hsplit(self.points[rows // self.stride], 2)
        return np.where(self.from_b[rows % self.stride], b, a)


class RedrawnDesign(Design):
    """Each base sample again, with one tied parameter redrawn as far as the others allow.

    It gives total indices under dependence (Kucherenko, Tarantola and Annoni 2012).
    """

    def __init__(self, parent: Saltelli) -> None:
        self.parent = parent
        self.space = parent.space
        ties = [tie for tie in self.space.ties if len(tie.members) > 1]
        self.members = [(tie, i) for tie in ties for i in tie.members]
        self.count = parent.base * len(self.members)

    @cached_property
    def points(self) -> np.ndarray:
        """For each base sample, a point for each tied parameter."""
        rng = np.random.default_rng([self.parent.seed, _TIED_STREAM])
        a = np.hsplit(self.parent.points, 2)[0]
        result = np.repeat(a[:, None], len(self.members), axis=1)
        added = blocks(self.parent.first, self.parent.doublings)
        for block, (k, (tie, i)) in itertools.product(added, enumerate(self.members)):
            pending = np.arange(block.start, block.stop)
            # A row that is still pending at the end has no room to move, and keeps its value.
            for _ in range(_MOST_REDRAWS):
                trial = a[pending]
                trial[:, i] = rng.random(len(trial))
                met = self.space.allows(tie, trial[:, list(tie.members)])
                result[pending[met], k] = trial[met]
                pending = pending[~met]
                if not len(pending):
                    break
        return result.reshape(self.count, -1)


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

"""The estimated parameters as a point in the unit cube, where every search and walker moves."""

from collections.abc import Mapping

import numpy as np

from ensemble.arrays import Columns
from ensemble.model.layout.parameters import Distribution
from ensemble.sensitivity import distributions

_SLICES = 4096  # of each coordinate, over whose middles a prior's total, mean and sd are taken


class Box:
    """Each parameter between two ends. It is spaced by its logarithm if they lie above 0.

    Products of rates are what data tend to fix, and in logarithms those are straight ridges.
    A range that holds 0 is spaced evenly. If it has a finite knee, it is spaced evenly up to that
    and by logarithms beyond.
    """

    def __init__(
        self, ends: Mapping[str, tuple[float, float]], knees: np.ndarray | None = None
    ) -> None:
        self.names = list(ends)
        self.low, self.high = np.array(list(ends.values()), float).T
        self.logged = self.low > 0
        self.knees = np.full(len(ends), np.inf) if knees is None else knees
        self._bent = np.isfinite(self.knees)
        self._unit = np.where(self._bent, self.knees, 1)
        self._start = self._spaced(self.low)
        self.width = self._spaced(self.high) - self._start

    def _spaced(self, values: np.ndarray) -> np.ndarray:
        others = np.where(self._bent, np.arcsinh(values / self._unit), values)
        return np.where(self.logged, np.log(np.maximum(values, 1e-300)), others)

    def values(self, x: np.ndarray) -> np.ndarray:
        """The parameters at points [..., parameter]."""
        spaced = self._start + np.clip(x, 0, 1) * self.width
        values = np.where(self.logged, np.exp(np.where(self.logged, spaced, 0)), spaced)
        values = np.where(self._bent, self._unit * np.sinh(np.where(self._bent, spaced, 0)), values)
        return np.where(x <= 0, self.low, np.where(x >= 1, self.high, values))

    def columns(self, x: np.ndarray) -> Columns:
        """The same by name, at points [draw, parameter]."""
        return dict(zip(self.names, self.values(x).T, strict=True))

    def place(self, values: np.ndarray) -> np.ndarray:
        """The point of these values, or the nearest within the cube."""
        return np.clip((self._spaced(values) - self._start) / self.width, 0, 1)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """The derivative of each parameter to its coordinate."""
        values = self.values(x)
        others = np.where(self._bent, np.hypot(values, self._unit), 1)
        return np.where(self.logged, values, others) * self.width


class Priors(Box):
    """Independent priors. One that has no ends is cut seven standard deviations out."""

    def __init__(
        self, marginals: Mapping[str, Distribution], knees: np.ndarray | None = None
    ) -> None:
        self.marginals = list(marginals.values())
        ends = {k: distributions.quantile(x, np.array([0.0, 1.0])) for k, x in marginals.items()}
        super().__init__({name: (low, high) for name, (low, high) in ends.items()}, knees)
        middles = (np.arange(_SLICES)[:, None] + np.full(len(ends), 0.5)) / _SLICES
        each = self._each(middles)
        self._total = (np.log(np.exp(each - each.max(0)).mean(0)) + each.max(0)).sum()
        spread = self.drawn(middles)
        self.mean = spread.mean(0)
        self.sd = spread.std(0)

    def with_knees(self, knees: np.ndarray) -> "Priors":
        """The same priors, spaced in another way."""
        return Priors(dict(zip(self.names, self.marginals, strict=True)), knees)

    def drawn(self, shares: np.ndarray) -> np.ndarray:
        """The points below which these shares [draw, parameter] of each prior lie."""
        pairs = zip(self.marginals, shares.T, strict=True)
        return self.place(np.array([distributions.quantile(*pair) for pair in pairs]).T)

    def _each(self, x: np.ndarray) -> np.ndarray:
        pairs = zip(self.marginals, self.values(x).T, strict=True)
        densities = np.array([distributions.log_density(*pair) for pair in pairs]).T
        return densities + np.log(self.slopes(x))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """The log of the prior's density over the cube, at points [draw, parameter]."""
        inside = ((x >= 0) & (x <= 1)).all(1)
        return np.where(inside, self._each(np.clip(x, 0, 1)).sum(1) - self._total, -np.inf)

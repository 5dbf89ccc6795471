"""The extended Fourier amplitude sensitivity test (Saltelli, Tarantola and Chan 1999)."""

from collections.abc import Iterator
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field, StrictInt

from ensemble.errors import InputError
from ensemble.model.layout.document import Strict
from ensemble.sensitivity.method import (
    Estimates,
    Measure,
    Method,
    Response,
    Rows,
    Table,
    blank,
    joined,
)
from ensemble.sensitivity.parameter_space import Space
from ensemble.sensitivity.sampling import Design

HARMONICS = 4
REPLICATES = 16
ONE_CURVE = "one curve for each parameter gives no interval, and may be far off; use replicates"
_SUMMED = (
    "an array's indices are sums over its elements, so S1 lacks their interactions with each other "
    "and ST counts those more than once"
)


class EfastKeys(Strict):
    """The number of curves for each parameter."""

    replicates: Annotated[StrictInt, Field(ge=1, le=10_000)] | None = None


class Efast(Method):
    """First-order and total indices, from the spectrum of the output along search curves."""

    own_keys = EfastKeys
    keys: EfastKeys
    name = "efast"
    shares_variance = True
    tables = (
        Table(
            name="efast",
            title="eFAST indices",
            order="ST",
            measure=Measure(column="ST", title="eFAST indices", axis="total index", name="eFAST"),
            sentence="eFAST uses four harmonics, with intervals by the jackknife over any "
            "replicate curves (Saltelli et al. 1999).",
            reference="Saltelli, Tarantola and Chan (1999). Technometrics 41, 39–56.",
        ),
    )

    @property
    def _replicates(self) -> int:
        return self.keys.replicates or REPLICATES

    def defaults(self) -> dict[str, object]:
        """The number of replicates."""
        return {"replicates": self._replicates}

    def check(self) -> None:
        """Refuse constraints and groups."""
        self.require_independence()
        if self.space.has_groups:
            raise InputError("efast cannot treat parameters as groups. Use sobol or morris.")

    def designs(self) -> dict[str, Design]:
        """The search curves."""
        given = self.sampling
        curves = Curves(
            self.space, length=given.samples, replicates=self._replicates, seed=given.seed
        )
        return {"efast": curves}

    def estimate(self, response: Response) -> Iterator[Rows]:
        """A row for each parameter: S1 and ST, with 95 % intervals."""
        names = list(self.space.factors)
        y, note = response.complete("efast")
        estimates = blank("S1 S1_low S1_high ST ST_low ST_high", len(names))
        if y is not None:
            estimates = indices(y.reshape(self._replicates, len(self.space.names), -1), self.space)
            if self._replicates == 1:
                note = joined(note, ONE_CURVE)
            if len(names) < len(self.space.names):
                note = joined(note, _SUMMED)
        yield Rows(table="efast", columns={"parameter": names, **estimates}, note=note)


class Curves(Design):
    """eFAST's search curves: for each replicate, one for each parameter (Saltelli et al. 1999).

    SALib's sampler gives all parameters of a curve one phase, which ties them to each other. Here
    each has its own, and the low frequencies are dealt out anew for each curve.
    """

    def __init__(self, space: Space, length: int, replicates: int, seed: int) -> None:
        # Any shorter, and the other parameters would share frequencies.
        least = 4 * HARMONICS**2 * max(len(space.names) - 1, 1) + 1
        self.space = space
        self.length = max(length, least)
        self.seed = seed
        self.curves = replicates * len(space.names)
        self.count = self.length * self.curves

    @property
    def kept(self) -> float:
        """None, since each row is worked out when it is needed."""
        return 0

    @cached_property
    def waves(self) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies and phases, as [curve, parameter]."""
        width = len(self.space.names)
        rng = np.random.default_rng(self.seed)
        high = (self.length - 1) // (2 * HARMONICS)
        low = np.floor(np.linspace(1, high // (2 * HARMONICS), width - 1))
        each = [np.insert(rng.permutation(low), k % width, high) for k in range(self.curves)]
        return np.array(each), rng.uniform(0, 2 * np.pi, (self.curves, width))

    def unit(self, rows: np.ndarray) -> np.ndarray:
        """These rows in the unit cube, as [row, parameter]."""
        curve, step = np.divmod(rows, self.length)
        frequency, phase = (x[curve] for x in self.waves)
        angle = 2 * np.pi / self.length * step[:, None] * frequency + phase
        return 0.5 + np.arcsin(np.sin(angle)) / np.pi


def indices(y: np.ndarray, space: Space) -> Estimates:
    """The table's columns, from outputs as [replicate, parameter, point].

    The replicates' variances are pooled, and the 95 % intervals are by the jackknife over them.
    """
    from SALib.analyze.fast import compute_orders
    from scipy.special import stdtrit

    count, _, length = y.shape
    omega = (length - 1) // (2 * HARMONICS)

    def orders(curve: np.ndarray) -> tuple[float, float]:
        return compute_orders(curve, length, HARMONICS, omega) if np.ptp(curve) else (0, 0)

    variance = y.var(2)
    parts = np.moveaxis(np.apply_along_axis(lambda c: np.array(orders(c), float), 2, y), 2, 0)
    estimates: Estimates = {}
    for name, part in zip(("S1", "ST"), parts * variance, strict=True):
        with np.errstate(all="ignore"):
            index = space.summed(part.sum(0) / variance.sum(0))
            others = space.summed((part.sum(0) - part) / (variance.sum(0) - variance))
            half = stdtrit(count - 1, 0.975) * np.sqrt((count - 1) * others.var(0))
        estimates |= {name: index, f"{name}_low": index - half, f"{name}_high": index + half}
    return estimates

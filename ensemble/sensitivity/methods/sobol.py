"""Sobol indices as a method of a study: its tables, and how precise they are."""

import itertools
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from ensemble.errors import notify
from ensemble.model.layout.document import Strict
from ensemble.sensitivity.decomposition import RESAMPLES, Bootstrap, Decomposition
from ensemble.sensitivity.method import (
    CHANCE,
    CONDITION,
    CONSTANT,
    Measure,
    Method,
    Response,
    Rows,
    Table,
    blank,
)
from ensemble.sensitivity.saltelli import RedrawnDesign, Saltelli
from ensemble.sensitivity.sampling import Design

_FOR_A_TAIL = 2**12  # base samples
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
    def _bootstrap(self) -> Bootstrap:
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

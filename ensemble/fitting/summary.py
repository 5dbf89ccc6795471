"""A finished fit as tables, with every reason to take care."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ensemble.fitting import identifiability, residuals
from ensemble.fitting.fit import Best
from ensemble.fitting.likelihood import Expected, Likelihood
from ensemble.fitting.priors import Priors
from ensemble.fitting.sampler import GOOD_RHAT, Chain, Diagnostics
from ensemble.sensitivity import distributions
from ensemble.sensitivity.method import joined
from ensemble.sensitivity.summary_statistics import QUANTILES

_PREDICTED = 2**22  # simulated observations, at most
_FEWEST_PREDICTED = 200  # draws, however many observations there are
_REPEATED = _PREDICTED // 16  # simulated observations, up to which draws are observed again
_MOST_REPEATS = 64
_BINS = 40
_TAIL = 1e-3  # of a prior without ends: the share at each side that its bins leave out
_PRIOR_POINTS = 4097  # between which a prior's shares are interpolated
_NAMED = 20  # held parameters that a notice lists
# Each use of the seed has its own stream of random numbers.
_DRAWS_STREAM = 8
_RESIDUALS_STREAM = 9
HOPELESS = (
    "The fit has not converged on the data, so do not use it: even at its best, the model is "
    "further from them than a level line. Check the ranges, the units, the start and what is "
    "observed."
)


@dataclass(frozen=True, repr=False)
class Fit:
    """A model fitted to data. docs/fitting.md describes each table's columns."""

    table: pd.DataFrame  # a row for each estimated parameter
    draws: pd.DataFrame  # from the posterior
    predictive: pd.DataFrame  # each observation, beside what the fitted model expects
    marginals: pd.DataFrame  # each prior and posterior, as a histogram
    log_likelihood: float  # at the best fit
    converged: bool  # whether it follows the data, and any effective size and R-hat are good
    steps: int  # of each walker
    cautions: list[str]
    held: list[str]  # the parameters with a range that stay fixed, as the data depend on them

    def __repr__(self) -> str:
        return "\n".join([self.table.to_string(index=False), *self.notices])

    @property
    def notices(self) -> list[str]:
        """The cautions, and a word on any parameters that are held."""
        if not self.held:
            return list(self.cautions)
        names = self.held[:_NAMED]
        if len(self.held) > _NAMED:
            names.append(f"{len(self.held) - _NAMED:,} more")
        notice = (
            f"The data depend on {identifiability.listed(names)}, kept at the baseline and "
            "taken as known. To allow for a range, list its parameter under `estimate`."
        )
        return [*self.cautions, notice]

    @property
    def best(self) -> dict[str, float]:
        """The values that maximise the likelihood."""
        return dict(zip(self.table["parameter"], self.table["best"], strict=True))


def at_best(likelihood: Likelihood, best: Best, seed: int) -> Fit:
    """The best fit alone. It has no draws, and its tables have no columns of the posterior."""
    priors = likelihood.priors
    top = best.optima[0]
    expected = list(likelihood.expected(likelihood.solved(top.x[None])))
    rng = np.random.default_rng([seed, _RESIDUALS_STREAM])
    predictive, misfits = _residuals(expected, estimated=len(top.x), rng=rng)
    hopeless = residuals.is_hopeless(expected)
    combined = _is_combined(priors, best)
    flat = best.open.all(1)
    silent = [priors.names[k] for k in np.flatnonzero(flat & ~combined)]
    cautions = [HOPELESS] if hopeless else []
    cautions += [
        *_of_silence(silent),
        *identifiability.of_edges(likelihood, top, flat | combined),
        *identifiability.of_rivals(priors, best.optima),
        *misfits,
    ]
    limits = priors.values(best.limits.T)
    table = {
        "parameter": priors.names,
        "best": priors.values(top.x),
        "best_low": limits[0],
        "best_high": limits[1],
        "note": list(_notes(best, combined)),
    }
    return Fit(
        table=pd.DataFrame(table),
        draws=pd.DataFrame(columns=priors.names),
        predictive=predictive,
        marginals=pd.DataFrame(),
        log_likelihood=float(top.value),
        converged=not hopeless,
        steps=0,
        cautions=cautions,
        held=[],
    )


def summarise(
    likelihood: Likelihood,
    best: Best,
    chain: Chain,
    diagnostics: Diagnostics,
    ess: int,
    samples: int,
    seed: int,
) -> Fit:
    """The fit, with `samples` draws of the posterior. `ess` is the effective size that is good."""
    priors = likelihood.priors
    rng = np.random.default_rng([seed, _DRAWS_STREAM])
    alone = at_best(likelihood, best, seed)
    x = chain.kept.reshape(-1, len(priors.names))
    drawn = x[rng.choice(len(x), samples, replace=samples > len(x))]
    values = priors.values(x)
    cautions = [
        *_of_sampling(priors, chain, diagnostics, ess),
        *(
            identifiability.of_combination([priors.names[k] for k in group], values[:, group])
            for group in _combinations(priors, best)
        ),
        *alone.cautions,
    ]
    low, high = np.quantile(values, [0.025, 0.975], axis=0)
    sound = (diagnostics.ess >= ess) & (diagnostics.rhat <= GOOD_RHAT) & alone.converged
    notes = zip(sound, alone.table["note"], strict=True)
    table = alone.table.drop(columns="note").assign(
        mean=values.mean(0),
        sd=values.std(0, ddof=1),
        low=low,
        high=high,
        ess=diagnostics.ess,
        rhat=diagnostics.rhat,
        note=[note if good else joined("not converged", note) for good, note in notes],
    )
    bands = _bands(likelihood, drawn, rng)
    return replace(
        alone,
        table=table,
        draws=pd.DataFrame(priors.columns(drawn)),
        predictive=alone.predictive.drop(columns="residual")
        .join(bands)
        .assign(residual=alone.predictive["residual"]),
        marginals=pd.concat(_marginals(priors, values), ignore_index=True),
        converged=bool(sound.all()),
        steps=chain.steps,
        cautions=cautions,
    )


def _combinations(priors: Priors, best: Best) -> list[np.ndarray]:
    top = best.optima[0]
    pressed = identifiability.pressed(priors, top)
    groups = identifiability.combinations(priors, top)
    return [group for group in groups if not pressed[group].all()]


def _is_combined(priors: Priors, best: Best) -> np.ndarray:
    members = [k for group in _combinations(priors, best) for k in group]
    return np.isin(range(len(priors.names)), members)


def _notes(best: Best, combined: np.ndarray) -> Iterator[str]:
    for k, (lower, upper) in enumerate(best.open.tolist()):
        notes = []
        if combined[k]:
            notes.append("known only in combination")
        if lower and upper:
            notes.append("the range sets best_low and best_high")
        elif lower:
            notes.append("the range sets best_low")
        elif upper:
            notes.append("the range sets best_high")
        if np.isnan(best.limits[k]).any():
            notes.append("a limit could not be found")
        yield joined(*notes)


def _of_sampling(priors: Priors, chain: Chain, diagnostics: Diagnostics, ess: int) -> Iterator[str]:
    if not diagnostics.good(ess):
        worst = int(np.nan_to_num(diagnostics.rhat, nan=np.inf).argmax())
        yield (
            f"The posterior has not converged in {chain.steps:,} steps, so do not rely on it. "
            f"R-hat of {priors.names[worst]} is {diagnostics.rhat[worst]:.3f} and should be at "
            f"most {GOOD_RHAT}; the least effective size is {diagnostics.ess.min():,.0f} and "
            f"should be at least {ess:,}. Raise `max_steps`, or estimate fewer parameters."
        )


def _of_silence(names: list[str]) -> Iterator[str]:
    if names:
        yield (
            f"The data say little about {identifiability.listed(names)}: values across the whole "
            "range fit nearly as well as the best."
        )


def _residuals(
    expected: list[Expected], estimated: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, list[str]]:
    """The observations beside the best fit, and the cautions on their residuals."""
    count = sum(len(top.series.times) for top in expected)
    parts = []
    cautions: list[str] = []
    for top in expected:
        series = top.series
        z = residuals.quantile_residuals(top, rng)
        cautions += residuals.cautions(top, z, estimated * len(z) / count)
        best = top.value[0]
        if series.noise.setting == "of":  # a share is drawn as the count that it stands for
            best = best * top.setting[0]
        columns = {"series": series.name, "time": series.times, "observed": series.values}
        parts.append(pd.DataFrame(columns | {"best": best, "residual": z}))
    return pd.concat(parts, ignore_index=True), cautions


def _bands(likelihood: Likelihood, drawn: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """The quantiles of what would be observed again, with a row for each observation."""
    count = sum(len(series.times) for series in likelihood.observed)
    # Few draws are each observed several times, so that the band is smooth.
    drawn = drawn[: max(_PREDICTED // count, _FEWEST_PREDICTED)]
    repeats = int(np.clip(_REPEATED // (count * len(drawn)), 1, _MOST_REPEATS))
    levels = []
    for series, value, setting, _ in likelihood.expected(likelihood.solved(drawn)):
        with np.errstate(all="ignore"):
            value, setting = (np.tile(x, (repeats, 1)) for x in np.broadcast_arrays(value, setting))
            new = series.noise.drawn(value, setting, rng)
        levels.append(np.quantile(new, list(QUANTILES.values()), axis=0).T)
    return pd.DataFrame(np.vstack(levels), columns=list(QUANTILES))


def _marginals(priors: Priors, values: np.ndarray) -> Iterator[pd.DataFrame]:
    """The share of the prior and of the posterior in each bin. Bins are finer where that lies."""
    for name, marginal, x in zip(priors.names, priors.marginals, values.T, strict=True):
        spacing = np.geomspace if distributions.is_logarithmic(marginal) else np.linspace
        tail = 0 if distributions.is_bounded(marginal) else _TAIL
        shares = np.linspace(0, 1, _PRIOR_POINTS)
        grid = distributions.quantile(marginal, shares)
        low, high = np.quantile(x, [0.001, 0.999])
        ends = distributions.quantile(marginal, np.array([tail, 1 - tail]))
        coarse = spacing(min(ends[0], low), max(ends[1], high), _BINS + 1)
        coarse = coarse[(coarse < low) | (coarse > high)]
        edges = np.unique(np.r_[coarse, spacing(low, high, _BINS + 1)])
        yield pd.DataFrame(
            {
                "parameter": name,
                "low": edges[:-1],
                "high": edges[1:],
                "prior": np.diff(np.interp(edges, grid, shares)),
                "posterior": np.histogram(x, edges)[0] / len(x),
                "spacing": "log" if spacing is np.geomspace else "linear",
            }
        )

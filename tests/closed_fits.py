"""Fits of models that have a closed form, and so need no solver."""

from dataclasses import replace

import numpy as np

from ensemble.fitting import fit, optimiser, scales, summary
from ensemble.fitting.likelihood import Likelihood, Observed
from ensemble.fitting.noise import NOISES
from ensemble.fitting.priors import Priors
from ensemble.model.layout.observations import FitKeys
from ensemble.model.layout.parameters import Distribution
from ensemble.model.outputs.solution import Solution


def uniform(low, high):
    return Distribution("uniform", {"low": low, "high": high})


def likelihood(curve, priors, y, noise="normal", setting=1.0, margins=None):
    """`curve` takes the parameters as [draw, 1]. A `setting` that is text names one of them."""
    count, named = len(y), isinstance(setting, str)

    def values(columns):
        p = {name: x[:, None] for name, x in columns.items()}
        own = curve(**{name: x for name, x in p.items() if name != setting})
        return np.hstack([own, p[setting] + 0 * own] if named else [own])

    def solve(columns, _, wrt):
        value = values(columns)
        steps = [values(columns | {name: columns[name] + 1e-30j}).imag * 1e30 for name in wrt]
        return Solution(value, np.zeros(value.shape, int), np.stack(steps, 2) if wrt else None)

    series = Observed(
        name="y",
        noise=NOISES[noise],
        times=np.arange(count, dtype=float),
        values=np.asarray(y, float),
        places=np.arange(count),
        setting=np.full(count, 1.0 if named else setting),
        setting_places=count + np.arange(count) if named else None,
    )
    return Likelihood(priors=Priors(priors), observed=[series], solve=solve, margins=margins)


def stages(own, state=None, seed=0, **keys):
    observe = {"y": {"model": "y", "noise": "poisson"}}
    keys = FitKeys(data="", estimate=own.priors.names, observe=observe, **keys)

    def starts():
        return optimiser.starts(own, own.priors.mean, keys.starts, seed)

    return keys, fit.stages(own, own, starts, keys, seed, state or {}, lambda text: None)


def rescaled(own, seed=0):
    """The likelihood as a fit spaces it, and the starts."""
    priors, starts = scales.starts(own, own.priors.values(own.priors.mean), 32, seed)
    return replace(own, priors=priors), starts


def best_alone(own, seed=0):
    own, starts = rescaled(own, seed)
    return summary.at_best(own, fit.best_fit(own, own, starts, lambda text: None), seed)


def fitted(own, seed=0, **keys):
    own = rescaled(own, seed)[0]
    keys, each = stages(own, seed=seed, **keys)
    *_, last = each
    return summary.summarise(own, *last, keys.ess, 2048, seed)

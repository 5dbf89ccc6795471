"""The scale of a parameter whose range holds 0, which the range itself does not give."""

from dataclasses import replace

import numpy as np

from ensemble.fitting import optimiser
from ensemble.fitting.likelihood import Likelihood
from ensemble.fitting.priors import Priors

_DEPTH = 1e-20  # of a range: down to this, a first search weighs each order of magnitude alike
_ORDINARY = 1e-3  # of a range: for an answer above this, even spacing is fine enough
_KEPT = 4  # optima of the first search, which join the starts
_ROUGH_GAIN = 1e-2  # of log-likelihood, to which the first search climbs


def starts(
    likelihood: Likelihood, baseline: np.ndarray, count: int, seed: int
) -> tuple[Priors, np.ndarray]:
    """The priors, spaced so that the best fit is well resolved; and points to search from.

    `baseline` holds the parameters' own values.
    """
    priors = likelihood.priors
    rough_values = np.zeros((0, len(baseline)))
    holds_zero = (priors.low <= 0) & (priors.high >= 0)
    extent = np.maximum(np.abs(priors.low), np.abs(priors.high))
    if holds_zero.any():
        deep = priors.with_knees(np.where(holds_zero, _DEPTH * extent, np.inf))
        rough = replace(likelihood, priors=deep)
        x = optimiser.starts(rough, deep.place(baseline), count, seed)
        optima = optimiser.optima(rough, x, gain=_ROUGH_GAIN)[:_KEPT] if len(x) else []
        if optima:
            rough_values = np.array([deep.values(point.x) for point in optima])
            with np.errstate(all="ignore"):
                spread = deep.slopes(optima[0].x) / np.sqrt(np.diag(optima[0].information))
            # An answer that the data cannot tell from 0 has the scale of its error.
            scale = np.maximum(np.fmax(np.abs(rough_values[0]), spread), _DEPTH * extent)
            tiny = holds_zero & (scale < _ORDINARY * extent)
            priors = priors.with_knees(np.where(tiny, scale, np.inf))
    x = optimiser.starts(replace(likelihood, priors=priors), priors.place(baseline), count, seed)
    return priors, np.vstack([x, priors.place(rough_values)])

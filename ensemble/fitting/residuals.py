"""Whether the data scatter about the best fit as their noise model says."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import special

from ensemble.fitting.likelihood import Expected

_LEVEL = 0.002  # each test's chance of a false alarm
# A level line must win by this much log-likelihood, and by this share of its own misfit. Large
# counts that scatter too widely about a level line would otherwise condemn a sound model.
_CLEARLY = 10.0
_MARGIN = 0.1
_FEWEST = 6  # observations, for a test of their order
_EDGE = 1e-15  # keeps a share from 0 and 1, whose residuals would be infinite


def quantile_residuals(expected: Expected, rng: np.random.Generator) -> np.ndarray:
    """One draw's residuals, which are standard normal if the model holds (Dunn and Smyth 1996)."""
    observed = expected.series
    value, setting = expected.value[0], expected.setting[0]
    with np.errstate(all="ignore"):
        share = observed.noise.below(observed.values, value, setting)
        if observed.noise.counts:
            less = np.where(
                observed.values > 0, observed.noise.below(observed.values - 1, value, setting), 0
            )
            share = less + rng.random(len(value)) * (share - less)
    return special.ndtri(np.clip(share, _EDGE, 1 - _EDGE))


def is_hopeless(series: Iterable[Expected]) -> bool:
    """Whether one draw fits clearly worse than a level line through each series' mean would."""
    ours = level = perfect = 0.0
    for observed, value, setting, _ in series:
        y = observed.values / setting[0] if observed.noise.setting == "of" else observed.values
        with np.errstate(all="ignore"):
            each = (np.clip(x, *observed.noise.limits) for x in (value[0], y.mean() + 0 * y, y))
            of_model, of_mean, of_data = (
                observed.noise.log_density(observed.values, x, setting[0]).sum() for x in each
            )
        ours += of_model
        level += of_mean
        perfect += of_data
    return bool(level - ours > max(_CLEARLY, _MARGIN * (perfect - level)))


def cautions(expected: Expected, z: np.ndarray, estimated: float) -> Iterator[str]:
    """What the residuals `z` of one series belie. `estimated` parameters were spent on them."""
    observed = expected.series
    name = observed.name
    count = len(z)
    freedom = count - estimated
    wide = freedom >= 1 and special.chdtrc(freedom, z @ z) < _LEVEL
    if wide:
        fix = f"a larger or estimated `{observed.noise.setting}`"
        if observed.noise.counts:
            fix = "negative_binomial noise with an estimated `size`"
        yield (
            f"The residuals of {name} scatter at least {np.sqrt(z @ z / freedom):.2g} times as "
            f"widely as its noise allows, so the intervals are too narrow. Try {fix}."
        )
    elif freedom >= 1 and special.chdtr(freedom, z @ z) < _LEVEL / 2:
        yield (
            f"The residuals of {name} are only {np.sqrt(z @ z / freedom):.2g} times as wide as "
            "its noise says, so the intervals are too wide. Were the data smoothed or simulated?"
        )
    worst = int(np.abs(z).argmax())
    if not wide and 2 * count * special.ndtr(-abs(z[worst])) < _LEVEL:
        yield (
            f"The residual of {name} at time {observed.times[worst]:g} is far larger than its "
            f"noise allows: {observed.values[worst]:g} was observed. Check that value."
        )
    lag = z[1:] @ z[:-1] / max(z @ z, 1e-300)
    if count >= _FEWEST and special.ndtr(-lag * np.sqrt(count + 2)) < _LEVEL:
        yield (
            f"The residuals of {name} run above and below the model in spells (correlation "
            f"{lag:.2f} from one to the next), so the intervals are too narrow. The model misses "
            "a pattern, or the data are running totals: fit new cases instead."
        )

"""How observations scatter about the model's value. Arguments broadcast against each other."""

from typing import ClassVar

import numpy as np
from scipy import special

TINY = 1e-100  # stands in for a value of 0, so that a search can tell bad from worse
_GREATEST_MEAN = 1e18  # NumPy refuses to draw Poisson counts with a mean much above this


class Noise:
    """A distribution of the observation `y`, given the model's `value` and a `setting`."""

    setting: ClassVar[str] = ""  # its key in [fit.observe]
    counts: ClassVar[bool] = False  # whether observations are whole numbers
    limits: ClassVar[tuple[float, float]] = (TINY, np.inf)  # of the model's value

    def log_density(self, y: np.ndarray, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        """The logarithm of the probability, or of the density, with all its constants."""
        raise NotImplementedError

    def variance(self, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        """The inverse of one observation's Fisher information on the model's value."""
        raise NotImplementedError

    def excess(self, y: np.ndarray, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        """The observation less the value. Over `variance`, it is the slope of `log_density`."""
        return np.asarray(y - value)

    def setting_slope(self, y: np.ndarray, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        """The derivative of `log_density` to the setting."""
        return np.zeros(np.shape(value))

    def below(self, y: np.ndarray, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        """The chance of an observation of at most y."""
        raise NotImplementedError

    def drawn(self, value: np.ndarray, setting: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """New observations."""
        raise NotImplementedError


class _Normal(Noise):
    """The value is the mean."""

    setting = "sd"
    limits = (-np.inf, np.inf)

    def log_density(self, y: np.ndarray, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        return -0.5 * ((y - value) / setting) ** 2 - np.log(np.sqrt(2 * np.pi) * setting)

    def variance(self, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        return setting**2

    def setting_slope(self, y: np.ndarray, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        return ((y - value) ** 2 / setting**2 - 1) / setting

    def below(self, y: np.ndarray, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        return special.ndtr((y - value) / setting)

    def drawn(self, value: np.ndarray, setting: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(value, setting)


class _LogNormal(Noise):
    """The value is the median."""

    setting = "sigma"

    def log_density(self, y: np.ndarray, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        return -0.5 * (np.log(y / value) / setting) ** 2 - np.log(np.sqrt(2 * np.pi) * setting * y)

    def variance(self, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        return (value * setting) ** 2

    def excess(self, y: np.ndarray, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        return value * np.log(y / value)

    def setting_slope(self, y: np.ndarray, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        return (np.log(y / value) ** 2 / setting**2 - 1) / setting

    def below(self, y: np.ndarray, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        return special.ndtr(np.log(y / value) / setting)

    def drawn(self, value: np.ndarray, setting: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.lognormal(np.log(value), setting)


class _Poisson(Noise):
    """The value is the mean."""

    counts = True

    def log_density(self, y: np.ndarray, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        return y * np.log(value) - value - special.gammaln(y + 1)

    def variance(self, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        return value

    def below(self, y: np.ndarray, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        return special.pdtr(y, value)

    def drawn(self, value: np.ndarray, setting: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.minimum(value, _GREATEST_MEAN))


class _NegativeBinomial(Noise):
    """The value is the mean, and the variance is value + value² / size."""

    setting = "size"
    counts = True

    def log_density(self, y: np.ndarray, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        ways = special.gammaln(y + setting) - special.gammaln(setting) - special.gammaln(y + 1)
        return ways - setting * np.log1p(value / setting) - y * np.log1p(setting / value)

    def variance(self, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        return value + value**2 / setting

    def setting_slope(self, y: np.ndarray, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        ways = special.digamma(y + setting) - special.digamma(setting)
        return ways - np.log1p(value / setting) + (value - y) / (value + setting)

    def below(self, y: np.ndarray, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        return special.betainc(setting, y + 1, setting / (setting + value))

    def drawn(self, value: np.ndarray, setting: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.minimum(rng.gamma(setting, value / setting), _GREATEST_MEAN))


class _Binomial(Noise):
    """The value is the chance that each of those tested is counted."""

    setting = "of"
    counts = True
    limits = (TINY, 1 - 1e-15)

    def log_density(self, y: np.ndarray, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        ways = (
            special.gammaln(setting + 1) - special.gammaln(y + 1) - special.gammaln(setting - y + 1)
        )
        return np.where(
            y <= setting, ways + y * np.log(value) + (setting - y) * np.log1p(-value), -np.inf
        )

    def variance(self, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        return value * (1 - value) / setting

    def excess(self, y: np.ndarray, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        return y / setting - value

    def setting_slope(self, y: np.ndarray, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        return special.digamma(setting + 1) - special.digamma(setting - y + 1) + np.log1p(-value)

    def below(self, y: np.ndarray, value: np.ndarray, setting: np.ndarray) -> np.ndarray:
        return np.where(y < setting, special.betainc(setting - y, y + 1, 1 - value), 1)

    def drawn(self, value: np.ndarray, setting: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(np.round(setting).astype(np.int64), value)


NOISES: dict[str, Noise] = {
    "normal": _Normal(),
    "lognormal": _LogNormal(),
    "poisson": _Poisson(),
    "negative_binomial": _NegativeBinomial(),
    "binomial": _Binomial(),
}

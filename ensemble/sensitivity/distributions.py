"""What the methods need to know of one parameter's distribution."""

from typing import TYPE_CHECKING

import numpy as np

from ensemble.model.layout.parameters import Distribution

if TYPE_CHECKING:
    from scipy.stats._distn_infrastructure import rv_continuous_frozen

_EDGE = 1e-12  # the share that is cut from each tail of a distribution without ends
# For a Poincaré constant with no closed form:
_CELLS = 2000  # finite volumes
_TAIL = 1e-13  # the share that they leave out at each end


def is_bounded(distribution: Distribution) -> bool:
    """Whether the distribution has two ends."""
    return "low" in distribution.fields


def is_logarithmic(distribution: Distribution) -> bool:
    """Whether the parameter's spread and slopes are measured in ln p."""
    return distribution.kind in ("loguniform", "lognormal")


def quantile(distribution: Distribution, u: np.ndarray) -> np.ndarray:
    """The values below which the shares u of the distribution lie."""
    kind, f = distribution.kind, distribution.fields
    x: np.ndarray
    if not is_bounded(distribution):
        from scipy import special

        z = special.ndtri(np.clip(u, _EDGE, 1 - _EDGE))
        x = f["mean"] + f["sd"] * z if kind == "normal" else f["median"] * np.exp(f["sigma"] * z)
        return x
    if kind == "uniform":
        x = f["low"] + u * (f["high"] - f["low"])
    elif kind == "loguniform":
        x = f["low"] * (f["high"] / f["low"]) ** u
    else:
        x = _frozen(distribution).ppf(u)
    return np.clip(x, f["low"], f["high"])


def log_density(distribution: Distribution, x: np.ndarray) -> np.ndarray:
    """The logarithm of the density at values within the distribution's ends, less a constant."""
    kind, f = distribution.kind, distribution.fields
    density: np.ndarray = -np.log(x) if is_logarithmic(distribution) else np.zeros(x.shape)
    if kind == "lognormal":
        density -= 0.5 * (np.log(x / f["median"]) / f["sigma"]) ** 2
    elif kind == "triangular":
        with np.errstate(all="ignore"):
            sides = ((x - f[end]) / (f["mode"] - f[end]) for end in ("low", "high"))
            density += np.log(np.fmin(*map(np.abs, sides)))
    elif "sd" in f:
        density -= 0.5 * ((x - f["mean"]) / f["sd"]) ** 2
    return density


def deviation(distribution: Distribution) -> float:
    """The standard deviation of p, or of ln p."""
    if distribution.kind in ("uniform", "loguniform"):
        return float(_width(distribution) / np.sqrt(12))
    if distribution.kind in ("normal", "lognormal"):
        return distribution.fields.get("sigma") or distribution.fields["sd"]
    return float(_frozen(distribution).std())


def levels(distribution: Distribution, count: int) -> np.ndarray:
    """Even steps over the uniform range with this mean and deviation, of p or of ln p.

    So equal spreads get equal grids. One that would pass an end of the range is moved within it.
    """
    kind, f = distribution.kind, distribution.fields
    even = np.arange(count) / (count - 1)
    if kind in ("uniform", "loguniform"):
        return quantile(distribution, even)
    half = np.sqrt(3) * deviation(distribution)
    steps: np.ndarray = half * (2 * even - 1)
    if not is_bounded(distribution):
        return f["mean"] + steps if kind == "normal" else f["median"] * np.exp(steps)
    middle = np.clip(_frozen(distribution).mean(), f["low"] + half, f["high"] - half)
    return np.clip(middle + steps, f["low"], f["high"])


def poincare(distribution: Distribution) -> float:
    """The least C with Var g <= C E[g'^2] for every g (Roustant, Barthe and Iooss 2017)."""
    if distribution.kind in ("uniform", "loguniform"):
        return float((_width(distribution) / np.pi) ** 2)
    if distribution.kind in ("normal", "lognormal"):
        return deviation(distribution) ** 2
    from scipy import linalg

    # The inverse of the spectral gap of -(density g')' / density, by finite volumes.
    frozen = _frozen(distribution)
    edges = np.linspace(frozen.ppf(_TAIL), frozen.isf(_TAIL), _CELLS + 1)
    mass = frozen.pdf((edges[1:] + edges[:-1]) / 2)
    flux = frozen.pdf(edges[1:-1])
    diagonal = (np.r_[0, flux] + np.r_[flux, 0]) / mass
    beside = -flux / np.sqrt(mass[1:] * mass[:-1])
    gap = linalg.eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(1, 1))[0]
    return float((edges[1] - edges[0]) ** 2 / gap)


def _width(distribution: Distribution) -> float:
    low, high = distribution.fields["low"], distribution.fields["high"]
    return float(np.log(high / low)) if is_logarithmic(distribution) else high - low


def _frozen(distribution: Distribution) -> "rv_continuous_frozen":
    from scipy import stats

    f = distribution.fields
    if distribution.kind == "triangular":
        width = f["high"] - f["low"]
        return stats.triang((f["mode"] - f["low"]) / width, f["low"], width)
    ends = ((f[end] - f["mean"]) / f["sd"] for end in ("low", "high"))
    return stats.truncnorm(*ends, f["mean"], f["sd"])

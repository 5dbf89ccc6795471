"""What the data cannot tell: combinations of parameters, ends of ranges, and rival optima."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from ensemble.fitting.likelihood import Likelihood
from ensemble.fitting.optimiser import Point
from ensemble.fitting.priors import Priors
from ensemble.fitting.profile import DROP
from ensemble.sensitivity import distributions

_RIVAL = 10  # log-likelihood below the best, down to which an optimum is worth telling of
_WIDER = 5  # times, that a parameter's spread exceeds what it has with the others known
_LEAST_INFORMATION = 1e-6  # along any axis, in units of the priors
_ROUNDING = 1e-13  # of the greatest information
_LINKED = 0.3  # the correlation that puts two loose parameters in one group
_SUM_PENALTY = 1.5  # over a short stretch either form will do, and a product is the likelier
_NEARLY_ONE = 0.07  # noise leaves the weights of a plain sum or product a little off 1
_VALLEY_POINTS = 7  # on the straight way between two optima
# Differences in log-likelihood:
_TIED = 1e-3  # within which optima are as good as the best, and may show a ridge
_VALLEY = 0.5  # by which the way between two optima must dip below the lower
_JUST_AS_WELL = 0.005  # within which a second optimum is said to fit just as well
# Distances in the unit cube:
_SAME_PLACE = 1e-3
_AT_EDGE = 1e-6  # also the margin within which a constraint is at its edge
_MOVED = 0.01  # of the greatest move between two optima: a parameter that moves more is named


def _covariance(priors: Priors, point: Point) -> tuple[np.ndarray, np.ndarray]:
    """From the data alone, in units of the priors; and each variance with the others known."""
    information = np.nan_to_num(point.information) * np.outer(priors.sd, priors.sd)
    size, axes = np.linalg.eigh(information)
    floor = max(_LEAST_INFORMATION, _ROUNDING * size.max())
    return axes / np.maximum(size, floor) @ axes.T, 1 / np.maximum(np.diag(information), floor)


def combinations(priors: Priors, best: Point) -> list[np.ndarray]:
    """The groups of parameters that the data fix together, but no better than a range each."""
    covariance, alone = _covariance(priors, best)
    variance = np.diag(covariance)
    loose = variance > 1
    linked = (np.abs(covariance) > _LINKED * np.sqrt(np.outer(variance, variance))) & loose
    labels = connected_components(linked & loose[:, None])[1]
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    return [group for group in groups if len(group) > 1 and alone[group].min() < _WIDER**-2]


def of_combination(names: Sequence[str], values: np.ndarray) -> str:
    """The caution on one group, with the sum or product that its draws [draw, name] keep best."""
    logged = bool(values.min() > 0) and _is_product(values)
    x = _logarithms(values) if logged else values
    _, axes = np.linalg.eigh(np.corrcoef(x.T))
    weights = axes[:, 0] / x.std(0)
    weights = np.array([float(f"{w:.2g}") for w in weights / weights[np.abs(weights).argmax()]])
    weights = np.where(np.abs(np.abs(weights) - 1) < _NEARLY_ONE, np.sign(weights), weights)
    weights *= np.sign(weights[0])
    written = _as_factor if logged else _as_term
    terms = [written(name, weight) for name, weight in zip(names, weights, strict=True)]
    low, high = np.quantile(np.exp(x @ weights) if logged else x @ weights, [0.025, 0.975])
    return (
        f"{listed(names)} are known only as a combination, roughly {''.join(terms)[3:]} "
        f"({low:.3g} to {high:.3g}). Each alone rests on the ranges, and other values fit as well "
        "as the best. Fix one, or add data that tell them apart."
    )


def _logarithms(values: np.ndarray) -> np.ndarray:
    return np.log(np.abs(values) + 1e-300)


def _is_product(values: np.ndarray) -> bool:
    """Whether positive draws [draw, name] keep a product better than a sum."""

    def least_variance(x: np.ndarray) -> float:
        variances, _ = np.linalg.eigh(np.corrcoef(x.T))
        return float(variances[0])

    return least_variance(_logarithms(values)) < least_variance(values) * _SUM_PENALTY


def _as_factor(name: str, power: float) -> str:
    sign = " * " if power > 0 else " / "
    if abs(power) == 1:
        return sign + name
    return f"{sign}{name}^{abs(power):g}"


def _as_term(name: str, weight: float) -> str:
    sign = " + " if weight > 0 else " - "
    if abs(weight) == 1:
        return sign + name
    return f"{sign}{abs(weight):g} * {name}"


def listed(names: Sequence[str]) -> str:
    """The names, as in a sentence."""
    if len(names) == 1:
        return names[0]
    return f"{', '.join(names[:-1])} and {names[-1]}"


def distinct(likelihood: Likelihood, optima: Sequence[Point]) -> list[Point]:
    """The best of `optima`, and each good one that lies across a valley from those before it."""
    priors = likelihood.priors
    kept = list(optima[:1])
    # Two places on a ridge are one optimum, though a straight way between them leaves it.
    sharp = np.ones(len(priors.names), bool)
    for group in combinations(priors, optima[0]):
        spread = np.array([p.x[group] for p in optima if p.value > optima[0].value - _TIED])
        sharp[group] = len(np.unique(spread.round(2), axis=0)) <= 2 < len(spread)
    shares = np.linspace(0, 1, _VALLEY_POINTS + 2)[1:-1, None]

    def apart(a: Point, b: Point) -> bool:
        if not (np.abs(a.x - b.x)[sharp] > _SAME_PLACE).any():
            return False
        return bool(likelihood(a.x + shares * (b.x - a.x)).min() < b.value - _VALLEY)

    for point in optima[1:]:
        if point.value > optima[0].value - _RIVAL and all(apart(other, point) for other in kept):
            kept.append(point)
    return kept


def of_rivals(priors: Priors, optima: Sequence[Point]) -> Iterator[str]:
    """The caution on the second of these distinct optima, if there is one."""
    if len(optima) < 2:
        return
    best, rival = optima[:2]
    distance = np.abs(rival.x - best.x)
    moved = distance > _MOVED * distance.max()
    values = zip(priors.names, priors.values(rival.x), moved, strict=True)
    place = listed([f"{name} = {x:.4g}" for name, x, has_moved in values if has_moved])
    caution = f"There is a second optimum, at {place}"
    drop = best.value - rival.value
    if drop > _JUST_AS_WELL:
        caution += f", whose log-likelihood is {drop:.2g} lower."
    else:
        caution += ", which fits just as well."
    if drop < DROP:
        caution += " The data cannot choose between them, and the limits span both."
    if len(optima) > 2:
        caution += f" There are {len(optima):,} in all."
    yield caution


def pressed(priors: Priors, best: Point) -> np.ndarray:
    """Whether each best value is at an end of its range, with the likelihood rising beyond."""
    outward = np.where(best.x > 0.5, best.gradient, -best.gradient) * priors.sd
    return np.asarray((np.minimum(best.x, 1 - best.x) < _AT_EDGE) & (outward > 1))


def of_edges(likelihood: Likelihood, best: Point, flat: np.ndarray) -> Iterator[str]:
    """A caution for each best value at an end of its range, unless the likelihood is `flat`."""
    priors = likelihood.priors
    at_edge = (np.minimum(best.x, 1 - best.x) < _AT_EDGE) & (~flat | pressed(priors, best))
    for k in np.flatnonzero(at_edge):
        name, x, value = priors.names[k], best.x[k], priors.values(best.x)[k]
        if not distributions.is_bounded(priors.marginals[k]):
            yield (
                f"The data put {name} beyond {value:.4g}, the edge of its prior, which is cut 7 "
                "standard deviations out. If they conflict, the fit means little: widen the prior."
            )
        else:
            yield (
                f"The best value of {name} is at the {'upper' if x > 0.5 else 'lower'} edge of its "
                f"range, {value:.4g}. The range decides it, and not the data: widen it if you can."
            )
    if (likelihood.room(best.x[None]) < _AT_EDGE).any():
        yield "The best fit is at the edge of what the constraints allow."

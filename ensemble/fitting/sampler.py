"""The posterior, by emcee (Foreman-Mackey et al. 2013), with ArviZ's diagnostics."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import emcee
import numpy as np
from arviz_stats.base import array_stats
from scipy import optimize, special

from ensemble.fitting import moves
from ensemble.fitting.likelihood import Likelihood
from ensemble.fitting.optimiser import Point

GOOD_RHAT = 1.01
_BLOCK = 50  # saved steps at a time
_KEPT = 1000  # saved steps, at which every other one is dropped
_FIRST_DRAWS = 4096  # that annealing starts from
_STAGES = 200  # of annealing, at most
_FEWEST_ANNEALED = 512  # draws in a stage
_WALKERS_PER_PARAMETER = 8  # at least
_LEAST_LOG_RISE = -700  # near the logarithm of the smallest double
_ASSUMED_INFORMATION = 1e4  # times the prior's, about an optimum that has none of its own
# Each use of the seed has its own stream of random numbers.
_PLACING_STREAM = 4
_ANNEALING_STREAM = 5
_SAMPLING_STREAM = 6


class Chain(NamedTuple):
    """All that is needed to go on sampling."""

    x: np.ndarray  # [saved step, walker, parameter]
    log_density: np.ndarray  # [walker], at the last step
    steps: int = 0
    thin: int = 1  # steps for each that is saved

    @property
    def kept(self) -> np.ndarray:
        """The steps after the first quarter, in which the walkers forget their start."""
        return self.x[len(self.x) // 4 :]


class Diagnostics(NamedTuple):
    """Rank-normalised, with each walker as a chain (Vehtari et al. 2021). Each is [parameter]."""

    ess: np.ndarray  # the lesser of the bulk's and the tails'
    rhat: np.ndarray

    def good(self, ess: float) -> bool:
        """Whether every parameter has this effective size, and the walkers agree."""
        return bool((self.ess >= ess).all() and (self.rhat <= GOOD_RHAT).all())


def diagnose(chain: Chain) -> Diagnostics:
    """The effective size and R-hat of the steps that are kept."""
    x = chain.kept.transpose(2, 1, 0)
    with np.errstate(all="ignore"):
        tails = array_stats.ess(x, method="tail", prob=(0.05, 0.95))
        return Diagnostics(ess=np.minimum(array_stats.ess(x), tails), rhat=array_stats.rhat(x))


def log_posterior(likelihood: Likelihood, x: np.ndarray) -> np.ndarray:
    """Up to a constant. Points that the prior or a constraint rules out are not solved."""
    density = likelihood.priors.log_density(x)
    density[(likelihood.room(np.clip(x, 0, 1)) < 0).any(1)] = -np.inf
    allowed = np.isfinite(density)
    if allowed.any():
        density[allowed] += likelihood(x[allowed])
    return density


def _walk(
    density: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    now: np.ndarray,
    count: int,
    seed: Sequence[int],
    thin: int = 1,
) -> Iterator[emcee.State]:
    """`count` states of the walkers, which start at `x` with the log-densities `now`."""
    sampler = emcee.EnsembleSampler(*x.shape, density, moves=moves.chosen(*x.shape), vectorize=True)
    state = emcee.State(x, now, random_state=np.random.RandomState(seed).get_state(), copy=True)
    return sampler.sample(  # type: ignore[no-any-return]
        state, iterations=count, thin_by=thin, store=False, skip_initial_state_check=True
    )


def first_walkers(
    likelihood: Likelihood, optima: Sequence[Point], walkers: int, seed: int
) -> Chain:
    """Walkers that are near the posterior already, each mode with its share of them.

    They are drawn from the prior and about the optima, and then annealed by sequential Monte Carlo
    (Del Moral, Doucet and Jasra 2006), which leaves none stranded on a poor optimum.
    """
    rng = np.random.default_rng([seed, _PLACING_STREAM])
    guess = _Guess(likelihood, optima)
    x = np.vstack([guess.drawn(_FIRST_DRAWS, rng), *(p.x for p in optima)])
    power = 0.0
    width = max(walkers, _WALKERS_PER_PARAMETER * x.shape[1])

    def between(x: np.ndarray) -> np.ndarray:
        return power * log_posterior(likelihood, x) + (1 - power) * guess.log_density(x)

    for stage in range(_STAGES):
        target = log_posterior(likelihood, x)
        x, target = x[np.isfinite(target)], target[np.isfinite(target)]
        if power == 1:
            break
        first = guess.log_density(x)
        ratio = target - first
        rise = _rise(ratio, most=1 - power)
        power = 1.0 if rise == 1 - power or stage == _STAGES - 2 else power + rise
        chosen = rng.choice(
            len(x), max(2 * width, _FEWEST_ANNEALED), p=special.softmax(rise * ratio)
        )
        now = (first + power * ratio)[chosen]
        *_, last = _walk(
            between, x[chosen], now, count=4 + 2 * x.shape[1], seed=[seed, _ANNEALING_STREAM, stage]
        )
        x = last.coords
    return Chain(x=x[None, :width], log_density=target[:width])


def _rise(ratio: np.ndarray, most: float) -> float:
    """The step in the power that leaves half of the draws effective."""

    def spare(log_rise: float) -> float:
        return float(1 / np.sum(special.softmax(np.exp(log_rise) * ratio) ** 2) - len(ratio) / 2)

    if spare(np.log(most)) >= 0:
        return most
    return np.exp(optimize.brentq(spare, _LEAST_LOG_RISE, np.log(most)))


class _Guess:
    """Half the prior, and half normal distributions about the optima, somewhat too wide."""

    def __init__(self, likelihood: Likelihood, optima: Sequence[Point]) -> None:
        self.priors = priors = likelihood.priors
        self.normals = []
        for point in optima:
            if point.usable:
                known = point.information / 2
            else:
                known = np.diag(_ASSUMED_INFORMATION * priors.sd**-2)
            size, axes = np.linalg.eigh(known + np.diag(priors.sd**-2))
            size = np.maximum(size, 1)
            centre = point.x + axes @ (axes.T @ ((priors.mean - point.x) / priors.sd**2) / size)
            self.normals.append((centre, axes, size))

    def drawn(self, count: int, rng: np.random.Generator) -> np.ndarray:
        shape = count // 2 // len(self.normals), len(self.priors.names)
        near = [c + rng.normal(size=shape) * size**-0.5 @ axes.T for c, axes, size in self.normals]
        return np.vstack([self.priors.drawn(rng.random((count // 2, shape[1]))), *near])

    def log_density(self, x: np.ndarray) -> np.ndarray:
        each = [
            0.5 * (np.log(size / (2 * np.pi)) - ((x - centre) @ axes) ** 2 * size).sum(1)
            for centre, axes, size in self.normals
        ]
        normals = np.logaddexp.reduce(each) - np.log(len(each))
        return np.asarray(np.logaddexp(self.priors.log_density(x), normals) - np.log(2))


def extended(likelihood: Likelihood, chain: Chain, seed: int, most: int) -> Chain:
    """The chain with one more block, of at most `most` steps in all.

    A block's random numbers follow from its place alone, so a resumed chain is the same chain.
    """
    x, thin = chain.x, chain.thin
    if len(x) >= _KEPT:
        x = x[::-2][::-1]  # every other step, ending on the last
        thin = 2 * thin
    count = min(_BLOCK, -(-(most - chain.steps) // thin))
    states = _walk(
        lambda points: log_posterior(likelihood, points),
        x=x[-1],
        now=chain.log_density,
        count=count,
        seed=[seed, _SAMPLING_STREAM, chain.steps],
        thin=thin,
    )
    block = [(state.coords.copy(), state.log_prob.copy()) for state in states]
    return Chain(
        x=np.concatenate([x, [coords for coords, _ in block]]),
        log_density=block[-1][1],
        steps=chain.steps + count * thin,
        thin=thin,
    )

"""Noise and priors against SciPy's distributions, and gradients against differences."""

import numpy as np
import pytest
from closed_fits import likelihood, uniform
from scipy import stats

from ensemble.fitting import lockstep
from ensemble.fitting.noise import NOISES
from ensemble.fitting.priors import Priors
from ensemble.model.layout.observations import SETTINGS
from ensemble.model.layout.parameters import Distribution

Y = np.array([1.0, 4, 9, 20])
SCIPY = {
    "normal": lambda m, s: stats.norm(m, s),
    "lognormal": lambda m, s: stats.lognorm(s, scale=m),
    "poisson": lambda m, s: stats.poisson(m),
    "negative_binomial": lambda m, s: stats.nbinom(s, s / (s + m)),
    "binomial": lambda m, s: stats.binom(int(s), m),
}


def test_the_keys_and_the_noises_agree():
    assert {name: noise.setting for name, noise in NOISES.items()} == SETTINGS


@pytest.mark.parametrize("name", NOISES)
def test_noise_is_scipys(name):
    value, setting = {"binomial": (0.3, 20.0), "lognormal": (6.0, 0.7)}.get(name, (6.0, 2.5))
    noise, exact = NOISES[name], SCIPY[name](value, setting)
    y = np.r_[Y, [0] * (name != "lognormal")]
    density = exact.logpmf(y) if noise.counts else exact.logpdf(y)
    np.testing.assert_allclose(noise.log_density(y, value, setting), density, 1e-12)
    np.testing.assert_allclose(noise.below(y, value, setting), exact.cdf(y), 1e-10)
    new = noise.drawn(np.full(20_000, value), np.full(20_000, setting), np.random.default_rng(0))
    np.testing.assert_allclose((new[:, None] <= y).mean(0), exact.cdf(y), atol=0.012)
    # The information is the variance of the score.
    variance = noise.variance(value, setting)
    assert np.var(noise.excess(new, value, setting) / variance) == pytest.approx(1 / variance, 0.06)


@pytest.mark.parametrize("name", NOISES)
def test_gradients_are_those_of_differences(name):
    scale = 0.02 if name == "binomial" else 1
    priors = {"a": uniform(0, 3), "b": uniform(0.1, 0.6), "s": uniform(21, 40)}
    own = likelihood(lambda a, b: scale * a * np.exp(b * np.arange(4)), priors, Y, name, "s")
    x = np.random.default_rng(1).uniform(0.1, 0.9, (5, 3))
    differences = [(own(x + step) - own(x - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(own.slopes(x).gradient, np.transpose(differences), 1e-5, 1e-6)


@pytest.mark.parametrize(
    ("kind", "fields", "exact"),
    [
        ("uniform", {"low": 0.5, "high": 4}, stats.uniform(0.5, 3.5)),
        ("uniform", {"low": -1, "high": 4}, stats.uniform(-1, 5)),
        ("loguniform", {"low": 1, "high": 100}, stats.loguniform(1, 100)),
        ("triangular", {"low": 1, "high": 5, "mode": 2}, stats.triang(0.25, 1, 4)),
        ("triangular", {"low": 0, "high": 5, "mode": 0}, stats.triang(0, 0, 5)),
        ("normal", {"mean": 2, "sd": 1}, stats.norm(2, 1)),
        ("lognormal", {"median": 2, "sigma": 0.5}, stats.lognorm(0.5, scale=2)),
        ("truncnormal", {"low": 1, "high": 5, "mean": 2, "sd": 1}, stats.truncnorm(-1, 3, 2, 1)),
    ],
)
def test_priors_are_scipys(kind, fields, exact):
    priors, x = Priors({"p": Distribution(kind, fields)}), np.linspace(0.05, 0.95, 7)[:, None]
    density = exact.pdf(priors.values(x)) * priors.slopes(x)
    np.testing.assert_allclose(np.exp(priors.log_density(x)), density[:, 0], 1e-5)
    assert (priors.log_density(np.array([[-0.01], [1.01]])) == -np.inf).all()


def test_searches_share_batches_and_pass_on_errors():
    batches = []

    def solve(x):
        batches.append(len(x))
        return list(x.sum(1))

    searches = [lambda ask, n=n: [ask(np.array([n, k])) for k in range(n)] for n in (2, 0, 3)]
    assert lockstep.together(searches, solve) == [[2, 3], [], [3, 4, 5]] and batches == [2, 2, 1]
    with pytest.raises(ZeroDivisionError):
        lockstep.together([*searches, lambda ask: 1 // int(ask(np.zeros(2)))], solve)

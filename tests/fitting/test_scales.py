"""A fit finds its optimum at any scale within its ranges, and owns up when there is none."""

import numpy as np
import pytest
from closed_fits import best_alone, fitted, likelihood, uniform
from scipy import stats
from scipy.integrate import odeint
from stratified import build

import ensemble

T = np.arange(1.0, 31)


def random_range(rng, truth):
    """Up to twelve orders about the truth, or from 0 to as far above it."""
    orders, place = rng.uniform(1, 12), rng.uniform(0.02, 0.98)
    high = truth * 10 ** (orders * place)
    return (0.0 if rng.random() < 0.5 else high / 10**orders), high


def seeds(quick, count):
    return [k if k < quick else pytest.param(k, marks=pytest.mark.long) for k in range(count)]


@pytest.mark.parametrize("seed", seeds(8, 200))
def test_the_best_fit_is_at_least_as_likely_as_the_truth(seed):
    rng = np.random.default_rng([seed, 22])
    units = 10 ** rng.uniform(-10, 10, 2)

    def logistic(size, rate):
        return size / units[0] / (1 + 50 * np.exp(-rate / units[1] * T))

    truth = dict(zip(("size", "rate"), units * rng.uniform([100, 0.15], [1e4, 0.5]), strict=True))
    y = rng.poisson(mean := logistic(**truth))
    priors = {name: uniform(*random_range(rng, x)) for name, x in truth.items()}
    found = best_alone(likelihood(logistic, priors, y, "poisson"), seed)
    assert found.log_likelihood >= stats.poisson.logpmf(y, mean).sum() - 1e-6
    assert found.converged


def outbreak(people, beta, gamma):
    def rates(y, t):
        return -beta * y[0] * y[1], (beta * y[0] - gamma) * y[1]

    return odeint(rates, [people, 20], np.r_[0, T], rtol=1e-11, atol=1e-9)[1:, 1]


def experiment(people, y, parameters, **observe):
    model = build(
        states={"S": people, "I": 20},
        parameters=parameters,
        flows={"S -> I": "beta * S * I", "I ->": "gamma * I"},
    )
    observe = {"cases": {"model": "I", "noise": "poisson"} | observe}
    estimate = [name for name, x in parameters.items() if isinstance(x, dict)]
    fit = {"data": {"day": T, "cases": y}, "estimate": estimate, "observe": observe}
    return {"model": model, "fit": fit}


@pytest.mark.parametrize("seed", seeds(1, 40))
def test_so_is_that_of_an_epidemic_in_any_population(seed):
    rng = np.random.default_rng([seed, 23])
    people = 10 ** rng.uniform(3, 9.5)
    truth = {"beta": rng.uniform(0.5, 0.9) / people, "gamma": rng.uniform(0.1, 0.3)}
    y = rng.poisson(mean := outbreak(people, **truth))
    ranges = {name: random_range(rng, x) for name, x in truth.items()}
    given = experiment(people, y, {k: {"value": x[1] / 2, "range": x} for k, x in ranges.items()})
    exact = stats.poisson.logpmf(y, mean).sum()
    found = ensemble.fit(given, posterior=False, quiet=True)
    assert found.log_likelihood >= exact - 1e-3 and found.converged
    assert ensemble.log_likelihood(given, truth) == pytest.approx(exact, abs=1e-2)


def test_a_good_fit_far_below_the_top_is_not_at_the_edge():
    y = np.random.default_rng(0).poisson(5 * T)
    found = fitted(likelihood(lambda k: 1e10 * k * T, {"k": uniform(0, 1)}, y, "poisson"))
    exact = stats.gamma(y.sum() + 1, scale=1e-10 / T.sum())
    assert found.converged and not found.cautions
    np.testing.assert_allclose(found.table[["low", "high"]].iloc[0], exact.interval(0.95), 2e-3)


def test_a_hopeless_fit_is_not_converged():
    y = np.random.default_rng(0).poisson(5 * T)
    own = likelihood(lambda k: k * T, {"k": uniform(1e3, 1e4)}, y, "poisson")
    for found in (best_alone(own), fitted(own)):
        assert not found.converged and "do not use it" in " ".join(found.cautions)


def test_an_experiment_adds_a_parameter_for_its_noise():
    y = np.round(mean := outbreak(1e4, 7e-5, 0.2))
    parameters = {"beta": {"value": 7e-5, "range": [1e-5, 1e-4]}, "gamma": 0.2}
    given = experiment(1e4, y, parameters, noise="negative_binomial", size="k")
    given["fit"]["estimate"].append("k")
    given["parameters"] = {"k": {"range": [1, 100]}}
    found = ensemble.log_likelihood(given, {"k": [2, 10]})
    exact = [stats.nbinom.logpmf(y, k, k / (k + mean)).sum() for k in (2, 10)]
    np.testing.assert_allclose(found, exact, 1e-7)
    assert ensemble.log_likelihood(given) == pytest.approx(exact[1])

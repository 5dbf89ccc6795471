"""Whole fits against closed forms, and what they say when the data cannot tell."""

import numpy as np
import pytest
from closed_fits import fitted, likelihood, stages, uniform
from scipy import optimize, stats

from ensemble.fitting import fit
from ensemble.model.layout.parameters import Distribution

T = np.linspace(0, 1, 30)
NOISE = np.random.default_rng(3).normal(size=len(T))
LINE = {"a": uniform(-10, 10), "b": uniform(-10, 10)}


def line(a, b):
    return a + b * T


def said(found, words):
    return [text for text in found.cautions if words in text]


def test_a_line_has_the_limits_and_the_posterior_of_least_squares():
    y, design = line(1, 2) + 0.3 * NOISE, np.c_[T**0, T]
    found = fitted(likelihood(line, LINE, y, setting=0.3))
    best, table = np.linalg.lstsq(design, y)[0], found.table
    sd = 0.3 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    np.testing.assert_allclose(table["best"], best, 1e-7)
    assert found.log_likelihood == pytest.approx(stats.norm.logpdf(y, line(*best), 0.3).sum())
    for column, z in (("best_low", -1.959964), ("best_high", 1.959964)):
        np.testing.assert_allclose((table[column] - best) / sd, z, atol=1e-3)
    for column, z in (("low", -1.96), ("mean", 0), ("high", 1.96)):
        np.testing.assert_allclose((table[column] - best) / sd, z, atol=0.06)
    np.testing.assert_allclose(table["sd"], sd, 0.02)
    assert found.converged and not found.cautions and (table["note"] == "").all()
    new = np.sqrt(0.09 + 0.09 * np.diag(design @ np.linalg.pinv(design)))
    np.testing.assert_allclose((found.predictive["q975"] - line(*best)) / new, 1.96, atol=0.15)


def test_a_count_has_a_skewed_interval_and_its_prior_counts():
    y = [1, 0, 2]
    prior = {"rate": Distribution("loguniform", {"low": 1e-4, "high": 100})}
    row = fitted(likelihood(lambda rate: rate + np.zeros(3), prior, y, "poisson")).table.iloc[0]

    def drop(rate):
        return 3 * np.log(rate) - 3 * rate + 3 + 1.9207294

    limits = optimize.brentq(drop, 0.01, 1), optimize.brentq(drop, 1, 10)
    np.testing.assert_allclose([row.best, row.best_low, row.best_high], [1, *limits], 5e-4)
    exact = stats.gamma(3, scale=1 / 3)
    np.testing.assert_allclose(
        [row["mean"], row.sd, row.low, row.high], [1, exact.std(), *exact.interval(0.95)], 0.04
    )


@pytest.mark.parametrize(
    ("curve", "words"),
    [(lambda a, b, c: c + a * b * T, "a * b ("), (lambda a, b, c: c + (a + b) * T, "a + b (")],
)
def test_a_combination_is_named(curve, words):
    priors = {"a": uniform(0.2, 3), "b": uniform(0.2, 3), "c": uniform(-5, 5)}
    found = fitted(likelihood(curve, priors, line(1, 2) + 0.15 * NOISE, setting=0.15))
    assert said(found, f"a and b are known only as a combination, roughly {words}")
    assert len(found.cautions) == 1 and found.converged
    assert ["combination" in note for note in found.table["note"]] == [True, True, False]
    slope = np.polyfit(T, line(1, 2) + 0.15 * NOISE, 1)[0]
    low, high = slope + np.array([-1, 1]) * 1.959964 * 0.15 / np.sqrt(len(T)) / T.std()
    limits = (low / 3, 3) if "*" in words else (0.2, high - 0.2)
    np.testing.assert_allclose(found.table.loc[0, ["best_low", "best_high"]].tolist(), limits, 1e-3)


def test_two_optima_are_both_sampled_in_proportion():
    y, priors = line(0, 4) + 0.1 * NOISE, {"a": uniform(-5, 5), "b": uniform(-5, 5)}

    def curve(a, b):  # the optimum at b = -1 is half as wide as that at b = 2
        return a + np.where(b.real > 0, 2 * b, -4 * b) * T

    found = fitted(likelihood(curve, priors, y, setting=0.1))
    assert said(found, "second optimum") and found.converged and len(found.cautions) == 1
    assert (found.draws["b"] > 0).mean() == pytest.approx(2 / 3, abs=0.04)
    assert found.table["best_low"][1] < -1 < 2 < found.table["best_high"][1]


def test_edges_and_silence():
    priors = {"a": uniform(-10, 10), "b": uniform(0.1, 1.8), "idle": uniform(1, 2)}
    own = likelihood(lambda a, b, idle: line(a, b), priors, line(1, 2) + 0.2 * NOISE, setting=0.2)
    found = fitted(own)
    assert said(found, "b is at the upper edge of its range, 1.8") and found.best["b"] == 1.8
    assert said(found, "say little about idle") and len(found.cautions) == 2
    notes = ["", "the range sets best_high", "the range sets best_low and best_high"]
    assert found.table["note"].tolist() == notes


def test_a_product_that_the_ranges_cannot_reach_is_at_their_edges():
    priors = {"a": uniform(0.1, 1), "b": uniform(0.1, 1)}
    own = likelihood(lambda a, b: a * b * T, priors, 1.05 * T + 0.05 * NOISE, setting=0.05)
    found = fitted(own, walkers=32, max_steps=100)
    assert len(said(found, "upper edge of its range")) == 2 and not said(found, "combination")


def test_data_beyond_a_normal_prior():
    prior = {"a": Distribution("normal", {"mean": 1, "sd": 0.1})}
    found = fitted(likelihood(lambda a: a, prior, [3], setting=0.1), walkers=32, max_steps=100)
    assert said(found, "beyond 1.703, the edge of its prior")


def test_a_constraint_bounds_the_best_fit_and_the_draws():
    y = line(1, 1.2) + 0.2 * NOISE

    def margins(columns, count):
        return (columns["a"] - columns["b"])[:, None]

    found = fitted(likelihood(line, LINE, y, setting=0.2, margins=margins))
    np.testing.assert_allclose(found.table["best"], y @ (1 + T) / ((1 + T) @ (1 + T)), 1e-5)
    assert said(found, "constraints") and (found.draws["a"] >= found.draws["b"]).all()


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (line(1, 2) + 0.9 * NOISE, "times as widely"),
        (line(1, 2) + 0.03 * NOISE, "are only"),
        (line(1, 2) + 0.45 * np.sin(12 * T), "in spells"),
        (line(1, 2) + 0.15 * NOISE + 1.5 * (T[11] == T), "at time 11 is far larger"),
    ],
)
def test_residuals_that_belie_the_noise(y, words):
    found = fitted(likelihood(line, LINE, y, setting=0.3), walkers=32, max_steps=100)
    assert said(found, words) and len(said(found, "residual")) == 1
    assert not found.converged and said(found, "has not converged in 100 steps")
    assert found.table["note"].str.contains("not converged").all()


def test_every_saved_stage_leads_to_the_same_chain(monkeypatch):
    monkeypatch.setattr(fit, "_SAVES", -1)
    monkeypatch.setattr(fit.sampler, "_KEPT", 100)  # so that it is thinned on the way
    own = likelihood(line, LINE, line(1, 2) + 0.3 * NOISE, setting=0.3)
    keys = {"walkers": 32, "max_steps": 300, "ess": 100_000}
    *saved, (_, whole, _) = stages(own, **keys)[1]
    assert len(saved) > 4 and whole.thin > 1 and whole.steps == 300
    for best, chain, _ in saved:
        *_, (_, again, _) = stages(own, fit.state_of(best, chain), **keys)[1]
        np.testing.assert_array_equal(again.x, whole.x)
    *_, (_, other, _) = stages(own, seed=1, **keys)[1]
    assert not np.array_equal(other.x, whole.x)

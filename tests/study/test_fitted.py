"""Fits of real models, and the studies that follow from them."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.integrate import odeint

import ensemble
from ensemble import InputError
from ensemble.fitting import sampler

EXPERIMENTS = Path(__file__).parents[2] / "experiments"
SCHOOL = EXPERIMENTS / "school.toml"
FIT = tomllib.loads(SCHOOL.read_text())["fit"]
DAYS, IN_BED = np.r_[0.0, FIT["data"]["day"]], np.array(FIT["data"]["in_bed"])
BRIEF = {"walkers": 64, "max_steps": 100, "starts": 8}


def infected(beta, gamma):
    """The boys in bed, as [draw, day]."""

    def rates(y, t):
        s, i = y.reshape(2, -1)
        return np.r_[-beta * s * i / 763, (beta * s / 763 - gamma) * i]

    start = np.repeat([762.0, 1], np.size(beta))
    return odeint(rates, start, DAYS, rtol=1e-11, atol=1e-13)[1:, np.size(beta) :].T


def log_likelihood(mean, k):
    return stats.nbinom.logpmf(IN_BED, k, k / (k + mean)).sum(-1)


@pytest.fixture(scope="module")
def school(tmp_path_factory):
    return ensemble.run(SCHOOL, tmp_path_factory.mktemp("school"))


def test_the_best_fit_and_a_limit_are_scipys(school):
    def loss(p):
        return -log_likelihood(infected(p[0], p[1])[0], p[2])

    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-7, "fatol": 1e-10}}
    exact, table = optimize.minimize(loss, [1.7, 0.5, 10], **options), school.tables["fit"]
    np.testing.assert_allclose(table["best"], exact.x, 1e-5)
    assert school.manifest["fit"]["log_likelihood"] == pytest.approx(-exact.fun, abs=1e-7)
    limit = optimize.minimize(lambda p: loss([table["best_high"][0], *p]), [0.5, 10], **options)
    assert limit.fun - exact.fun == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=1e-3)


def test_the_posterior_is_that_of_quadrature_and_is_the_ensemble(school):
    beta, gamma = (x.ravel() for x in np.mgrid[1.4:2.15:31j, 0.3:0.9:31j])
    k = np.geomspace(1, 100, 81)[1::2, None]
    weights = np.exp(log_likelihood(infected(beta, gamma), k[..., None]))
    weights /= weights.sum()
    found = pd.concat([school.tables["fit"], school.tables["summary"][:1]])
    for x, row in zip((beta, gamma, k, beta / gamma), found.itertuples(), strict=True):
        sd = np.sqrt((weights * (x - (mean := (weights * x).sum())) ** 2).sum())
        assert abs(row.mean - mean) < 0.05 * sd and row.sd == pytest.approx(sd, 0.04)
    assert school.draws[["beta", "gamma", "k"]].equals(school.tables["posterior"])
    best = school.tables["fit"]["best"]
    assert school.tables["local"]["value"][0] == pytest.approx(best[0] / best[1])
    assert school.manifest["fit"]["converged"] and not school.notices


def test_the_folder_has_its_figures_and_can_be_analysed_and_exported(school, tmp_path, cli):
    for name in ("fit_data", "fit_marginals", "fit_pairs", "shapley_R0"):
        assert (school.path / "figures" / f"{name}.png").exists()
    assert "from 14 observations" in (school.path / "report.html").read_text()
    shutil.copytree(school.path, copy := tmp_path / "copy")
    (copy / "fit.csv").unlink()
    assert "log-likelihood of -60.835" in cli("analyse", copy, "--method", "prcc").out
    assert (copy / "fit.csv").read_bytes() == (school.path / "fit.csv").read_bytes()
    for suffix in ("xlsx", "json", "md", "tex"):
        written = school.export(tmp_path / f"all.{suffix}").read_bytes()
        assert suffix == "xlsx" or b"1.72" in written
    with pytest.raises(InputError, match=r"dgsm needs independent parameters, but \[fit\]"):
        ensemble.analyse(copy, methods="dgsm")


@pytest.mark.parametrize("folder", [False, True])
def test_a_stopped_fit_goes_on_to_the_same_numbers(tmp_path, monkeypatch, folder):
    keys = {"fit": FIT | BRIEF, "seed": 1 + folder, "samples": 256}
    whole, blocks, extended = ensemble.fit(SCHOOL, **keys), [], sampler.extended

    def stopping(likelihood, chain, *others, **keys):
        blocks.append(chain.steps)
        if len(blocks) == 2:
            raise KeyboardInterrupt
        return extended(likelihood, chain, *others, **keys)

    monkeypatch.setattr(sampler, "extended", stopping)
    monkeypatch.setattr("ensemble.fitting.fit._SAVES", -1)
    monkeypatch.setattr(ensemble.Result, "report", lambda self: None)
    with pytest.raises(KeyboardInterrupt):
        ensemble.fit(SCHOOL, out := tmp_path / "a" if folder else None, **keys)
    again = ensemble.fit(SCHOOL, out, **keys)
    assert blocks == [0, 50, 50] and again.draws.equals(whole.draws)
    assert again.table.equals(whole.table) and again.cautions == whole.cautions
    if folder:
        (out / "designs" / "conditioning.npz").write_bytes(b"PK")
        with pytest.warns(ensemble.Notice, match="damaged"):
            assert ensemble.fit(SCHOOL, out, **keys).table.equals(whole.table)


def test_least_squares_by_normal_noise(cli, tmp_path):
    shutil.copy(EXPERIMENTS / "models" / "school.toml", tmp_path)
    pd.DataFrame(FIT["data"]).to_csv(tmp_path / "counts.csv", index=False)
    (tmp_path / "fit.toml").write_text(
        'model = "school.toml"\n[fit]\ndata = "counts.csv"\nestimate = ["beta", "gamma"]\n'
        'max_steps = 100\nobserve.in_bed = { model = "I", noise = "normal", sd = 5 }'
    )
    said = cli("fit", "fit.toml", "--format", "csv")
    exact = optimize.least_squares(lambda p: infected(*p)[0] - IN_BED, [2, 0.5], xtol=1e-12)
    np.testing.assert_allclose(said.csv()["best"], exact.x, 1e-5)
    assert "residuals of in_bed scatter" in said.err and "Sampling" in said.err


AGES = """
infected = ["I"]
start_date = 2024-01-01
strata = { age = ["young", "old"] }
states = { "S[age]" = 5000, "I[age]" = { value = 10, range = [1, 100] } }
[parameters]
"beta[age]" = { value = 0.3, range = [0.1, 0.6] }
gamma = { value = 0.2, range = [0.1, 0.3] }
coverage = { value = 0.5, range = [0.2, 0.8] }
[definitions]
"new[a]" = "beta[a] * S[a] * sum(I) / 10000"
"weekly[a]" = "cumulative(new[a], 7)"
[flows]
"S[a] -> I[a]" = "new[a]"
"I[a] ->" = "gamma * I[a]"
[events.campaign]
at = 45
set = { "S[a]" = "(1 - coverage) * S[a]" }
"""


def test_weekly_cases_by_age_and_date_with_gaps_then_a_forecast(written):
    def rates(y, t):
        new = np.array([0.45, 0.25]) * y[:2] * y[2:].sum() / 10000
        return np.r_[-new, new - 0.2 * y[2:]]

    path = odeint(rates, [5000, 5000, 30, 10], np.arange(0, 43, 7), rtol=1e-11)
    weekly = -np.diff(path[:, :2], axis=0)
    data = pd.DataFrame(weekly, columns=["young", "old"]).mask(np.eye(6, 2, -2) > 0)
    data["date"] = pd.date_range("2024-01-08", periods=6, freq="7D")
    observe = {
        x: {"model": f"weekly[{x}]", "noise": "lognormal", "sigma": 0.1} for x in data.columns[:2]
    }
    fit = {"data": data, "estimate": ["beta", "I[young]"], "observe": observe, **BRIEF}
    result = ensemble.run(written(AGES), fit=fit, outputs="I@60", methods=[], samples=64)
    np.testing.assert_allclose(result.tables["fit"]["best"], [0.45, 0.25, 30], 1e-5)
    # The campaign comes after the data, so they say nothing of it, and it keeps its range.
    assert result.manifest["fit"]["held"] == ["gamma", "I[old]"] and "gamma" not in result.draws
    assert np.ptp(result.draws["coverage"]) > 0.55 and len(result.tables["predictive"]) == 10


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"fit": FIT | {"estimate": "S"}}, "S is estimated, so it needs a range"),
        ({"methods": "sobol"}, r"sobol needs independent parameters, but \[fit\]"),
        ({"targets": {"R0": 2, "adjust": "beta"}}, "`fit` and `targets`"),
        ({"correlations": {"beta, gamma": 0.2}}, "estimated, so it cannot be in `correlations`"),
        ({"set": {"I": 0}}, "in_bed cannot be 3 at time 1: even at best, the model gives 0"),
        ({"constraints": "beta > 5"}, "constraints"),
        (
            {"fit": FIT | {"observe": {"in_bed": {"model": "I", "noise": "binomial", "of": 763}}}},
            "it must be a share",
        ),
    ],
)
def test_mistakes(keys, words):
    with pytest.raises(InputError, match=words):
        ensemble.run(SCHOOL, **keys)


def coverage(count, **keys):
    """Whether each 95 % interval holds the truth, and its rank, for data drawn from the prior."""
    rng, covered, ranks = np.random.default_rng(7), [], []
    for seed in range(count):
        truth = np.array([rng.uniform(0.5, 4), rng.uniform(0.1, 1.5), 100 ** rng.random()])
        mean, k = np.maximum(infected(*truth[:2])[0], 1e-300), truth[2]
        data = {"day": DAYS[1:], "in_bed": rng.negative_binomial(k, k / (k + mean))}
        found = ensemble.fit(SCHOOL, fit=FIT | keys | {"data": data}, seed=seed, quiet=True)
        covered.append((found.table["low"] < truth) & (truth < found.table["high"]))
        ranks.append((found.draws < truth).mean())
    return np.array(covered), np.array(ranks)


@pytest.mark.optimised
def test_intervals_cover_the_truth():
    covered, ranks = coverage(12, **BRIEF)
    assert covered.sum() >= stats.binom.ppf(0.001, covered.size, 0.95)
    assert stats.kstest(ranks.ravel(), "uniform").pvalue > 0.001


@pytest.mark.long
@pytest.mark.optimised
def test_intervals_cover_the_truth_in_200_data_sets():
    covered, ranks = coverage(200)
    print("coverage", covered.mean(0))
    assert (np.abs(covered.mean(0) - 0.95) < 0.04).all()
    assert min(stats.kstest(own, "uniform").pvalue for own in ranks.T) > 0.003

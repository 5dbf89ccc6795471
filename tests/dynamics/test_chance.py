"""Stochastic runs and the chance of an outbreak, against the master equation and closed forms."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import ensemble
from ensemble import _settings
from ensemble.numerics import random_numbers
from ensemble.queries.solving.ways import by_runs

pytestmark = [pytest.mark.optimised, pytest.mark.filterwarnings("ignore::ensemble.Notice")]
RUNS = 20_000


def assert_mean(sample, right):
    """Within four standard errors."""
    assert abs(np.mean(sample) - right) <= 4 * stats.sem(sample)


def assert_follows(sample, chances):
    """By Pearson's test, with the rare values as one."""
    seen = np.bincount(sample.astype(int), minlength=len(chances))
    expected = len(sample) * chances / chances.sum()
    is_common = expected >= 10
    pooled = [np.r_[x[is_common], x[~is_common].sum()] for x in (seen, expected)]
    assert stats.chisquare(*(x[pooled[1] > 1e-9] for x in pooled), sum_check=False).pvalue > 1e-3


@pytest.mark.parametrize("mean", [0.02, 3, 11.9, 12, 40, 1e4])
def test_poisson_numbers(mean):
    with _settings.own_jax():
        places = np.arange(200_000.0)
        counts = jax.jit(random_numbers.poisson)(np.uint64(7), places, mean + 0 * places)
    assert_follows(np.asarray(counts), stats.poisson.pmf(np.arange(2 * mean + 60), mean))


SEASONAL = """
infected = ["I"]
states = { S = 27, I = 3 }
parameters = { beta = 0.4, r = 0.2 }
definitions = { cases = "cumulative(I * S / 30 * beta * (1 + sin(t)) * if(t > 11.5, 0.5, 1))" }
events.treatment = { at = 6.5, move = { "I -> S" = "0.4 * I" } }
[flows]
"S -> I" = "beta * (1 + sin(t)) * if(t > 11.5, 0.5, 1) * S * I / 30"
"I -> S" = "r * I"
"""


def by_the_master_equation(end):
    """The chance of each number of infected in SEASONAL, and the mean of its cases."""
    i = np.arange(31)

    def rates(t, z):
        up = 0.4 * (1 + np.sin(t)) * (0.5 if t > 11.5 else 1) * (30 - i) * i / 30 * z[:-1]
        down = 0.2 * i * z[:-1]
        return np.r_[np.roll(up, 1) + np.roll(down, -1) - up - down, up.sum()]

    def solved(z, *span):
        return solve_ivp(rates, span, z, rtol=1e-10, atol=1e-13).y[:, -1]

    before = solved(np.r_[i == 3, 0.0], 0, 6.5)
    fewest, share = np.divmod(4 * i, 10)
    after = np.bincount(i - fewest, before[:-1] * (1 - share / 10), 31)
    after += np.bincount(np.maximum(i - fewest - 1, 0), before[:-1] * share / 10, 31)
    last = solved(solved(np.r_[after, before[-1]], 6.5, 11.5), 11.5, end)
    return last[:-1].clip(0), last[-1]


@pytest.mark.parametrize("how", ["exact", "leap"])
def test_a_season_a_jump_and_an_event_follow_the_master_equation(written, how):
    runs = ensemble.simulate(
        written(SEASONAL), times=[0, 15], runs=RUNS, definitions=True, stochastic=how
    )
    chances, cases = by_the_master_equation(15)
    assert runs.values.shape == (RUNS, 2, 3) and runs.stochastic == how
    assert (runs["S"] + runs["I"] == 30).all() and (runs.values % 1 == 0).all()
    assert_follows(runs["I"][:, 1], chances)
    assert_mean(runs["cases"][:, 1], cases)


DYING = """
strata = { age = 2 }
states = { "I[age]" = [5, 3], "D[age]" = 0, x = 0 }
parameters = { r = 0.5, price = 3 }
flows = { "I[a] -> D[a]" = "r * I[a]" }
equations = { x = "sum(I) - x" }
[definitions]
deaths = "cumulative(r * sum(I))"
"paid[a]" = "cumulative(price * I[a] * r + 1)"
days = "cumulative(sum(I))"
"""


def test_counts_smooth_states_and_times_of_extinction(written):
    model = written(DYING.replace('"paid[a]"', '"paid[age]"').replace("I[a] * r", "I[age] * r"))
    runs = ensemble.simulate(model, times=[2], runs=RUNS, definitions=True)
    assert_array_equal(runs["deaths"], runs["D"])
    assert_allclose(runs["paid[2]"], 3 * runs["D[2]"] + 2)
    assert_follows(runs["I[1]"][:, 0], stats.binom.pmf(range(6), 5, np.exp(-1)))
    assert_mean(runs["x"][:, 0], 16 * (np.exp(-1) - np.exp(-2)))
    # The time at risk is no count of deaths, though its mean is in proportion to theirs.
    assert_mean(runs["days"][:, 0], 16 * (1 - np.exp(-1)))
    assert np.corrcoef(runs["days"][:, 0], runs["D"][:, 0])[0, 1] < -0.5

    right = {
        "I@extinction": sum(2 / k for k in range(1, 9)),
        "I@extinction < 4": (1 - np.exp(-2)) ** 8,
        "I@4 < 1": (1 - np.exp(-2)) ** 8,
        "I@mean": 16 / 60,
        "D@max": 8,
    }
    (row,) = ensemble.evaluate(model, outputs=list(right), until=60, runs=RUNS).to_dict("records")
    for output, value in right.items():
        assert abs(row[output] - value) <= 4 * row[f"error({output})"]
    share = row["I@4 < 1"]
    assert row["error(I@4 < 1)"] == pytest.approx(np.sqrt(share * (1 - share) / (RUNS - 1)))
    early = ensemble.evaluate(model, outputs=list(right), until=5, runs=100).iloc[0]
    assert np.isnan(early["I@extinction"]) and "outlasts" in early["reason"]


BIRTHS = """
states = { X = 3000 }
parameters = { birth = 1, death = 1.2, inflow = 0 }
flows = { "-> X" = "birth * X + inflow", "X ->" = "death * X" }
"""


def test_leaps_have_their_stated_error_and_never_go_below_0(written):
    """Births and deaths in closed form, from thousands down to none."""
    times = np.array([5, 40])
    x = ensemble.simulate(written(BIRTHS), times=times, runs=RUNS, stochastic="leap")["X"]
    left = np.exp(-0.2 * times)
    assert x.min() == 0 and (x % 1 == 0).all()
    assert x[:, 0].mean() == pytest.approx(3000 * left[0], rel=0.005)
    assert x[:, 0].std() == pytest.approx(np.sqrt(33_000 * left[0] * (1 - left[0])), rel=0.02)
    assert_mean(x[:, 1] == 0, (1.2 * (1 - left[1]) / (1.2 - left[1])) ** 3000)


def test_leaps_stop_at_a_trigger(written):
    events = '[events.full]\nwhen = "X >= 4000"\nset = { birth = 0, death = 0 }'
    model = written(BIRTHS.replace("1.2", "0.5") + events)
    x = ensemble.simulate(model, times=[5], runs=500, stochastic="leap")["X"]
    assert (x == 4000).mean() > 0.95 and x.max() <= 4002


@pytest.mark.parametrize("how", ["exact", "leap"])
def test_an_equality_fires_once_as_it_is_reached_or_passed(written, how):
    model = written(
        """
        strata.place = ["a", "b"]
        states = { "X[place]" = 0, "firings[place]" = 0, "seen[place]" = 0 }
        parameters = { "cap[place]" = [5, 7.5] }
        flows = { "-> X[place]" = "10" }
        equations = { "firings[place]" = "0", "seen[place]" = "0" }
        [events.alarm]
        when = "X[place] == cap[place]"
        set = { "firings[place]" = "firings[place] + 1", "seen[place]" = "X[place]" }
        """
    )
    runs = ensemble.simulate(model, times=[5], runs=100, stochastic=how)
    for place, first_count in (("a", 5), ("b", 8)):
        assert (runs[f"firings[{place}]"] == 1).all()
        assert (runs[f"seen[{place}]"] == first_count).all()


def test_a_seed_gives_the_same_runs_however_they_are_shared_out(written, monkeypatch):
    model = written(BIRTHS.replace("3000", "30"))

    def runs(count, births, seed=1, **options):
        found = ensemble.simulate(
            model, {"birth": births}, [1, 3], runs=count, seed=seed, **options
        )
        return found["X"].reshape(len(births), count, 2)

    whole = runs(700, [1, 1, 0.5])
    assert_array_equal(runs(3, [1, 1], engine="plain"), whole[:2, :3])
    monkeypatch.setattr(by_runs, "_BLOCK", 1)
    assert_array_equal(runs(700, [1, 1, 0.5]), whole)
    for other in (whole[1], runs(700, [1], seed=2)[0]):
        assert abs(np.corrcoef(whole[0, :, 0], other[:, 0])[0, 1]) < 0.15
    assert np.corrcoef(whole[0, :, 0], runs(700, [0.95])[0, :, 0])[0, 1] > 0.9


def test_a_start_at_equilibrium_and_a_trigger_keep_people_whole(written):
    model = written(
        "states = { S = 9, I = 1, A = 0, B = 0 }\nparameters = { up = 1, down = 2 }\n"
        'start = { at = "equilibrium" }\n'
        'flows = { "S -> I" = "up * S", "I -> S" = "down * I", "A -> B" = "0 * A" }\n'
        '[events.split]\nwhen = "I >= 7"\nonce = true\n'
        'move = { "I -> A" = "I / 2", "I -> B" = "I / 2" }'
    )
    runs = ensemble.simulate(model, times=[0, 200], runs=2000)
    assert set(runs["I"][:, 0]) == {3, 4} and (runs.values.sum(2) == 10).all()
    assert_mean(runs["I"][:, 0], 10 / 3)
    assert set(runs["A"][:, 1]) == {3, 4} and (runs["A"] + runs["B"] == [0, 7]).all()
    assert_mean(runs["A"][:, 1], 3.5)


def test_a_rate_that_turns_negative_fails_its_run_with_the_reason(written):
    runs = ensemble.simulate(
        written(BIRTHS.replace("3000", "2")), {"inflow": [0, -1.5]}, [0, 9], runs=50
    )
    assert (runs.status[0] == "ok").all() and "turns negative" in " ".join(runs.reason[1])
    assert np.isnan(runs["X"][(runs.status == "failed").to_numpy(), 1]).all()


@pytest.mark.parametrize(
    "old, new, said",
    [
        ("3000", "0.3", "not shares"),
        ("inflow = 0", "inflow = -4000", 'negative rate, and that of "-> X"'),
        ("birth * X", "birth * delay(X, 1)", "cannot have a delay"),
        ('"X ->"', '"0.5 X ->"', "whole number"),
        ('flows = { "-> X" = "birth * X + inflow", "X ->"', "equations = { X", "needs .flows."),
    ],
)
def test_what_has_no_stochastic_meaning_is_refused(written, old, new, said):
    with pytest.raises(ensemble.InputError, match=said):
        ensemble.simulate(written(BIRTHS.replace(old, new)), until=1, runs=2)


def test_questions_that_need_runs_or_cannot_have_them(written):
    with pytest.raises(ensemble.InputError, match="needs `runs`"):
        ensemble.evaluate(written(BIRTHS), outputs="X@extinction", until=5)
    with pytest.raises(ensemble.InputError, match="outbreak_probability has exact ones"):
        ensemble.local_sensitivity(written(BIRTHS), "X@5", runs=10)
    with pytest.raises(ensemble.InputError, match="change with time"):
        ensemble.evaluate(written(SEASONAL), outputs="outbreak_probability")


BITES = """
infected = ["I", "Iv"]
states = { S = 48, I = 2, Sv = 200, Iv = 1 }
parameters = { a = 0.2, b = 0.1, r = 0.04, mu = 0.1 }
[flows]
"S -> I" = "a * b * Iv * S / 50"
"I -> S" = "r * I"
"""
WHOLE = '"Sv -> Iv" = "a * Sv * I / 50"\n"Iv -> Sv" = "mu * Iv"'
SMOOTH = '[equations]\nSv = "mu * Iv - a * Sv * I / 50"\nIv = "a * Sv * I / 50 - mu * Iv"\n'
SMOOTH += '[new_infections]\nIv = "a * Sv * I / 50"'


def outbreak(a, b, r, mu, whole):
    """From one equation in the chance q that a person's line dies out."""
    bites, infects = a * 201 / 50, a * b / mu

    def of_a_mosquito(q):
        return 1 / (1 + infects * (1 - q)) if whole else np.exp(-infects * (1 - q))

    def balance(q):
        return r * (1 - q) + bites * q * ((of_a_mosquito(q) - 1) if whole else infects * (q - 1))

    if bites * infects <= r:
        return 0
    q = brentq(balance, 0, 1 - 1e-9, xtol=1e-15)
    return 1 - q**2 * of_a_mosquito(q)


@pytest.mark.parametrize("whole", [True, False])
def test_the_chance_of_an_outbreak_and_its_indices(written, whole):
    model = written(BITES + (WHOLE if whole else SMOOTH))
    draws = {"a": np.linspace(0.05, 0.3, 150)}
    table = ensemble.local_sensitivity(model, "outbreak_probability", draws)
    for (a, name), row in zip(
        itertools.product(draws["a"], model.parameters), table.itertuples(), strict=True
    ):
        at = model.parameters | {"a": a}
        up, down = (
            outbreak(**at | {name: at[name] * x}, whole=whole) for x in (1 + 1e-6, 1 - 1e-6)
        )
        assert row.value == pytest.approx(outbreak(**at, whole=whole), abs=1e-10)
        assert row.derivative * at[name] == pytest.approx((up - down) / 2e-6, abs=1e-6)
    assert table["value"].min() == 0

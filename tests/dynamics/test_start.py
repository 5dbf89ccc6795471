"""A [start] at the equilibrium or on the cycle, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ensemble
from ensemble.queries.solving.ways import way

TIGHT = {"rtol": 1e-11, "atol": 1e-13, "method": "DOP853"}
SIS = """
states = { I = 0.01, C = 3 }
parameters = { beta = 0.5, gamma = 0.2, cover = 0.4, effect = 0.5, k = 2, left = "1-effect*cover" }
definitions = { cases = "cumulative(beta * left * I * (1 - I))" }
equations = { I = "beta * left * I * (1 - I) - gamma * I", C = "k * I" }
start = { at = "equilibrium", with = { cover = 0 } }
"""
SEASONAL = """
states = { I = 0.01 }
parameters = { beta = 0.5, gamma = 0.2, swing = 0.5, cut = 0.3 }
definitions = { season = "1 + swing * sin(2 * pi * t / 20)", left = "if(t < 0, 1, 1 - cut)" }
equations = { I = "beta * season * left * I * (1 - I) - gamma * I" }
start = { at = "cycle", period = 20 }
"""


def indices(f, p):
    def at(name, factor):
        return f(**p | {name: p[name] * factor})

    return {name: np.log(at(name, 1 + 1e-5) / at(name, 1 - 1e-5)) / 2e-5 for name in p}


def assert_right(model, output, f, p, tolerance=1e-6):
    table = ensemble.local_sensitivity(model, output, wrt=list(p)).set_index("parameter")
    assert table["value"].iloc[0] == pytest.approx(f(**p), rel=tolerance)
    assert table["index"].to_dict() == pytest.approx(indices(f, p), abs=10 * tolerance)


def logistic(t, beta, gamma, cover, effect):
    rate = beta * (1 - effect * cover)
    before, after = 1 - gamma / beta, 1 - gamma / rate
    return after / (1 + (after / before - 1) * np.exp(-(rate - gamma) * t))


def test_indices_pass_through_an_equilibrium_with_former_values(written):
    p = {"beta": 0.5, "gamma": 0.2, "cover": 0.4, "effect": 0.5}
    assert_right(written(SIS), "I@4", lambda **p: logistic(4, **p), p)


def test_a_count_over_a_window_does_not_disturb_the_start(written):
    model = written(SIS.replace('(1 - I))" }', '(1 - I), 2)" }'))
    assert ensemble.evaluate(model, outputs="I@0")["I@0"][0] == pytest.approx(0.6)


def test_scenarios_share_a_start_and_counts_keep_theirs(written, monkeypatch):
    solved, call = [], way.ByKernels.__call__

    def counted(self, runner, rows, begin=None):
        solved.extend([len(rows)] * (begin is None))
        return call(self, runner, rows, begin)

    monkeypatch.setattr(way.ByKernels, "__call__", counted)
    beta = np.array([0.1, 0.41, 0.6])
    for cover, price in ((0.1, 1), (0.9, 5)):
        draws = {"beta": beta, "cover": cover, "k": price}
        table = ensemble.evaluate(written(SIS), draws, ["I@0", "C@0", "cases@0"])
        assert table["I@0"].to_numpy() == pytest.approx(np.maximum(1 - 0.2 / beta, 0), abs=1e-12)
        assert (table["C@0"] == 3).all() and (table["cases@0"] == 0).all()
    assert solved == [3]


@pytest.mark.long
def test_a_draw_without_a_start_keeps_its_row(written):
    text = """
    states = { x = 1 }
    parameters = { r = -1 }
    equations = { x = "1 + r * x" }
    start = { at = "equilibrium" }
    """
    table = ensemble.evaluate(written(text), {"r": [-2, 1e-3]}, "x@1")
    assert table["x@1"][0] == pytest.approx(0.5)
    assert table["status"][1] == "undefined" and "no start" in table["reason"][1]


@pytest.mark.long
def test_the_long_run_and_diffrax_begin_at_the_start(written):
    """Below the threshold of 0.3 it would die out, and [states] is below that after time 0."""
    text = """
    states = { x = 0.2 }
    parameters = { least = 0.3, most = 2 }
    equations = { x = "x * (x - least) * (most - x)" }
    start = { at = "equilibrium", with = { least = 0.1, most = "most / 2" } }
    """
    table = ensemble.local_sensitivity(written(text), ["x@0", "x@equilibrium"], wrt="most")
    assert table["value"].tolist() == pytest.approx([1, 2])
    assert table["index"].tolist() == pytest.approx([1, 1])
    table = ensemble.local_sensitivity(written(SIS), "I@4", wrt="beta", engine="diffrax")
    p = {"beta": 0.5, "gamma": 0.2, "cover": 0.4, "effect": 0.5}
    assert table["index"][0] == pytest.approx(indices(lambda **p: logistic(4, **p), p)["beta"])


@pytest.mark.long
def test_indices_pass_through_a_cycle(written):
    def by_scipy(beta, gamma, swing, cut):
        def rates(t, y, share):
            return share * beta * (1 + swing * np.sin(np.pi * t / 10)) * y * (1 - y) - gamma * y

        start = solve_ivp(rates, (-300, 0), [0.01], args=(1,), **TIGHT).y[:, -1]
        return solve_ivp(rates, (0, 7), start, args=(1 - cut,), **TIGHT).y[0, -1]

    p = {"beta": 0.5, "gamma": 0.2, "swing": 0.5, "cut": 0.3}
    assert_right(written(SEASONAL), "I@7", by_scipy, p)


FORCED = """
period = 20
states = { x = 1 }
parameters = { a = 0.3, b = 0.1, lag = 3, swing = 0.5 }
definitions = { weekly = "cumulative(x, 7)", so_far = "cumulative(x)" }
equations = { x = "1 + swing * cos(2 * pi * t / 20) - a * x + b * delay(x, lag)" }
"""


def forced(a, b, lag, swing):
    """The mean, and the complex amplitude."""
    turn = 2j * np.pi / 20
    return 1 / (a - b), swing / (turn + a - b * np.exp(-turn * lag))


@pytest.mark.long
def test_cycles_with_delays_and_counts(written):
    def weekly(**p):
        mean, wave = forced(**p)
        return 7 * mean + abs(wave * (1 - np.exp(-0.7j * np.pi)) / (0.1j * np.pi))

    def at_2(**p):
        mean, wave = forced(**p)
        return mean + (wave * np.exp(0.2j * np.pi)).real

    p = {"a": 0.3, "b": 0.1, "lag": 3, "swing": 0.5}
    assert_right(written(FORCED), "weekly@cycle_max", weekly, p)
    assert_right(written(FORCED + 'start = { at = "cycle" }'), "x@2", at_2, p)
    table = ensemble.evaluate(written(FORCED), {"b": [0.1, -0.9]}, "so_far@cycle_max")
    assert table["so_far@cycle_max"][0] == pytest.approx(100)
    assert table["status"][1] != "ok"  # that delay makes it swing ever wider


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ('{ at = "cycle" }', "needs its period"),
        ('{ at = "equilibrium", period = 3 }', "goes with"),
        ('{ at = "equilibrium", with = { I = 0 } }', "I is a state"),
        ('{ at = "equilibrium", with = { covre = 0 } }', "Did you mean 'cover'"),
        ('{ at = "equilibrium", with = { cover = "I" } }', "numbers and parameters"),
        ('{ at = "rest" }', "'equilibrium' or 'cycle'"),
    ],
)
def test_a_wrong_start_is_refused(written, start, message):
    with pytest.raises(ensemble.InputError, match=message):
        written(SIS.partition("start =")[0] + f"start = {start}")


def test_a_cycle_must_repeat_before_time_0(written):
    with pytest.raises(ensemble.InputError, match="Before time 0, the model does not repeat"):
        ensemble.simulate(written(SEASONAL.replace("t < 0", "t < -50")), until=1)


@pytest.mark.long
def test_a_fit_finds_the_values_behind_the_start(written):
    times = np.arange(1.0, 9)
    fit = {
        "data": {
            "time": times,
            "seen": logistic(times, beta=0.7, gamma=0.2, cover=0.4, effect=0.8),
        },
        "estimate": ["beta", "effect"],
        "observe": {"seen": {"model": "I", "noise": "normal", "sd": 1e-3}},
    }
    model = written(SIS).set(beta={"range": [0.3, 1]}, effect={"range": [0, 1]})
    best = ensemble.fit(model, fit=fit, posterior=False, quiet=True).best
    assert best == pytest.approx({"beta": 0.7, "effect": 0.8}, rel=1e-4)

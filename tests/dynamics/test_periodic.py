"""Periodic R0 and the stable cycle, against published values, closed forms and SciPy."""

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from stratified import build, radius

import ensemble

# Bacaër (2007), Bulletin of Mathematical Biology 69, 1067-1091.
CHIKUNGUNYA = {
    "infected": ["Ev", "Iv", "E", "I"],
    "period": 360,
    "states": {"Ev": 0, "Iv": 0, "E": 0, "I": 1},
    "parameters": {"mu": 1 / 30, "swing": 0.94 / 1.06, "peak": 1.2 / 7},
    "flows": {
        "-> Ev": "peak / (1 + swing) * (1 + swing * cos(2 * pi * t / 360 - pi / 6)) * I",
        "Ev -> Iv": "Ev / 7",
        "Ev ->": "mu * Ev",
        "Iv ->": "mu * Iv",
        "-> E": "Iv / 4",
        "E -> I": "E / 4",
        "I ->": "I / 7",
    },
}
# Shulgin, Stone and Agur (1998), Bulletin of Mathematical Biology 60, 1123-1148.
CAMPAIGNS = {
    "infected": ["I"],
    "period": 1460,
    "states": {"S": 0.1, "I": 0.001, "R": 0.899},
    "parameters": {"beta": 1.5, "mu": 1 / 18250, "coverage": 0.5, "first": 100, "gap": 1460},
    "flows": {
        "-> S": "mu",
        "S -> I": "beta * S * I",
        "I -> R": "I / 8",
        **{f"{x} ->": f"mu * {x}" for x in "SIR"},
    },
    "events": {"campaign": {"at": "first", "every": "gap", "move": {"S -> R": "coverage * S"}}},
}
# x follows a sine; y is dosed once a period.
FORCED = {
    "period": "T",
    "states": {"x": 0, "y": 0},
    "parameters": {"k": 0.3, "swing": 0.8, "T": 10, "dose": 2, "first": 3},
    "equations": {"x": "1 + swing * sin(2 * pi * t / T) - k * x", "y": "-k * y"},
    "events": {"dosing": {"at": "first", "every": "T", "set": {"y": "y + dose"}}},
}
CYCLE = [f"{x}@cycle_{statistic}" for x in "xy" for statistic in ("mean", "max", "min")]


def indices(model, outputs, names):
    baseline = {names[0]: [model.parameters[names[0]]]}  # as a draw, which is not solved twice
    found = ensemble.local_sensitivity(model, outputs, baseline, wrt=names)
    return found.pivot(index="parameter", columns="output", values="index").loc[names, outputs]


def test_seasonal_r0_is_bacaers_and_without_a_swing_the_constant_one():
    draws = pd.DataFrame({"swing": [0.94 / 1.06, 0, 0, 0], "peak": [1.2 / 7, 0.1, 1e-3, 30]})
    found = ensemble.evaluate(build(**CHIKUNGUNYA), draws, "R0")["R0"]
    assert found[0] == pytest.approx(1.84096363, rel=1e-6)
    assert_allclose(found[1:], np.sqrt(draws.peak[1:] * 7 * 30 / 37 * 30 / 4), rtol=1e-6)


@pytest.mark.long
def test_indices_of_seasonal_r0():
    found = indices(build(**CHIKUNGUNYA), ["R0"], ["swing", "mu", "peak"])
    assert_allclose(found["R0"], [-0.406587, -0.631546, 0.5], atol=2e-6)


def pulsed_r0(p):
    """With one infected state, it is R0 at the mean of the disease-free cycle."""
    kept = np.exp(-p.mu * p.gap)
    mean = 1 - p.coverage * (1 - kept) / (p.mu * p.gap * (1 - (1 - p.coverage) * kept))
    return p.beta * mean / (1 / 8 + p.mu)


def test_r0_under_pulse_vaccination():
    model = build(**CAMPAIGNS)
    draws = pd.DataFrame(
        [(0.5, 100, 1460), (0.9, 0, 1460), (0.3, 5000, 365), (0, 1, 730), (1, 1460, 1460)],
        columns=["coverage", "first", "gap"],
    )
    draws.loc[5] = 0.5, 100, 1000
    found = ensemble.evaluate(model, draws, "R0")
    assert found["R0"][0] == pytest.approx(1.29024777, rel=1e-6)
    assert_allclose(found["R0"][:5], pulsed_r0(oracles.values(model, draws[:5])), rtol=1e-6)
    assert np.isnan(found["R0"][5]) and "does not repeat" in found["reason"][5]


@pytest.mark.long
def test_indices_of_r0_under_pulse_vaccination():
    model, names = build(**CAMPAIGNS | {"period": "gap"}), list(CAMPAIGNS["parameters"])
    found = indices(model, ["R0"], names)["R0"]
    assert found["coverage"] == pytest.approx(-1.184645, abs=2e-6)
    expected = [oracles.index(pulsed_r0, oracles.values(model), x) for x in names]
    assert_allclose(found, expected, atol=2e-6)


def forced(p):
    swing, kept = p.swing / np.hypot(p.k, 2 * np.pi / p.T), np.exp(-p.k * p.T)
    x = [1 / p.k, 1 / p.k + swing, 1 / p.k - swing]
    return np.array([*x, p.dose / (p.k * p.T), p.dose / (1 - kept), p.dose * kept / (1 - kept)])


def test_the_cycle_of_a_forced_and_of_a_dosed_state():
    model = build(**FORCED)
    draws = pd.DataFrame({"k": [0.3, 0.002, 1, 0.3], "T": [10, 7, 4, 10], "first": [3, 0, 9, 10]})
    found = ensemble.evaluate(model, draws, CYCLE)
    assert_allclose(found[CYCLE].T, forced(oracles.values(model, draws)), rtol=1e-6)


def test_indices_of_the_cycle_with_those_to_its_period():
    model, names = build(**FORCED), list(FORCED["parameters"])
    expected = [oracles.index(forced, oracles.values(model), x) for x in names]
    assert_allclose(indices(model, CYCLE, names), expected, atol=1e-5)


@pytest.mark.long
def test_a_seasonal_epidemic_with_a_conserved_total_and_yearly_treatment():
    model = build(
        infected=["I"],
        period=365,
        states={"S": 990, "I": 10, "R": 0},
        parameters={"beta": 0.2, "treated": 0.6, "day": 100},
        flows={
            "S -> I": "beta * (1 + 0.3 * cos(2 * pi * t / 365)) * S * I / (S + I + R)",
            "I -> R": "I / 10",
            "R -> S": "R / 50",
        },
        events={"treat": {"at": "day", "every": 365, "move": {"I -> S": "treated * I"}}},
    )

    def settled(p):
        def rates(t, y):
            new = p.beta * (1 + 0.3 * np.cos(2 * np.pi * t / 365)) * y[0] * y[1] / 1000
            return (1000 - y[0] - y[1]) / 50 - new, new - y[1] / 10, y[1]

        def turn(t, y):
            return rates(t, y)[1]

        y = [990, 10, 0]
        for _ in range(8):
            start = y[0] + p.treated * y[1], (1 - p.treated) * y[1], 0
            span = p.day, p.day + 365
            run = solve_ivp(rates, span, start, "DOP853", events=turn, rtol=1e-12, atol=1e-12)
            y = run.y[:, -1]
        extremes = [start[1], y[1], *run.y_events[0][:, 1]]
        return np.array([y[2] / 365, max(extremes), min(extremes)])

    outputs, p = ["I@cycle_mean", "I@cycle_max", "I@cycle_min"], oracles.values(model)
    found = ensemble.evaluate(model, {"beta": [0.2, 0.05]}, outputs)[outputs]
    assert_allclose(found, [settled(p), [0, 0, 0]], rtol=1e-5)
    expected = [oracles.index(settled, p, x) for x in model.parameters]
    assert_allclose(indices(model, outputs, list(model.parameters)), expected, atol=1e-4)


def test_a_longer_cycle_or_none_says_so():
    """The logistic map has a fixed point, then cycles of 2 and 4, and then chaos."""
    model = build(
        period=1,
        states={"x": 0.3},
        parameters={"r": 2.5},
        equations={"x": 0},
        events={"breed": {"at": 0.5, "every": 1, "set": {"x": "r * x * (1 - x)"}}},
    )
    found = ensemble.evaluate(model, {"r": [2.5, 2.95, 0.5, 3.2, 3.5, 3.9]}, "x@cycle_mean")
    assert_allclose(found["x@cycle_mean"], [0.6, 1 - 1 / 2.95, 0, *[np.nan] * 3], rtol=1e-7)
    assert found["reason"][3:5].str.contains("cycle of several periods").all()
    assert "no cycle of one period" in found["reason"][5]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"equations": {"x": "sin(t) - x", "y": "-y"}}, "rates differ a period later"),
        ({"equations": {"x": "exp(-t) - x", "y": "-y"}}, "rates differ a period later"),
        ({"events": {"dosing": {"at": 3, "set": {"y": 1}}}}, "dosing does not go on repeating"),
        ({"events": {"dosing": {"at": 3, "every": 4, "set": {"y": 1}}}}, "`every` of dosing"),
        ({"events": {"dosing": {"at": 3, "every": 5, "set": {"y": "t"}}}}, "differ a period later"),
        ({"events": {"late": {"when": "t > 5000", "set": {"k": 1}}}}, "does not repeat"),
        ({"equations": {"x": "(t > 5000) - x", "y": "-y"}}, "many periods later"),
        ({"equations": {"x": "(t > 22) * (t < 27) - x", "y": "-y"}}, "some periods later"),
        (
            {
                "series": {"rain": {"times": [0, 5], "values": [1, 2]}},
                "equations": {"x": "rain - x", "y": "-y"},
            },
            "no `period` of its own",
        ),
    ],
)
def test_a_model_that_does_not_repeat_is_refused(changes, message):
    with pytest.raises(ensemble.InputError, match=message):
        ensemble.evaluate(build(**FORCED | changes), outputs="x@cycle_mean")


@pytest.mark.long
def test_r0_with_strata_a_repeating_series_and_events_on_a_parameter_and_on_the_infected():
    contacts = np.array([[2, 0.5], [1, 0.3]])
    model = build(
        infected=["I"],
        period=20,
        strata={"age": ["young", "old"]},
        states={"S[age]": 1, "I[age]": 0.01},
        parameters={"C[age, age]": contacts.tolist(), "beta": 0.2, "open": 1, "cured": 0.5},
        series={"wet": {"times": [0, 8], "values": [0.2, 1.5], "period": 20}},
        flows={
            "-> S[a]": 0.1,
            "S[a] ->": "0.1 * S[a]",
            "S[a] -> I[a]": "beta * open * wet * S[a] * sum(C[a, b] * I[b] for b)",
            "I[a] ->": "0.2 * I[a]",
        },
        events={
            "close": {"at": 15, "every": 20, "set": {"open": 0.4}},
            "reopen": {"at": 3, "every": 20, "set": {"open": 1}},
            "treat": {"at": 8, "every": 20, "move": {"I[young] ->": "cured * I[young]"}},
        },
    )

    def r0(p):
        def growth(number):
            def rates(t, y, level):
                f = p.beta * level * np.interp(t, [0, 8, 20], [0.2, 1.5, 0.2]) * contacts
                return (f / number @ y.reshape(2, 2)).ravel() - 0.2 * y

            y = np.eye(2).ravel()
            for *span, level in ((0, 3, 0.4), (3, 8, 1), (8, 15, 1), (15, 20, 0.4)):
                y = solve_ivp(rates, span, y, "DOP853", args=[level], rtol=1e-12, atol=1e-15).y[
                    :, -1
                ]
                y[:2] *= 1 - p.cured * (span[1] == 8)
            return np.log(radius(y.reshape(2, 2)))

        return brentq(growth, 0.5, 5, xtol=1e-13)

    p, names = oracles.values(model), ["beta", "cured"]
    found = ensemble.local_sensitivity(model, "R0", {"beta": [0.2]}, wrt=names)
    assert_allclose(found["value"], r0(p), rtol=1e-6)
    assert_allclose(found["index"], [oracles.index(r0, p, x) for x in names], atol=1e-5)


def test_the_cycle_of_a_definition_beside_a_count():
    model = build(
        period=1,
        states={"x": 0},
        definitions={"twice": "2 * x", "total": "cumulative(x)"},
        equations={"x": "3 + sin(2 * pi * t) - x"},
    )
    found = ensemble.evaluate(model, {"x": [0]}, "twice@cycle_mean")
    assert found["twice@cycle_mean"][0] == pytest.approx(6, rel=1e-6)

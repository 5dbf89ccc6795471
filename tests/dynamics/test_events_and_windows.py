"""Events as people write them, what holds before and after those, and counts over a window."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from stratified import build

import ensemble

SIR = {
    "infected": ["I"],
    "states": {"S": 1980, "I": 20, "R": 0},
    "parameters": {"b": 0.5, "g": 0.2, "cap": 100, "gap": 10},
    "flows": {"S -> I": "b * S * I / 2000", "I -> R": "g * I"},
}


def test_r0_is_from_before_an_event_that_repeats():
    model = build(**SIR, events={"wane": {"at": 5, "every": 20, "move": {"R -> S": "R"}}})
    assert ensemble.evaluate(model, outputs="R0")["R0"][0] == pytest.approx(2.5)


def test_a_trigger_of_equality_fires_as_its_sides_cross():
    model = build(**SIR, events={"stop": {"when": "I == cap", "set": {"b": 0}, "once": True}})

    def rates(t, y):
        return [-0.5 * y[0] * y[1] / 2000, (0.5 * y[0] / 2000 - 0.2) * y[1]]

    path = solve_ivp(rates, (0, 9), [1980, 20], events=lambda t, y: y[1] - 100, rtol=1e-11)
    found = ensemble.evaluate(model, {"cap": [100]}, "I@20")["I@20"][0]
    assert found == pytest.approx(100 * np.exp(-0.2 * (20 - path.t_events[0][0])), 1e-6)


def test_an_event_may_set_its_own_interval():
    event = {"at": 1, "every": "gap", "set": {"n": "n + 1", "gap": "2 * gap"}}
    model = build(states={"n": 0}, parameters={"gap": 1}, equations={"n": 0}, events={"e": event})
    runs = ensemble.simulate(model, {"gap": [1]}, [20], events=True)
    assert_allclose(runs.events["time"], [1, 3, 7, 15])
    assert runs["gap"][0, 0] == 16


def test_an_equilibrium_is_that_after_the_last_event():
    flows = {"S -> I": "b * S * I / 2000", "I -> S": "g * I"}
    sections = SIR | {"states": {"S": 1980, "I": 20}, "flows": flows}
    events = {"nets": {"at": 400, "set": {"b": "0.8 * b"}}, "leave": {"at": 9, "set": {"S": "S"}}}
    found = ensemble.local_sensitivity(build(**sections, events=events), "I@equilibrium", wrt=["b"])
    assert_allclose(found[["value", "index"]].iloc[0], [2000 * (1 - 0.2 / 0.4), 1], 1e-6)
    events["leave"]["every"] = 50
    with pytest.raises(ensemble.InputError, match="leave goes on repeating"):
        ensemble.evaluate(build(**sections, events=events), outputs="I@equilibrium")


def test_a_window_keeps_its_digits_far_into_the_tail():
    model = build(
        states={"x": 1000},
        parameters={"k": 0.5},
        definitions={"daily": "cumulative(k * x, 1)"},
        equations={"x": "-k * x"},
    )
    assert ensemble.simulate(model, {"k": [0.5]}, [1])["daily"] == pytest.approx(
        -1000 * np.expm1(-0.5)
    )
    times = np.array([2, 30, 100, 250])
    found = ensemble.local_sensitivity(
        model, [f"daily@{t}" for t in times], {"k": [0.5]}, wrt=["k"]
    )
    assert_allclose(found["value"], 1000 * np.exp(-0.5 * times) * np.expm1(0.5), 1e-5)
    assert_allclose(found["index"], 0.5 * (np.exp(0.5) / np.expm1(0.5) - times), 1e-4)

"""Jumps, kinks, pulses and thresholds, against closed forms and SciPy restarted at each break."""

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import ensemble
from ensemble.model.equations import switches


def model_of(written, states, parameters, rates, section="equations", more=""):
    def lines(entries):
        return "".join(f'"{key}" = {value!r}\n' for key, value in entries.items())

    text = f"[states]\n{lines(states)}[parameters]\n{lines(parameters)}[{section}]\n{lines(rates)}"
    return written(text + more)


def slopes(model, outputs, **options):
    """Each output's value, and its derivative to each parameter."""
    found = ensemble.local_sensitivity(model, outputs, **options)
    count = found["parameter"].nunique()
    return found["value"].to_numpy()[::count], found["derivative"].to_numpy().reshape(-1, count)


def test_brief_things_in_ten_years(written):
    areas = {
        "max(0, 1 - abs(t - a) / w)": 1,
        "exp(-((t - 2 * a) / w)^2)": np.sqrt(np.pi),
        "exp(-((day - 3 * a) / w)^2)": np.sqrt(np.pi),
        "if(day > 4 * a and day < 4 * a + w, 1, 0)": 1,
        "(mod(t, 365) < w)": 10,
    }
    rates = {f"x{k}": f"-0.1 * x{k} * {pulse}" for k, pulse in enumerate(areas)}
    model = model_of(
        written, dict.fromkeys(rates, 50) | {"day": 0}, {"a": 617.3, "w": 0.4}, rates | {"day": 1}
    )
    value, slope = slopes(model, [f"{name}@3650" for name in rates])
    area = 0.1 * np.array(list(areas.values()))
    assert_allclose(value, 50 * np.exp(-0.4 * area), rtol=1e-6)
    assert_allclose(slope, np.c_[0 * area, -area * value], rtol=1e-5, atol=1e-6)


def test_derivatives_pass_through_kinks_and_jumps_that_fall_together(written):
    rates = {"x": "min(1, max(0, (t - a) / w))", "y": "2 * (t < a) + 5 * (t >= b)"}
    more = '[definitions]\non = "(t < a) + (t >= b)"\ntent = "min(t, 3 * a - 2 * t)"\n'
    model = model_of(written, {"x": 0, "y": 0}, {"a": 4, "b": 4, "w": 2}, rates, more=more)
    outputs = ["x@10", "y@10", "on@mean", "on@max", "tent@max", "tent@argmax"]
    value, slope = slopes(model, outputs, until=10)
    assert_allclose(value, [5, 38, 1, 1, 4, 4])
    expected = [[-1, 0, -0.5], [2, -5, 0], [0.1, -0.1, 0], [0, 0, 0], [1, 0, 0], [1, 0, 0]]
    assert_allclose(slope, expected, atol=1e-8)


def test_a_state_that_only_grazes_its_threshold(written):
    rates = {"x": "v", "v": "-x", "above": "x > c"}
    model = model_of(written, {"x": 0, "v": 1, "above": 0}, {"c": 0.9}, rates)
    c = np.array([0.5, 0.99, 0.9999, 1.01])
    found = ensemble.local_sensitivity(model, "above@3", {"c": c}, rtol=1e-10)
    assert_allclose(found["value"], 2 * np.arccos(np.minimum(c, 1)), rtol=1e-5)
    assert_allclose(found["derivative"], [*(-2 / np.sqrt(1 - c[:3] ** 2)), 0], rtol=1e-5)


def test_a_stock_that_runs_out_stays_empty(written):
    rates = {"S": "-if(S > 0, d, 0)", "V": "if(S / 50 > 0, d, 0)"}
    model = model_of(written, {"S": 300, "V": 0}, {"d": 7}, rates)
    runs = ensemble.simulate(model, {"d": [7, 1, 1e4]}, [20, 100])
    assert_allclose(runs["V"], [[140, 300], [20, 100], [300, 300]], rtol=1e-9)
    assert runs["S"][0, 1] == 0 and not any(runs.reason)


def test_thresholds_hold_states_and_let_them_go(written):
    flows = {
        "-> S": "b",
        "S -> V": "if(S >= 0, d, 0) * (t < 60)",
        "-> I": "0.1 * I",
        "I ->": "if(I > cap, 40 - t / 2, 0)",
    }
    model = model_of(
        written, {"S": 90, "V": 0, "I": 50}, {"b": 1, "d": 4, "cap": 100}, flows, "flows"
    )
    value, slope = slopes(model, ["S@50", "V@50", "S@70", "I@50", "I@70"])

    def released(p):  # at t = 80 - cap / 5, when treatment no longer keeps up
        return 350 - 5 * 70 + 50 * np.exp(0.1 * (70 - 80 + p / 5))

    assert_allclose(value, [0, 140, 10, 100, released(100)], rtol=1e-6)
    expected = [[0, 0, 0], [50, 0, 0], [10, 0, 0], [0, 0, 1], [0, 0, np.e]]
    assert_allclose(slope, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.long
def test_a_switch_that_flips_ever_faster_says_so(written):
    flows = {
        "S -> E": "if(I > c, 0.05, b) * S * I / 1000",
        "E -> I": "0.3 * E",
        "I -> S": "0.1 * I",
    }
    model = model_of(written, {"S": 990, "E": 0, "I": 10}, {"b": 0.5, "c": 100}, flows, "flows")
    row = ensemble.evaluate(model, {"c": [100]}, ["I@365", "E@365"]).iloc[0]
    assert row["status"] == "ok" and "averaged" in row["reason"]
    assert_allclose([row["I@365"], row["E@365"]], [100, 100 / 3], rtol=1e-7)


@pytest.mark.long
def test_endless_flips_about_0_are_averaged(written):
    rates = {"x": "v", "v": "if(x > 0, -1, 2) - k * v"}
    model = model_of(written, {"x": 1, "v": 0}, {"k": 1}, rates, more='[definitions]\nup = "x > 0"')
    row = ensemble.evaluate(model, {"k": [1]}, ["x@200", "up@200"]).iloc[0]
    assert row["status"] == "ok" and "averaged" in row["reason"]
    assert_allclose([row["x@200"], row["up@200"]], [0, 2 / 3], atol=1e-8)


def test_a_daily_jump_on_a_counting_state_is_no_chatter(written):
    rates = {"x": "k * abs(sin(pi * day / 1000)) + floor(day)", "day": 1}
    model = model_of(written, {"x": 0, "day": 0}, {"k": 1}, rates)
    row = ensemble.evaluate(model, {"k": [1]}, "x@21000").iloc[0]
    assert row["x@21000"] == pytest.approx(42_000 / np.pi + 21_000 * 20_999 / 2, rel=1e-8)


def test_a_root_empties_in_finite_time(written):
    rates = {"x": "-k * sqrt(x)", "y": "k * sqrt(x)", "z": "-k * z^p", "w": "k * z^p"}
    model = model_of(written, {"x": 9, "y": 0, "z": 8, "w": 0}, {"k": 2, "p": 2 / 3}, rates)
    value, slope = slopes(model, ["x@2", "x@5", "y@5", "z@5", "w@5"])
    assert_allclose(value, [1, 0, 9, 0, 8], rtol=1e-6)
    assert_allclose(slope[:, 0], [-2, 0, 0, 0, 0], atol=1e-5)


def test_every_draw_keeps_its_derivative_when_a_root_empties(written):
    model = model_of(written, {"x": 9, "area": 0}, {"k": 2}, {"x": "-k * sqrt(x)", "area": "x"})
    k = np.linspace(1.9, 4, 100)
    found = ensemble.local_sensitivity(model, "area@5", {"k": k})
    assert_allclose(found["value"], 18 / k, rtol=1e-6)
    assert_allclose(found["derivative"], -18 / k**2, rtol=1e-6)


def test_a_delay_brings_a_brief_pulse_back(written):
    rates = {"x": "delay(max(0, 1 - abs(t - a) / w), T)"}
    model = model_of(written, {"x": 1}, {"a": 100, "w": 0.5, "T": 77}, rates)
    value, slope = slopes(model, "x@3650")
    assert_allclose([*value, *slope[0]], [1.5, 0, 1, 0], atol=1e-6)


@pytest.mark.optimised
@pytest.mark.parametrize("size, life, end", [(1, 60, 12_000), (4e6, 200, 45_000)])
def test_infection_returns_from_a_deep_trough(written, size, life, end):
    def susceptible(p):
        def rates(t, y):  # of S and log I, which has no trough
            return [p.mu * (1 - y[0]) - p.b * y[0] * np.exp(min(y[1], 0)), p.b * y[0] - 0.2 - p.mu]

        path = solve_ivp(rates, (0, end), [0.99, np.log(0.01)], "DOP853", rtol=1e-13, atol=1e-13)
        assert path.y[1].min() < -200
        return size * path.y[0, -1]

    rates = {"S": "mu * (N - S) - b * S * I / N", "I": "b * S * I / N - (0.2 + mu) * I"}
    parameters = {"b": 0.8, "mu": 1 / (365 * life), "N": size}
    model = model_of(written, {"S": 0.99 * size, "I": 0.01 * size}, parameters, rates)
    p, output = oracles.values(model), f"S@{end}"
    row = ensemble.local_sensitivity(model, output, wrt="b").iloc[0]
    many = ensemble.simulate(model, {"b": [0.8, 0.3]}, [end])["S"]
    assert_allclose([row["value"], many[0, 0]], susceptible(p), rtol=1e-5)
    assert row["index"] == pytest.approx(oracles.index(susceptible, p, "b", 1e-5), rel=1e-4)


@pytest.mark.parametrize(
    "exponent, marked",
    [("a - x", True), ("-2 * x + a", True), ("-2 * x - a", False), ("2 * x + a", False)],
)
def test_an_exponent_may_make_a_pulse_only_if_its_terms_can_cancel(written, exponent, marked):
    system = model_of(written, {"x": 0}, {"a": 1}, {"x": f"exp({exponent})"}).system
    assert bool(switches.find(system, system.rates)) == marked

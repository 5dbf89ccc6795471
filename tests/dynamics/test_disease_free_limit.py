"""R0 is right, or absent for the true reason: with empty groups, or populations that die out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from stratified import build

import ensemble


def r0(model, draws=None):
    return ensemble.evaluate(model, draws, "R0")


def test_an_empty_age_with_a_latent_stage_takes_no_part():
    contacts = np.array([[5, 2, 3], [1, 4, 2], [2, 2, 7]])
    model = build(
        infected=["E", "I"],
        strata={"age": 3},
        states={"S[age]": [400, 0, 599], "E[age]": 0, "I[age]": [0, 0, 1]},
        parameters={"C[age, age]": contacts, "q": 0.1, "s": 0.3, "g": 0.5},
        definitions={"N[a]": "S[a] + E[a] + I[a]", "sick[a]": "if(N[a] > 0, I[a] / N[a], 0)"},
        flows={
            "S[a] -> E[a]": "q * S[a] * sum(C[a, b] * sick[b] for b)",
            "E[a] -> I[a]": "s * E[a]",
            "I[a] -> S[a]": "g * I[a]",
        },
    )
    found = ensemble.local_sensitivity(model, "R0", wrt=["q", "s", "g"])
    assert_allclose(found["value"], np.linalg.eigvals(contacts[::2, ::2]).max() * 0.1 / 0.5)
    assert_allclose(found["index"], [1, 0, -1], atol=1e-9)


HOSTS_AND_VECTORS = {
    "infected": ["I", "Y"],
    "states": {"S": 995, "I": 5, "X": 3000, "Y": 0},
    "parameters": {"born": 0.1, "hatch": 300, "a": 0.2, "r": 0.05, "mu": 1e-4, "g": 0.1},
    "flows": {
        "-> S": "born",
        "S -> I": "a * Y * S / (S + I)",
        "I -> S": "r * I",
        "-> X": "hatch",
        "X -> Y": "a * X * I / (S + I)",
        **{f"{x} ->": f"mu * {x}" for x in "SI"},
        **{f"{x} ->": f"g * {x}" for x in "XY"},
    },
}


def test_r0_is_a_limit_where_a_population_dies_out():
    model, usual = build(**HOSTS_AND_VECTORS), np.sqrt(0.04 * 3 / (0.0501 * 0.1))
    found = r0(model, {"born": [0.1, 0, 0.1, 0], "hatch": [300, 300, 0, 0]})
    # Without hosts it grows beyond bound, without vectors it is 0, and without either it has none.
    assert_allclose(found["R0"], [usual, np.nan, 0, np.nan])
    assert all("dies out" in reason for reason in found["reason"][[1, 3]])
    with pytest.warns(ensemble.Notice, match=f"those in S die out.*R0 is {usual:.4g}"):
        r0(model.set(born=0))


def test_a_number_that_does_not_depend_on_the_size_outlives_the_population():
    flows = {"S -> I": "b * S * I / (S + I)", "I ->": "(g + mu) * I", "S ->": "mu * S"}
    parameters = {"b": 0.6, "g": 0.15, "mu": 0.05}
    model = build(infected=["I"], states={"S": 99, "I": 1}, parameters=parameters, flows=flows)
    found = ensemble.local_sensitivity(model, "R0")
    assert_allclose(found["value"], 3)
    assert_allclose(found["index"], [1, -0.75, -0.25])


def test_the_susceptible_may_be_what_is_left_of_the_others():
    model = build(
        infected=["E", "I"],
        states={"E": 0, "I": 0.01, "R": 0, "V": 0, "W": 0},
        parameters={"b": 0.9, "g": 0.25, "nu": 0.01, "w": 0.04},
        definitions={"S": "1 - E - I - R - V - W"},
        equations={
            "E": "b * I * S - E / 3",
            "I": "E / 3 - g * I",
            "R": "g * I - w * R",
            "V": "nu * S - w * V",
            "W": "w * V - w * W",
        },
        new_infections={"E": "b * I * S"},
    )
    assert r0(model)["R0"][0] == pytest.approx(0.9 / 0.25 / (1 + 2 * 0.01 / 0.04))


@pytest.mark.parametrize(
    "flows",
    [
        {"-> z": "a * I", "z ->": ["a * I * z", "g * z"], "w -> z": 0},
        {"-> z": "a * I * (1 - z)", "z ->": "g * z", "w -> z": 0},
        {"-> z": "a * I * rest", "z ->": "g * z", "w -> z": 0},
        {"-> z": "a * I * w", "w ->": "a * I * w", "z -> w": "g * z"},
    ],
)
def test_an_infection_may_be_written_as_a_gain_from_nowhere(flows):
    with pytest.warns(ensemble.Notice, match="is taken as new infections of z"):
        model = build(
            infected=["I", "z"],
            states={"S": 0.99, "I": 0.01, "w": 1, "z": 0},
            parameters={"m": 5, "a": 0.1, "r": 0.05, "g": 0.25},
            definitions={"rest": "1 - z"},
            flows={"S -> I": "m * a * z * S", "I -> S": "r * I"} | flows,
        )
    assert r0(model)["R0"][0] == pytest.approx(2)


SIR = {
    "infected": ["I"],
    "states": {"S": 1980, "I": 20, "R": 0},
    "parameters": {"b": 0.5, "g": 0.2, "cap": 100, "gap": 10},
    "flows": {"S -> I": "b * S * I / 2000", "I -> R": "g * I"},
}


def test_r0_is_from_before_an_event_that_repeats():
    model = build(**SIR, events={"wane": {"at": 5, "every": 20, "move": {"R -> S": "R"}}})
    assert r0(model)["R0"][0] == pytest.approx(2.5)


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


def test_an_element_outside_its_stratum_is_named_where_it_divides():
    sections = {"strata": {"age": 3}, "states": {"x[age]": 1}, "equations": {"x[a]": "r[a]"}}
    parameters = {"edge[age]": [0, 1, 4], "r[age]": "1 / (edge[age + 1] - edge[age])"}
    with pytest.warns(ensemble.Notice, match=r"edge\[age \+ 1\] lies outside age where that is 3"):
        build(parameters=parameters, **sections)
    with ensemble.errors.collected_notices() as told:
        build(parameters=parameters | {"r[last]": 0}, **sections)
    assert not told


def test_a_window_keeps_its_digits_far_into_the_tail():
    model = build(
        states={"x": 1000},
        parameters={"k": 0.5},
        definitions={"daily": "cumulative(k * x, 1)"},
        equations={"x": "-k * x"},
    )
    times = np.array([2, 30, 100, 250])
    found = ensemble.local_sensitivity(
        model, [f"daily@{t}" for t in times], {"k": [0.5]}, wrt=["k"]
    )
    assert_allclose(found["value"], 1000 * np.exp(-0.5 * times) * np.expm1(0.5), 1e-5)
    assert_allclose(found["index"], 0.5 * (np.exp(0.5) / np.expm1(0.5) - times), 1e-4)


def test_check_asks_for_no_output_that_nobody_chose(cli, tmp_path):
    (tmp_path / "m.toml").write_text(
        'states = { x = 1 }\nparameters = { k = 1 }\nequations = { x = "-k * x * t" }'
    )
    assert "is valid" in cli("check", "m.toml").out

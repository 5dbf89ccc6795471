"""R0 is right, or absent for the true reason: with empty groups, or populations that die out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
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

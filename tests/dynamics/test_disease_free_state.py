"""A closed population's disease-free state keeps its people, and nothing else."""

import pytest

import ensemble
from ensemble.model.layout.document import Document
from ensemble.model.model import from_document
from ensemble.queries.solving.ways.choice import structure_of

PARAMETERS = {"b": 0.5, "g": 0.2, "xi": 0.01, "p": 0.3, "mild": "p * g"}
SIS = {"S -> I": "b * S * I / 1000", "I -> S": "g * I"}


def model(infected, states, flows):
    sections = {"infected": list(infected), "states": dict.fromkeys(states, 500), "flows": flows}
    return from_document(Document({"parameters": PARAMETERS, **sections}))


@pytest.mark.parametrize(
    "infected, states, flows, homes",
    [
        ("I", "SI", SIS, "SS"),
        ("I", "SI", SIS | {"S -> I": "b * S * I / 1e9"}, "SS"),
        ("I", "SI", SIS | {"S -> I": "b * S * I / (S + I)"}, "SS"),
        ("EI", "SEI", {"S -> E": SIS["S -> I"], "E -> I": "p * E", "I -> S": "g * I"}, "SSS"),
        (
            "IJ",
            "SIRJZ",
            {
                "S -> I": "b * S * (I + J)",
                "I -> R": "g * I",
                "R -> J": "p * R * (I + J)",
                "J -> Z": "g * J",
            },
            "SSSSS",
        ),
        ("IJ", "SITJ", SIS | {"T -> J": "b * T * J", "J -> T": "g * J", "I -> J": "p * I"}, "SSTT"),
        ("I", "VSI", SIS | {"V -> I": "p * b * V * I / 1000"}, "VSS"),
        (
            "IY",
            "SIXY",
            SIS
            | {
                "S -> I": "b * S * Y / 1000",
                "X -> Y": "b * X * I / 1000",
                "-> X": "p * (X + Y)",
                "X ->": "p * X",
                "Y ->": "p * Y",
            },
            "SSXX",
        ),
        (
            "IW",
            "SIRW",
            {"S -> I": "b * S * W", "I -> R": "g * I", "-> W": "xi * I", "W ->": "W"},
            "SSSW",
        ),
        (
            "IW",
            "SIW",
            {"S -> I": "b * S * W", "I ->": "g * I", "-> W": "100 * g * I", "W ->": "W"},
            "SSW",
        ),
        (
            "EAI",
            "SEAIRC",
            {
                "S -> E": "b * S * (A + I) / 1e6",
                "E ->": "g * E",
                "-> A": "mild * E",
                "-> I": "(1 - p) * g * E",
                "A -> R": "g * A",
                "I -> R": "g * I",
                "-> C": "mild * E",
            },
            "SSSSSC",
        ),
    ],
)
def test_where_everyone_belongs(infected, states, flows, homes):
    built = model(infected, states, flows)
    found = structure_of(built).origins
    assert "".join(states[i] for i in found) == homes


def test_r0_and_its_threshold_count_those_infected_at_the_start():
    sis = model("I", "SI", SIS)
    assert ensemble.evaluate(sis, outputs="R0")["R0"][0] == pytest.approx(2.5)
    found = ensemble.threshold(sis, "b", (0.1, 1))
    assert list(found.points["kind"]) == ["forward"] and found.branches["branch"].nunique() == 2
    assert found.points["value"][0] == pytest.approx(0.2)


def test_a_branch_that_cannot_be_followed_is_reported():
    waning = model("I", "SI", {"S -> I": SIS["S -> I"], "I ->": "g * I", "-> S": "g * delay(I, p)"})
    with pytest.warns(ensemble.Notice, match="could be followed"):
        ensemble.threshold(waning, "p", (1, 40))


def test_a_negative_start_is_noticed():
    with pytest.warns(ensemble.Notice, match="S starts below 0"):
        ensemble.evaluate(model("I", "SI", SIS), {"S": [1, -1]}, "R0")


@pytest.mark.parametrize(
    "change",
    [{}, {"N ->": "xi * I"}, {"S -> E": "b * S * I / 2000", "E -> I": "p * E * N / 2000"}],
    ids=["constant", "falling", "a factor"],
)
def test_a_state_that_holds_the_populations_size_hides_nobody(change):
    flows = {"S -> E": "b * S * I / N", "E -> I": "p * E", "I -> R": "g * I", "I ->": "xi * I"}
    flows |= {"N ->": 0, "I ->": "0 * I"} if "N ->" not in change else {}
    found = model("EI", "SEIRN", flows | change).set(R=0, S=1000, N=2000)
    exact = 0.5 / (0.2 + 0.01 * ("N ->" in change))
    assert ensemble.evaluate(found, outputs="R0")["R0"][0] == pytest.approx(exact, rel=1e-9)

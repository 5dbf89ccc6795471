"""A system keeps its transitions, whichever way the model was written."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from stratified import build

import ensemble
from ensemble import InputError
from ensemble.expressions.printing import as_text
from ensemble.formats.loading import builtin_names
from ensemble.model.values import inputs

AGEING = {
    "strata": {"age": 3},
    "states": {"S[age]": 5, "I[age]": 1, "D": 0},
    "parameters": {"b": 0.3, "g": 0.1, "f": 0.2, "k[age]": [1, 2, 3]},
}


def named(transition):
    def side(ends):
        return " + ".join(f"{as_text(end.count)} {end.state}" for end in ends)

    return f"{side(transition.takes)} -> {side(transition.gives)}".strip()


def assert_they_add_up(model):
    system, rows = model.rows({}, 1)
    p = system.resolve(rows.T, np, inputs.data(model, system))[0]
    y = system.split(np.random.default_rng(0).uniform(1, 2, (len(model.states), 1)))

    def value(node):
        return system.compute([node], np.zeros(1), y, p)[0]

    net = dict.fromkeys(system.states, 0.0)
    for transition in system.transitions:
        for end in transition.takes:
            net[end.state] = net[end.state] - value(end.flow)
        for end in transition.gives:
            net[end.state] = net[end.state] + value(end.flow)
    for state, rate in zip(system.states, system.rates, strict=True):
        assert_allclose(*np.broadcast_arrays(net[state], value(rate)), rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize("name", builtin_names())
def test_those_of_a_built_in_model_add_up_to_its_rates(name):
    assert_they_add_up(ensemble.load_model(name))


def test_equations_in_pieces_pair_up():
    equations = {
        "S[a]": "-b * k[a] * S[a] * sum(I) + (1 - f) * g * I[a]",
        "I[a]": "b * k[a] * S[a] * sum(I) - g * I[a] + I[a - 1] / k[a - 1]",
        "I[last]": "-(g + f) * I[last]",
        "D": "f * I[last]",
    }
    model = build(**AGEING, equations=equations)
    assert_they_add_up(model)
    assert {"1 S -> 1 I", "1 I -> 1 S", "1 I -> 1 D"} <= set(map(named, model.system.transitions))


def test_a_loss_from_every_age_is_not_one_gain():
    model = build(**AGEING, equations={"S[a]": "-b", "I[a]": "0", "D": "b"})
    assert sorted(map(named, model.system.transitions)) == ["-> 1 D", "1 S ->"]


def test_deep_brackets_are_paired_at_once():
    nested = "x"
    for _ in range(20):
        nested = f"a * (a + {nested})"
    model = build(states={"x": 1, "y": 0}, parameters={"a": 0.5}, equations={"x": nested, "y": 0})
    assert_they_add_up(model)


def test_a_flow_with_counts_has_the_closed_form():
    """With P' = -2 k P², P is P(0) / (1 + 2 k P(0) t)."""
    model = build(
        states={"P": 10, "Q": 0, "W": 0},
        parameters={"k": 0.01, "n": 4},
        flows={"2 P -> Q + (n - 1) W": "k * P^2"},
    )
    assert list(map(named, model.system.transitions)) == ["2 P -> 1 Q + n - 1 W"]
    assert_allclose(ensemble.simulate(model, times=[5]).values[0, 0], [5, 2.5, 7.5], rtol=1e-6)


@pytest.mark.parametrize(
    "arrow, words",
    [("S + I -> 2 I", "both sides"), ("S + -> I", "state"), ("(m) S -> I", "'m' is not defined")],
)
def test_an_arrow_that_is_wrong_is_refused(arrow, words):
    with pytest.raises(InputError, match=words):
        build(states={"S": 1, "I": 1}, flows={arrow: "S * I"})


def test_sbml_keeps_its_stoichiometry(tmp_path):
    libsbml = pytest.importorskip("libsbml")
    document = libsbml.SBMLDocument(2, 4)
    sbml = document.createModel()
    for name, size in (("cell", 2), ("nucleus", 4)):
        compartment = sbml.createCompartment()
        compartment.setId(name), compartment.setSize(size)
    for name, where in (("A", "cell"), ("B", "cell"), ("C", "nucleus")):
        species = sbml.createSpecies()
        species.setId(name), species.setCompartment(where), species.setInitialConcentration(1)
    for product in "BC":
        reaction = sbml.createReaction()
        reaction.setId(f"to_{product}")
        reaction.addReactant(sbml.getSpecies("A"), 2)
        reaction.addProduct(sbml.getSpecies(product), 3)
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula("A"))
    libsbml.writeSBMLToFile(document, str(tmp_path / "m.xml"))
    model = ensemble.load_model(tmp_path / "m.xml")
    assert list(map(named, model.system.transitions)) == ["2 A -> 3 B", "2 / 2 A -> 3 / 4 C"]
    used = (1 - np.exp(-2)) / 2  # the integral of A, as A' = -2 A
    expected = [np.exp(-2), 1 + 3 / 2 * used, 1 + 3 / 4 * used]
    assert_allclose(ensemble.simulate(model, times=[1]).values[0, 0], expected, rtol=1e-6)

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from stratified import build

import ensemble
from ensemble.expressions.evaluation import Scope
from ensemble.expressions.parser import parse
from ensemble.model.notation.arrows import arrows
from ensemble.model.notation.diagram import diagram
from ensemble.model.notation.names import Names

AGES = Path(__file__).parents[2] / "experiments/models/three_ages.toml"
SVG = "{http://www.w3.org/2000/svg}"


def test_chitnis_has_the_arrows_of_the_papers_figure():
    found = {
        (x.source, x.target): x.rate for x in arrows(ensemble.load_model("chitnis2008").system)
    }
    between = {pair for pair in found if all(pair)}
    chains = ["S_h", "E_h", "I_h", "R_h", "S_h"], ["S_v", "E_v", "I_v"]
    assert between == {pair for own in chains for pair in zip(own, own[1:], strict=False)}
    assert found["I_h", "R_h"] == "gamma_h * I_h" and found["I_h", ""] == "(delta_h + f_h) * I_h"


@pytest.mark.parametrize("name", ["chitnis2008", "ducrot2008", "ankomah2012", "ross_macdonald"])
def test_the_arrows_add_up_to_the_equations(name):
    model, rng = ensemble.load_model(name), np.random.default_rng(0)
    names = [*model.states, *model.parameters, *model.definitions]
    scope = Scope({x: rng.uniform(0.1, 0.9) for x in names})
    net = dict.fromkeys(["", *model.states], 0.0)
    for arrow in arrows(model.system):
        net[arrow.source] -= (rate := scope.value(parse(arrow.rate)))
        net[arrow.target] += rate
    for state, text in model.file.equations.items():
        assert net[state] == pytest.approx(scope.value(parse(text)), rel=1e-12)


def test_strata_are_shown_once():
    model = ensemble.load_model(AGES)
    tree = ElementTree.fromstring(diagram(model.system, Names.of(model.written())))
    assert len(list(tree.iter(f"{SVG}rect"))) == len(model.system.states) < len(model.states)
    assert "age: 0-19, 20-39, 40+" in "".join(tree.itertext())


def test_check_draws_it_and_spares_a_file_that_exists(cli):
    cli("new", "m.toml")
    assert "S -> E  beta * S * I / N" in cli("check", "m.toml", "--diagram", "m.svg").out
    assert len(list(ElementTree.parse("m.svg").iter(f"{SVG}rect"))) == 4
    assert "exists" in cli("check", "m.toml", "--diagram", "m.svg", status=2).err
    assert "m.svg" in cli("check", "m.toml", "--diagram", "m.png", status=2).err


def test_a_models_text_stays_text(written):
    text = "<script>&"
    model = written(f"""
        description = "{text}"
        [strata]
        age = ["a<b", "c&d"]
        [states]
        "S[age]" = {{ value = 1, symbol = "{text}", description = "{text}" }}
        V = 0
        [parameters]
        k = {{ value = 1, symbol = "{text}" }}
        [flows]
        "S[a] ->" = "k * S[a] * (V < 1)"
        [events.round]
        at = 1
        move = {{ "S[a] -> V" = "S[a]" }}
    """)
    tree = ElementTree.fromstring(diagram(model.system, Names.of(model.written())))
    assert "a<b, c&d" in "".join(tree.itertext()) and "round" in tree.itertext()
    assert "<svg" in (html := model._repr_html_()) and "<script>" not in html


@pytest.mark.parametrize(
    "equations, expected",
    [
        ({"I": "-g * I", "A": "-g * A", "R": "g * (I + A)"}, "I>R A>R"),
        ({"C": "b * S * I", "S": "-b * S * I", "I": "I * (b * S - g)", "R": "g * I"}, "S>I I>R >C"),
        ({"I": "-g * I", "W": "n * g * I", "R": "(1 - f) * g * I"}, "I>R I> >W"),
        ({"S": "r * S * (1 - S / K)"}, ">S"),
    ],
)
def test_flows_are_found_however_the_equations_are_factored(equations, expected):
    parameters = dict.fromkeys("bgnfrK", 1)
    model = build(states=dict.fromkeys(equations, 1), parameters=parameters, equations=equations)
    found = arrows(model.system)
    assert {f"{x.source}>{x.target}" for x in found} == set(expected.split())

"""What a study or a single question says of its own accuracy."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ensemble
from ensemble.queries.solving import accuracy, differences, question

SPRING = """
states = { x = 2, v = 0 }
parameters = { k = { value = 1, percent = 10 }, rest = { value = 1.5, percent = 10 } }
equations = { x = "v + 0 * rest", v = "k * (rest - x)" }
"""
DRAIN = """
states = { S = 900, V = 0, W = 0 }
parameters = { d = { value = 6, range = [2, 8] }, w = 0.001 }
flows = { "S -> W" = "w * S", "S -> V" = "d" }
"""


def test_a_loose_study_says_so_and_a_tight_one_does_not(written, cli, tmp_path):
    written(SPRING)
    options = "run", "model.toml", "-o", "x@300", "--samples", 64
    loose = cli(*options, "--rtol", 1e-2, "--out", "loose").out
    assert "changes printed digits" in " ".join(loose.split()) and "--rtol" in loose
    result = ensemble.load_result("loose")
    draws = result.draws
    exact = draws.rest + (2 - draws.rest) * np.cos(300 * np.sqrt(draws.k))
    worst = np.abs(draws["x@300"] / exact - 1).max()
    assert 1 / 3 < result.manifest["accuracy"]["difference"] / worst < 3  # it is from a sample
    assert "changes printed digits" in (tmp_path / "loose/report.html").read_text("utf-8")
    assert "largest relative difference" in cli("analyse", "loose").out.replace("\n", " ")
    tight = cli(*options, "--rtol", 1e-9, "--out", "tight").out
    assert "Self-check" in tight and "--rtol" not in tight
    checked = json.loads((tmp_path / "tight/manifest.json").read_bytes())["accuracy"]
    assert 0 < checked["difference"] < 1e-6


def test_only_the_solvers_error_counts_as_constant(written):
    model = written(
        "states = { S = 1e9, I = 1, x = 1 }\nparameters = { b = { value = 0.3, percent = 20 } }\n"
        'flows = { "S -> I" = "b * S * I / 1e9", "-> x" = "20 * b * (3 - x)" }\n'
        'definitions = { N = "S + I" }'
    )
    found = ensemble.run(model, outputs=["S@10", "N@10", "x@10"], samples=256, quiet=True)
    assert_allclose(found.tables["sobol"]["ST"], [1, np.nan, np.nan], atol=0.02)


def test_a_negative_compartment_is_named_with_its_time_and_flow(written):
    model, when = written(DRAIN), 1000 * np.log(1 + 0.9 / 6)
    with pytest.warns(ensemble.Notice, match=f'S falls below 0 at time {when:.4g}, .*"S -> V"'):
        row = ensemble.evaluate(model, outputs="S@200").iloc[0]
    assert row["S@200"] == pytest.approx(6900 * np.exp(-0.2) - 6000) and row["status"] == "ok"
    result = ensemble.run(model, outputs="S@200", methods="prcc", samples=32, quiet=True)
    below = (result.draws["S@200"] < 0).sum()
    assert 0 < below < 32 and f"negative in {below} of 32 draws" in result.notices[-1]


def test_many_indices_are_checked_by_differences_and_a_wrong_one_is_caught(written, monkeypatch):
    model = written(
        """
        states = { x = 2 }
        parameters = { a = 0.3, b = 0.7, c = 1.5 }
        equations = { x = "b * c - a * x" }
        """
    )
    monkeypatch.setattr(differences, "_WORTHWHILE", 0)
    in_full, checked = [], accuracy.checked
    monkeypatch.setattr(accuracy, "checked", lambda *a, **k: in_full.append(1) or checked(*a, **k))

    rest, left = 0.7 * 1.5 / 0.3, np.exp(-1.2)
    x, of_inflow = rest + (2 - rest) * left, rest * (1 - left)
    right = np.array([-of_inflow - 1.2 * (2 - rest) * left, of_inflow, of_inflow]) / x
    assert_allclose(ensemble.local_sensitivity(model, "x@4")["index"], right, rtol=1e-6)
    assert not in_full

    def spoilt(*arguments, halves=question._in_halves):
        solution = halves(*arguments)
        return solution._replace(gradient=solution.gradient * [1, 1 + 1e-5, 1])

    monkeypatch.setattr(question, "_in_halves", spoilt)
    assert_allclose(ensemble.local_sensitivity(model, "x@4")["index"], right, rtol=1e-6)
    assert in_full

"""The other built-in models, and everything that the papers print."""

from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ensemble
from ensemble.formats.loading import builtin_names
from ensemble.queries import published

ROOT = Path(__file__).parents[2]
HOSTS = [
    "R0",
    "R0_without_adult",
    "R0_without_child",
    "T_child",
    "T_adult",
    "T_mosquito",
    "protect_mosquito",
]


def test_reproduce_agrees_with_the_papers_and_the_saved_tables(cli):
    cli("reproduce", "--out", "tables")
    for saved in sorted((ROOT / "results/published").glob("*.csv")):
        ours, kept = (
            pd.read_csv(path, dtype={"printed": str}) for path in (f"tables/{saved.name}", saved)
        )
        pd.testing.assert_frame_equal(ours, kept, rtol=1e-6, atol=1e-10)
    for name, count in (("chitnis2008", 286), ("chitnis2005", 256)):
        table = pd.read_csv(f"tables/{name}.csv")
        indices = table[
            table["quantity"].str.startswith("index") & table["where"].str.startswith("Table")
        ]
        assert len(indices) == count and (indices["verdict"] == "agrees").all()


def test_reproduce_fails_on_a_new_difference(cli, monkeypatch, tmp_path):
    block = '[[block]]\nscenario = "published"\nwhere = ""\nvalues = { R0 = "0.6788" }'
    (tmp_path / "ankomah2012.toml").write_text(block)
    monkeypatch.setattr(published, "_PRINTED", tmp_path)
    assert "DIFFERS" in cli("reproduce", status=1).out
    known = {"ours": 2.0, "verdict": "misprint", "why": ""}
    assert [published.judge("1.0", x, known)[0] for x in (2.0, 2.1)] == ["misprint", "DIFFERS"]


@pytest.mark.parametrize(
    "name, output, closed_form",
    [
        ("chitnis2005", "R0", oracles.chitnis_r0),
        ("ducrot2008", "R0", lambda p: np.sqrt(sum(oracles.ducrot_squares(p)))),
        ("ankomah2012", "R0", oracles.ankomah_r0),
        ("ngwa2001", "T_human", oracles.ngwa_t_human),
        ("ross_macdonald", "T_human", lambda p: p.m * p.a**2 * p.b / (p.mu * p.r)),
    ],
)
def test_closed_forms(name, output, closed_form):
    draws = ensemble.sample(name, 512, method="random")
    assert_allclose(
        ensemble.evaluate(name, draws, [output])[output],
        closed_form(oracles.values(ensemble.load_model(name), draws)),
        rtol=1e-8,
    )


@pytest.mark.parametrize("name", sorted(set(builtin_names()) - {"griffin2014"}))  # see its own file
@pytest.mark.parametrize(
    "samples", [8, pytest.param(None, marks=[pytest.mark.long, pytest.mark.optimised])]
)
def test_default_study_has_no_failed_draw(name, samples):
    result = ensemble.run(name, samples=samples, quiet=True)
    assert result.manifest["counts"] == {"ok": len(result.draws), "undefined": 0, "failed": 0}
    assert result.tables["sobol"]["ST"].notna().all()
    assumed = name in ("ankomah2012", "champagne2022", "ngwa2001", "ross_macdonald")
    assert result.tables["parameters"]["range"].eq("assumed").any() == assumed
    assert ("assumed" in " ".join(result.notices)) == assumed


def test_per_host_numbers_and_their_indices():
    draws = ensemble.sample("ducrot2008", 512, constraints="lambda_v > mu_v")
    found = ensemble.evaluate("ducrot2008", draws, HOSTS)
    child, adult = oracles.ducrot_squares(draws)
    expected = [
        np.sqrt(child + adult),
        np.sqrt(child),
        np.sqrt(adult),
        (child / (1 - adult)).where(adult < 1),
        (adult / (1 - child)).where(child < 1),
        child + adult,
        (1 - 1 / (child + adult)).clip(0),
    ]
    assert_allclose(found[HOSTS].T, expected, rtol=1e-7)
    assert found.loc[adult > 1, "reason"].str.contains("T_child: the other hosts").all()
    model = ensemble.load_model("ducrot2008", "low")
    for row in ensemble.local_sensitivity(model, HOSTS).query("output == 'T_child'").itertuples():
        index = oracles.index(
            lambda p: (s := oracles.ducrot_squares(p))[0] / (1 - s[1]),
            oracles.values(model),
            row.parameter,
        )
        assert row.index == pytest.approx(index, abs=1e-6)


@pytest.mark.parametrize(
    "name, scenario, outputs, expected",
    [
        ("ducrot2008", "high", HOSTS, [2.544187, 2.071275, 1.477399, np.nan, np.nan, 6.47289]),
        ("ducrot2008", "backward", ["R0"], [0.980022]),
        ("ducrot2008", "forward", ["R0", "i_e@equilibrium"], [0.994792, 0]),
        ("ankomah2012", "published", ["R0", "I_h@30", "I_h@equilibrium"], [0.678461, 250229.53, 0]),
        ("ankomah2012", "rescaled", ["R0"], [1.609592]),
        ("ngwa2001", "steady", ["T_human", "I_h@equilibrium"], [13.020156, 307.83451]),
        ("ngwa2001", "cycling", ["T_human", "I_h@equilibrium"], [43.768301, np.nan]),
    ],
)
def test_independently_recomputed_figures(name, scenario, outputs, expected):
    found = ensemble.evaluate(ensemble.load_model(name, scenario), outputs=outputs)
    assert_allclose(found[outputs].iloc[0, : len(expected)], expected, rtol=1e-6)
    if scenario == "cycling":
        assert all(x in found["reason"][0] for x in ("unstable disease-free", "@mean or @max"))


def test_the_start_decides_between_two_stable_equilibria():
    model = ensemble.load_model("chitnis2005", "backward")
    found = ensemble.evaluate(model, {"S_h": [300, 700] * 20}, ["i_h@equilibrium"])
    assert_allclose(found["i_h@equilibrium"], [0.32744, 0] * 20, rtol=2e-5)


@pytest.mark.parametrize(
    "name, rates", [("chitnis2005", oracles.chitnis), ("ducrot2008", oracles.ducrot)]
)
def test_equilibria_against_scipy(name, rates):
    model = ensemble.load_model(name, "low")
    outputs = [f"{state}@equilibrium" for state in model.states]
    draws = pd.concat([pd.DataFrame([model.parameters]), ensemble.sample(model, 32)])
    expected = [oracles.equilibrium(rates, p, model.start.values()) for p in oracles.draws(draws)]
    assert_allclose(
        ensemble.evaluate(model, draws, outputs)[outputs], expected, rtol=1e-6, atol=1e-9
    )

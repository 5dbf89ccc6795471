"""griffin2014, against answers that were computed with NumPy from its equations."""

from importlib.resources import files
from pathlib import Path

import pytest

import ensemble

pytestmark = [pytest.mark.long, pytest.mark.optimised]
MODEL = "griffin2014"


def test_the_equilibrium_at_three_eirs():
    outputs = ["prevalence_2_10@0", "daily_cases_under_5@0", "mosquitoes@0"]
    table = ensemble.evaluate(MODEL, {"EIR": [1, 10, 100]}, outputs)
    prevalence, cases, mosquitoes = table[outputs].to_numpy().T
    assert prevalence == pytest.approx([0.0743001, 0.3179489, 0.6891714], rel=1e-6)
    assert 365 * cases == pytest.approx([0.141679, 0.889511, 2.086761], rel=5e-6)
    assert mosquitoes == pytest.approx([0.929583, 4.904138, 41.58940], rel=1e-6)


def test_the_eir_of_a_prevalence():
    table = ensemble.calibrate(MODEL, {"prevalence_2_10@0": 0.3}, "EIR")
    assert table["EIR"][0] == pytest.approx(8.873505, rel=1e-6)


def test_nets_and_their_indices():
    model = ensemble.load_model(MODEL).set(net_coverage=0.5, net_start=100)
    right = {"EIR": 0.6967, "net_coverage": -1.1268, "net_start": 0.3446, "kill": -0.8186}
    outputs = ["prevalence_2_10@730", "cases_under_5@730"]
    table = ensemble.local_sensitivity(model, outputs, wrt=list(right)).set_index("parameter")
    assert table["value"].unique() == pytest.approx([0.1089436, 0.5508953], rel=1e-6)
    assert table[table["output"] == outputs[1]]["index"].to_dict() == pytest.approx(right, abs=1e-4)
    outputs = ["prevalence_2_10@1825", "cases_under_5@1825"]
    table = ensemble.evaluate(MODEL, {"net_coverage": [0.5], "net_start": [365]}, outputs)
    assert table[outputs].iloc[0].tolist() == pytest.approx([0.0911339, 1.696340], rel=1e-6)


def test_the_search_finds_the_same_start_from_afar():
    rough = {"T": 1e-4, "D": 1e-4, "P": 0, "A": 1e-3, "U": 0, "S": 3e-3, "IB": 1, "ICA": 1, "ID": 1}
    model = ensemble.load_model(MODEL).set(rough, Iv=0.001, Sv=1, L=1)
    table = ensemble.evaluate(model, {"EIR": [10]}, "prevalence_2_10@0")
    assert table["prevalence_2_10@0"][0] == pytest.approx(0.3179489, rel=1e-6)


def test_a_season_repeats_until_chemoprevention_lowers_it(written):
    text = (files("ensemble.formats") / "builtin/griffin2014.toml").read_text(encoding="utf-8")
    model = written(text.replace('at = "equilibrium"', 'at = "cycle"'))
    model = model.set(seasonality=0.8, smc_start=575)
    outputs = [f"daily_cases_under_5@{day}" for day in (0, 270, 365, 635)]
    table = ensemble.evaluate(model, {"smc_coverage": [0, 0.8]}, outputs)
    without, with_drugs = table[outputs].to_numpy()
    assert without[2:] == pytest.approx(without[:2], rel=1e-5)
    assert without[1] > 1.5 * without[0]
    assert with_drugs[3] < 0.8 * without[3]


def test_the_example():
    path = Path(__file__).parents[2] / "experiments/griffin2014_districts.toml"
    result = ensemble.run(path, samples=16, quiet=True)
    assert result.manifest["counts"] == {"ok": 48, "undefined": 0, "failed": 0}
    rows = result.tables["by_district"].set_index(["output", "district"])["value"]
    averted = rows["averted[nets](child_cases@730)"]
    assert averted["(all)"] == pytest.approx(averted.drop("(all)").sum())

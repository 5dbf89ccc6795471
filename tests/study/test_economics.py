"""[economics] in a study, on a model whose costs and cases have closed forms."""

import itertools

import numpy as np
import openpyxl
import pandas as pd
import pytest

import ensemble
from ensemble.display.money import Units, amount, tick
from ensemble.display.sentences import worded
from ensemble.report.answer import answer
from ensemble.study.experiment import describe

CLINIC = """
states = { x = 1 }
equations = { x = 0 }
events.campaign = { at = 0, add = { spent = "people * nets * price" } }
[parameters]
people = 1e6
nets = 0
drugs = 0
risk = { value = 1, range = [0.5, 1.5] }
effect = { value = 0.5, range = [0.2, 0.8] }
price = { value = 4, range = [3, 5] }
[definitions]
attack = "risk * x * (1 - effect * nets) * (1 - 0.4 * drugs)"
cases = "cumulative(people * attack)"
spared = "cumulative(people * (2 - attack))"
spent = "cumulative(people * drugs)"
"""
COMPARE = {"nothing": {}, "nets": {"nets": 1}, "drugs": {"drugs": 1}}
KEYS = {"cost": "spent@1", "burden": "cases@1", "currency": "$"}
NAMES = ["nothing", "nets", "drugs", "nets+drugs"]


def by_hand(draws, people=1e6):
    """Costs and cases, as [draw, strategy]."""
    nets, drugs = np.array([0, 1, 0, 1]), np.array([0, 0, 1, 1])
    risk, effect, price = (draws[[name]].to_numpy() for name in ("risk", "effect", "price"))
    return people * (nets * price + drugs), people * risk * (1 - effect * nets) * (1 - 0.4 * drugs)


@pytest.fixture
def run(written):
    def study(economics, out=None, text=CLINIC, **keys):
        keys = {"compare": COMPARE, "combine": True, "samples": 256, "methods": []} | keys
        return ensemble.run(written(text), out, economics=economics, quiet=True, **keys)

    return study


def opening(result):
    return [worded(sentence) for sentence in answer(result).sentences]


def test_the_choice_how_sure_it_is_and_what_to_measure(run, tmp_path):
    result = run(KEYS | {"threshold": 12}, tmp_path / "out", methods=["local", "sobol"])
    table = result.tables["economics"].set_index("strategy")
    assert list(table.index) == NAMES and result.manifest["outputs"] == ["cases@1", "spent@1"]
    assert list(table["standing"]) == ["frontier", "extendedly dominated", "frontier", "frontier"]
    assert table["acer"]["nets"] == pytest.approx(8, rel=2e-3)
    assert table["icer"].tolist()[2:] == pytest.approx([2.5, 4 / 0.3], rel=2e-3)
    assert table["net_benefit"]["drugs"] == pytest.approx(3.8e6, rel=2e-3)

    # By quadrature over the ranges.
    grid = (np.arange(60) + 0.5) / 60
    points = np.array(list(itertools.product(0.5 + grid, 0.2 + 0.6 * grid, 3 + 2 * grid)))
    cost, cases = by_hand(pd.DataFrame(points, columns=["risk", "effect", "price"]))
    benefit = -(12 * cases + cost)
    assert table["best"].tolist() == pytest.approx(np.bincount(benefit.argmax(1)) / 60**3, abs=0.03)
    cube, today = benefit.reshape(60, 60, 60, 4), benefit.mean(0).max()
    right = {"(all)": benefit.max(1).mean() - today}
    for name, others in (("risk", (1, 2)), ("effect", (0, 2)), ("price", (0, 1))):
        right[name] = cube.mean(others).max(1).mean() - today
    worth = result.tables["information"].set_index("parameter")["value"]
    assert worth.to_dict() == pytest.approx(right, abs=0.05 * right["(all)"])
    assert table["expected_loss"]["drugs"] == pytest.approx(worth["(all)"])

    ranks = result.tables["comparison"].query("output == 'cases@1'").set_index("parameter")
    assert (ranks["global_rank"].idxmin(), ranks["information_rank"].idxmin()) == ("risk", "effect")
    fund, sure, measure = opening(result)
    assert fund.startswith("Fund drugs") and "$1,000,000 more" in fund
    assert "256 draws" in sure and measure.startswith("Measure effect first")
    page = result.report().read_text(encoding="utf-8")
    assert "is worth more to measure" in page and page.index("Fund drugs") < page.index("The model")
    result.export(tmp_path / "all.xlsx"), result.export(tmp_path / "all.tex")
    assert openpyxl.load_workbook(tmp_path / "all.xlsx")["economics"]["A3"].value == "nets"
    assert r"cost (\$)" in (tmp_path / "all.tex").read_text(encoding="utf-8")


def test_another_threshold_or_budget_solves_nothing_again(run, tmp_path):
    out = tmp_path / "out"
    small = run(KEYS | {"budget": 2e6}, out)
    assert small.tables["allocation"]["strategy"].tolist() == ["drugs"]
    saved = {path: path.stat().st_mtime_ns for path in out.glob("**/part-*")}
    assert "too small for any plan" in opening(run(KEYS | {"budget": -1}, out))[0]
    assert "nothing below $2.50, then drugs from $2.50 and" in opening(run(KEYS, out))[0]
    assert not (out / "allocation.csv").exists()
    assert opening(run(KEYS | {"threshold": 0}, out))[0].startswith("Keep to nothing")
    assert saved == {path: path.stat().st_mtime_ns for path in out.glob("**/part-*")}


def test_a_benefit_ties_savings_and_harm_are_worded_rightly(run):
    compare = {"today": {"drugs": 1}, "same": {"drugs": 1}, "stop": {"drugs": 0}}
    keys = {"cost": "spent@1", "benefit": "spared@1", "threshold": 1, "burden_unit": "days"}
    result = run(keys, compare=compare, combine=False)
    table = result.tables["economics"]
    assert table["why"].tolist() == ["", "ties with today", "does harm; saves money"]
    assert table["acer"].isna().all() and table["benefit"][0] == pytest.approx(1.4e6, rel=1e-3)
    fund = opening(result)[0]
    assert fund.startswith("Fund stop") and "loses 400,0" in fund and "but saves 1,000,000" in fund


def test_a_draw_that_fails_in_one_strategy_is_left_out_of_all(run):
    text = CLINIC.replace("x = 0 }", 'x = "0 * sqrt(4.5 - nets * price)" }')
    result = run(KEYS | {"threshold": 12}, text=text)
    kept = result.draws.query("price <= 4.5")
    table = result.tables["economics"]
    assert table["burden"].tolist() == pytest.approx(by_hand(kept)[1].mean(0))
    assert table["note"][0].startswith(f"{256 - len(kept)} of 256 draws lack a value")


def test_a_budget_over_calibrated_districts_equals_brute_force(run):
    districts = {
        "district": ["A", "B", "C", "D"],
        "people": [1e4, 3e4, 2e4, 1e4],
        "survey": [0.4, 0.7, 1.5, 99],
    }
    targets = {"attack@0": {"value": "survey", "adjust": "risk", "between": [0.1, 5]}}
    result = run(KEYS | {"budget": 1.5e5}, districts=districts, targets=targets, samples=32)
    draws = result.draws
    each = [
        by_hand(draws[draws["district"] == x], n)
        for x, n in zip("ABC", (1e4, 3e4, 2e4), strict=True)
    ]
    cost, cases = np.array(each).transpose(1, 2, 0, 3)  # [draw, district, strategy]
    plans = np.array(list(itertools.product(range(4), repeat=3)))

    def best(cost, cases):
        spent, left = (x[range(3), plans].sum(1) for x in (cost, cases))
        return plans[np.where(spent <= 1.5e5, left, np.inf).argmin()]

    plan, table = best(cost.mean(0), cases.mean(0)), result.tables["allocation"]
    assert table["strategy"].tolist() == [*(NAMES[k] for k in plan), ""]
    assert table["chosen"][:3].tolist() == (list(map(best, cost, cases)) == plan).mean(0).tolist()
    assert "No draw meets the target" in table["note"][3]
    assert set(result.tables["information"]["parameter"]) == {"(all)", "effect", "price"}
    assert opening(result)[0].startswith("With a budget of $150,000, fund")
    assert "The plan" in result.report().read_text(encoding="utf-8")


@pytest.mark.long
def test_a_posterior_decides(run):
    fit = {
        "data": {"time": [0.5, 1], "seen": [1.2, 1.2]},
        "estimate": ["risk"],
        "observe": {"seen": {"model": "attack", "noise": "normal", "sd": 0.02}},
    }
    result = run(KEYS | {"threshold": 12}, fit=fit)
    cost, cases = by_hand(result.draws)
    assert result.tables["economics"]["burden"].tolist() == pytest.approx(cases.mean(0))
    assert cases[:, 0].mean() == pytest.approx(1.2e6, rel=0.01)
    assert opening(result)[0].startswith("Fund nets+drugs")
    assert "The fit" in result.report().read_text(encoding="utf-8")


def test_a_strategy_that_is_in_force_before_the_start_gets_a_notice(written):
    text = 'start = { at = "equilibrium", with = { nets = 0 } }' + CLINIC
    model = written(text.replace("x = 0 }", 'x = "1 - (1 + nets + drugs) * x" }'))
    with pytest.warns(ensemble.Notice, match="change drugs before time 0"):
        describe(model, {"compare": COMPARE, "economics": KEYS})


def test_scenarios_that_set_the_same_thing_are_not_mixed(written):
    compare = COMPARE | {"half": {"nets": 0.5}}
    _, experiment = describe(written(CLINIC), {"compare": compare, "combine": True})
    assert list(experiment.compare) == [*compare, "nets+drugs", "drugs+half"]
    many = "\n".join(f"p{k} = 0" for k in range(40))
    model = written(CLINIC.replace("[definitions]", f"{many}\n[definitions]"))
    compare = {f"s{k}": {f"p{k}": 1} for k in range(40)}
    with pytest.raises(ensemble.InputError, match="makes over 128"):
        describe(model, {"compare": compare, "combine": True})


@pytest.mark.parametrize(
    ("economics", "keys", "message"),
    [
        ({"cost": "spent@1"}, {}, "either `burden`"),
        (KEYS | {"benefit": "spared@1"}, {}, "either `burden`"),
        (KEYS | {"cost": "spent@series"}, {"until": 1}, "one number"),
        (KEYS | {"cost": "cases@1"}, {}, "cannot be both"),
        (KEYS | {"threshold": -1}, {}, "threshold"),
        (KEYS, {"compare": None}, "scenarios of"),
    ],
)
def test_wrong_economics_are_refused(run, economics, keys, message):
    with pytest.raises(ensemble.InputError, match=message):
        run(economics, **keys)


def test_money_reads_as_money():
    written = [amount(x) for x in (1e7, 1234.5, 10.8433, 0.32387, 4.2e-5, -20.0)]
    assert written == ["10,000,000", "1,234", "10.84", "0.324", "0.0000420", "-20"]
    assert [tick(x) for x in (2.5e6, 0.5, 40_000)] == ["2.5 million", "0.5", "40,000"]
    assert [Units(x, "", False).money(-5) for x in ("€", "KES")] == ["-€5", "-5 KES"]

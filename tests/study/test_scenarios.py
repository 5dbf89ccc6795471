"""Scenarios on the same draws. Cases come at a steady rate, which a campaign cuts by `effect`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ensemble
from ensemble.engine import compilation

MODEL = """
start_date = 2025-01-01
states = { cases = 0 }
equations = { cases = "rate * left" }
events.campaign = { at = "day", set = { left = "1 - effect" } }
[parameters]
rate = { value = 2, range = [1, 3] }
effect = { value = 0.5, range = [0.2, 0.8] }
day = 10
left = 1
[scenarios]
nothing = { effect = 0 }
late = { day = 2025-03-02 }
early = {}
"""
KEYS = {"outputs": ["cases@100", "cases@series"], "until": 100, "points": 3, "quiet": True}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    (path := tmp_path_factory.mktemp("scenarios") / "campaign.toml").write_text(MODEL)
    return path


@pytest.fixture(scope="module")
def result(path):
    with pytest.warns(ensemble.Notice, match="effect is not drawn from its range in: nothing"):
        return ensemble.run(path, compare=["nothing", "late", "early"], samples=1024, **KEYS)


def rows(result, table, output):
    return result.tables[table].query("output == @output")


def test_what_each_averts_in_each_draw(result):
    table = rows(result, "scenarios", "averted(cases@100)").set_index("label")
    daily = result.draws["rate"] * result.draws["effect"]
    for name, days in (("late", 40), ("early", 90)):
        assert_allclose(table.loc[name, "value"], days, 1e-8)
        spread = table.loc[name, ["q025", "median", "q975"]].astype(float)
        assert_allclose(spread, days * np.quantile(daily, [0.025, 0.5, 0.975]), 1e-8)
        assert_allclose(table.loc[name, "median_share"], days / 100 * 0.5, 1e-2)
    assert table["best"].to_dict() == {"late": 0, "early": 1}


def test_which_parameters_decide_it(result):
    local = rows(result, "local", "averted[early](cases@100)").set_index("parameter")
    assert_allclose(local.loc[["rate", "effect", "day"], "index"], [1, 1, -1 / 9], 1e-7)
    assert (
        rows(result, "local", "averted[late](cases@100)").set_index("parameter")["index"]["day"]
        == 0
    )
    first = np.array([0.25 / 3, 4 * 0.03])  # each one's variance, times the other's mean squared
    sobol = rows(result, "sobol", "averted[early](cases@100)").set_index("parameter")
    assert_allclose(sobol.loc[["rate", "effect"], "S1"], first / (first.sum() + 0.01), atol=0.01)


def test_it_is_saved_with_its_events_and_analysed_again(result, tmp_path):
    again = ensemble.analyse(result.save(tmp_path / "r"))
    assert again.tables["scenarios"].equals(result.tables["scenarios"])
    assert again.manifest["events"] == {"campaign": [pytest.approx(10)]}
    assert "early does best in 100\xa0%" in (again.path / "report.html").read_text("utf-8")


def test_each_draw_has_its_own_event_times(path):
    runs = ensemble.simulate(path, {"day": [3, 200, 70]}, until="2025-04-11", events=True)
    assert runs.events["draw"].tolist() == [0, 2]
    assert_allclose(runs.events["time"], [3, 70])


@pytest.mark.parametrize(
    "compare, message",
    [
        (["nothing", "lat"], "Did you mean 'late'"),
        (["late"], "2 to 128"),
        ({"a": {}, "b": {"efect": 1}}, "Did you mean 'effect'"),
        ({"a": {}, "b": {"effect": {"range": [0, 1]}}}, "single values"),
    ],
)
def test_a_comparison_that_cannot_be_made_is_refused(path, compare, message):
    with pytest.raises(ensemble.InputError, match=message):
        ensemble.run(path, compare=compare, **KEYS)


DISTRICTS = """
strata = { place = ["north", "centre", "south"] }
states = { "cases[place]" = 0 }
equations = { "cases[p]" = "rate * (1 - nets[p]) * (1 - spray[p]) * (1 - care)" }
controls.treat = { raise = ["care", "spray[south]"] }
[parameters]
rate = { value = 2, range = [1, 3] }
usual = 0.1
"nets[place]" = 0
"spray[place]" = "2 * usual"
care = "usual"
"""


def test_one_kernel_serves_whatever_scenarios_and_controls_set(written):
    compare = {
        "nothing": {},
        "a": {"nets[north]": 0.5},
        "b": {"spray[south]": 0.5, "nets[centre]": 1},
        "c": {"spray[north]": 0, "care": 0.5},
        "d": {"spray": 0.5, "usual": 0.2},
    }
    cases = {"a": 0.9 * 0.8 * 2.5, "b": 0.9 * 1.3, "c": 0.5 * 2.6, "d": 0.8 * 0.5 * 3}
    known = set(compilation._executables)
    keys = {"outputs": "cases@10", "methods": "prcc", "samples": 128, "quiet": True}
    result = ensemble.run(written(DISTRICTS), compare=compare, strategies="treat", **keys)
    averted = rows(result, "scenarios", "averted(cases@10)").set_index("label")["value"]
    nothing = 0.9 * 0.8 * 3
    assert_allclose(averted[list(cases)], [20 * (nothing - x) for x in cases.values()])
    treated = result.tables["controls"]["exact"][0]
    assert treated == pytest.approx(0.89 * (0.8 + 0.8 + 0.78) / nothing - 1)
    made = [kernel.label for kernel, *_ in set(compilation._executables) - known]
    assert len(made) == len(set(made))

"""Controls as scenarios, and crossed with scenarios and sweeps. R0 is beta k / gamma."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ensemble
from ensemble import InputError

MODEL = """
infected = ["I"]
states = { S = 990, I = 10 }
flows = { "S -> I" = "beta * k * S * I / 1000", "I -> S" = "gamma * I" }
[parameters]
beta = { value = 0.3, range = [0.2, 0.5] }
days = { value = 5, range = [4, 8] }
k = 1
gamma = "1 / days"
[controls]
nets = { lower = ["beta"] }
drugs = { raise = ["gamma"] }
[scenarios]
town = {}
forest = { k = 2 }
"""
KEYS = {"outputs": "R0", "strength": 0.25, "samples": 256, "quiet": True}
# What each leaves of R0 at that strength.
LEFT = {"nets": 0.75, "drugs": 0.8, "nets+drugs": 0.6}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    (path := tmp_path_factory.mktemp("crossing") / "sis.toml").write_text(MODEL)
    return path


def rows(result, table, output):
    return result.tables[table].query("output == @output")


def averted(result):
    return rows(result, "scenarios", "averted(R0)").set_index("label")["value"].to_dict()


def test_a_control_gets_every_method(path):
    methods = ["local", "sobol", "prcc", "morris", "efast", "dgsm", "shapley"]
    result = ensemble.run(path, compare=["none", *LEFT], methods=methods, replicates=2, **KEYS)
    assert averted(result) == pytest.approx({name: 1.5 * (1 - x) for name, x in LEFT.items()})
    # What is averted is a fixed share of R0, so it has the indices of R0, through gamma too.
    for name in LEFT:
        local = rows(result, "local", f"averted[{name}](R0)").set_index("parameter")["index"]
        assert local.to_dict() == pytest.approx({"beta": 1, "days": 1, "k": 1, "gamma": -1})
        for table, column in {
            "sobol": "ST",
            "prcc": "prcc",
            "efast": "ST",
            "dgsm": "ST_bound",
            "shapley": "effect",
        }.items():
            ours = rows(result, table, f"averted[{name}](R0)")[column]
            assert_allclose(ours, rows(result, table, "R0")[column], rtol=1e-6)
        ours = rows(result, "morris", f"averted[{name}](R0)")["mu_star"]
        assert_allclose(ours, (1 - LEFT[name]) * rows(result, "morris", "R0")["mu_star"])


def test_all_three_are_crossed_and_the_folder_runs_again(path, tmp_path):
    keys = {"compare": ["town", "forest"], "strategies": "all", "cross": True, "methods": []}
    sweep = {"beta": {"range": [0.1, 0.5], "points": 3}}
    result = ensemble.run(path, tmp_path, sweep=sweep, **KEYS | keys)
    factors = {"town": 1, "forest": 2}
    factors |= {
        f"{a}+{b}": factors[a] * LEFT[b] for a in ("town", "forest") for b in list(LEFT)[:2]
    }
    table = result.tables["sweep"]
    assert list(table["scenario"].unique()) == list(factors)
    assert_allclose(table["beta"], np.tile([0.1, 0.3, 0.5], 6))
    assert_allclose(table["R0"], 5 * table["beta"] * table["scenario"].map(factors))
    assert averted(result)["forest+nets"] == pytest.approx(1.5 - 2.25)
    assert len(result.plot("sweep").axes[0].lines) == 6
    again = ensemble.run(tmp_path / "experiment.toml", tmp_path, quiet=True, report=False)
    for same in (again, ensemble.analyse(tmp_path)):
        pd.testing.assert_frame_equal(same.tables["sweep"], table)


def test_a_control_has_its_own_strength_and_scales_what_is_set(path):
    compare = {
        "usual": {},
        "half": {"controls": {"nets": 0.5}},
        "set": {"gamma": 0.5, "controls": "drugs"},
    }
    result = ensemble.run(path, compare=compare, methods="local", **KEYS)
    assert averted(result) == pytest.approx({"half": 0.75, "set": 1.5 - 0.3 / 0.625})
    slopes = rows(result, "local", "averted[set](R0)").set_index("parameter")["derivative"]
    assert slopes["days"] == pytest.approx(0.3)  # which no longer acts where gamma is set


def test_arrays_and_their_derived_elements_keep_exact_derivatives(written):
    model = written("""
        strata = { place = ["north", "south"] }
        states = { "cases[place]" = 0 }
        equations = { "cases[p]" = "rate[p] * (1 - spray[p])" }
        controls.both = { lower = ["rate"], raise = ["spray[south]"] }
        [parameters]
        "rate[place]" = [1, 2]
        usual = { value = 0.3, range = [0.2, 0.4] }
        "spray[place]" = "usual^2"
    """)
    keys = {"outputs": "cases@1", "methods": "local", "strategies": "both", "cross": True}
    result = ensemble.run(model, **KEYS | keys)
    local = rows(result, "local", "averted[both](cases@1)").set_index("parameter")
    # Without it there are 3 (1 - u²) cases, and with it 0.75 (3 - 3.5 u²).
    assert local["value"].iloc[0] == pytest.approx(0.75 - 0.375 * 0.09)
    assert local["derivative"]["usual"] == pytest.approx(-0.75 * 0.3)
    assert local["index"]["rate"] == pytest.approx(1)


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"compare": ["none", "net"]}, "Did you mean 'nets'"),
        ({"compare": ["none", "town+forest"]}, "two scenarios"),
        ({"compare": {"a": {}, "b": {"controls": ["net"]}}}, "Did you mean 'nets'"),
        ({"compare": {"a": {}, "b": {"controls": 3}}}, "Name the controls"),
        ({"compare": {"a": {}, "b": {"controls": {"nets": 2}}}}, "at most 1"),
        ({"compare": {"a": {}, "b": {"controls": {"nets": -1}}}}, "below 0"),
        ({"compare": ["town", "forest"], "sweep": {"k": [1, 2]}, "cross": True}, "both swept"),
        ({"compare": {"a": {}, "a+nets": {"k": 3}}, "strategies": "nets", "cross": True}, "Rename"),
    ],
)
def test_what_cannot_be_crossed_is_refused(path, keys, message):
    with pytest.raises(InputError, match=message):
        ensemble.run(path, **KEYS | keys)

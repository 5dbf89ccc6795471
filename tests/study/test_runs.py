"""Studies of stochastic runs: what the parameters decide, what chance does, and resuming."""

import numpy as np
import pandas as pd
import pytest

import ensemble

pytestmark = [pytest.mark.optimised, pytest.mark.filterwarnings("ignore::ensemble.Notice")]
# X@1 is Poisson with the mean a + b. So chance has a variance of 8, a has 3 and b has 1/3.
ARRIVALS = """
states = { X = 0 }
flows = { "-> X" = "(a + b) * kept" }
[parameters]
a = { value = 5, range = [2, 8] }
b = { value = 3, range = [2, 4] }
idle = { value = 1, range = [0, 2] }
kept = 1
"""
KEYS = {"outputs": ["X@1", "X@1 < 6"], "runs": 2, "samples": 4096, "quiet": True}
KEYS["compare"] = {"all": {}, "fewer": {"kept": 0.9}}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    (path := tmp_path_factory.mktemp("runs") / "arrivals.toml").write_text(ARRIVALS)
    return path, ensemble.run(path, path.with_name("out"), **KEYS)


def of(result, table, output, key):
    rows = result.tables[table]
    return rows[rows["output"] == output].fillna({key: ""}).set_index(key)


@pytest.mark.parametrize(
    "output, variances",
    [("X@1", [3, 1 / 3, 0, 8]), ("averted[fewer](X@1)", [0.03, 0.01 / 3, 0, 0.8])],
)
def test_two_runs_part_chance_from_the_parameters_without_bias(study, output, variances):
    """What is averted is Poisson too, only because the scenarios share their random numbers."""
    rows = of(study[1], "sobol", output, "parameter")
    assert list(rows.index) == ["a", "b", "idle", "(chance)"]
    for column in ("S1", "ST"):
        margin = rows[f"{column}_high"] - rows[column]
        assert (margin < 0.06).all()
        assert (np.abs(rows[column] - np.array(variances) / sum(variances)) < 2 * margin).all()


def test_means_have_errors_and_the_report_tells_chance_apart(study):
    result = study[1]
    rows = of(result, "chance", "X@1", "scenario")
    for scenario, right in (("all", 8), ("fewer", 7.2)):
        assert abs(rows["mean"][scenario] - right) < 4 * rows["mean_error"][scenario] < 0.15
    assert rows["left_to_chance"]["all"] == pytest.approx(8 / (11 + 1 / 3), abs=0.03)
    local = of(result, "local", "X@1", "parameter")
    assert local["index"].isna().all() and "has no local index" in local["note"].iloc[0]
    last = result.tables["paths"].query("scenario == 'all'").iloc[-1]
    assert last["equations"] == pytest.approx(8)
    assert abs(last["gone"] - 0.19124) < 4 * last["gone_error"]
    page = (result.path / "report.html").read_text(encoding="utf-8")
    assert "which no measurement could remove" in page and "not the chance of an event" not in page
    assert result.plot("runs").axes and result.plot("elimination").axes
    with pytest.raises(ensemble.InputError, match="run by run"):
        ensemble.analyse(result.path, outputs=["log(X@1)"])


def test_a_resumed_study_has_the_same_runs(study, tmp_path, monkeypatch):
    from ensemble.study import provenance

    path, whole = study
    monkeypatch.setattr(provenance, "_RUNS", 9000)
    ensemble.run(path, tmp_path, **KEYS)
    sorted((tmp_path / "draws.parquet").iterdir())[2].unlink()
    pd.testing.assert_frame_equal(ensemble.run(path, tmp_path, **KEYS).draws, whole.draws)


def test_a_worker_with_one_core_makes_the_same_runs(study, monkeypatch):
    from distributed import Client, LocalCluster

    path, whole = study
    monkeypatch.setenv("ENSEMBLE_THREADS", "1")
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        draws = ensemble.run(path, client=client, **KEYS).draws
    pd.testing.assert_frame_equal(draws, whole.draws, check_exact=True)


@pytest.mark.parametrize(
    "keys, said",
    [
        ({"methods": "morris"}, "morris cannot be used with `runs`"),
        ({"outputs": "X@equilibrium"}, "outputs over time"),
        ({"runs": None, "stochastic": "leap"}, "needs `runs`"),
        ({"engine": "diffrax"}, "makes no `runs`"),
    ],
)
def test_what_cannot_go_with_runs_is_refused(study, keys, said):
    with pytest.raises(ensemble.InputError, match=said):
        ensemble.run(study[0], **KEYS | keys)


def test_the_commands_print_runs_and_their_errors(study, cli):
    asked = study[0], "--until", 1, "--runs", 200
    every = cli("simulate", *asked, "--points", 2, "--format", "csv").csv()
    assert list(every) == ["run", "time", "X"] and len(every) == 400
    means = cli("evaluate", *asked, "-o", "X@1", "--format", "csv").csv()
    last = every["X"][every["time"] == 1]
    assert [means["X@1"][0], means["error(X@1)"][0]] == pytest.approx([last.mean(), last.sem()])
    printed = cli("simulate", *asked, "--points", 2)
    assert "±" in printed.out and "The runs are exact" in printed.err

"""Districts, against the closed form of an SIS model whose nets come at time 0."""

import numpy as np
import pandas as pd
import pytest

import ensemble
from ensemble.formats.tables.district_table import read_districts
from ensemble.study import execution

MODEL = """
states = { x = 0.1 }
equations = { x = "beta * (1 - effect * cover) * x * (1 - x) - r * x" }
definitions = { recovered = "cumulative(people * r * x)" }
start = { at = "equilibrium", with = { cover = 0 } }
[parameters]
beta = 0.3
r = { value = 0.1, range = [0.08, 0.12] }
effect = { value = 0.3, range = [0.1, 0.5] }
cover = 0
people = 1
"""
EXPERIMENT = """
model = "sis.toml"
districts = "places.csv"
outputs = ["recovered@20", "x@20"]
methods = ["local", "prcc"]
samples = 32
targets = { "x@0" = { value = "survey", adjust = "beta", between = [0.05, 2] } }
compare = { none = {}, nets = { cover = 0.5 } }
"""
PLACES = "District;people;Survey\n=Hills;300;15 %\nLake;100;0,7\nSea;50;0,99\nFar;10;\n"


def averted(people, survey, r, effect):
    rate = r / (1 - survey) * (1 - effect / 2)
    growth = rate - r
    area = np.log1p(survey * rate / growth * np.expm1(20 * growth)) / rate
    return people * r * (20 * survey - area)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("districts")
    for name, text in {"sis.toml": MODEL, "study.toml": EXPERIMENT, "places.csv": PLACES}.items():
        (root / name).write_text(text, encoding="utf-8")
    return root


def run(folder):
    with pytest.warns(ensemble.Notice):
        return ensemble.run(folder / "study.toml", folder / "out", quiet=True)


def test_districts_from_their_prevalence_to_a_report(folder, monkeypatch):
    result = run(folder)
    inputs = result.tables["district_inputs"].set_index("district")
    assert inputs["beta"].iloc[:2].tolist() == pytest.approx([0.1 / 0.85, 0.1 / 0.3])
    assert "No draw meets" in inputs["note"]["Sea"] and "no survey" in inputs["note"]["Far"]

    draws = result.draws.set_index(["district", "draw"])
    assert draws.loc["Lake", "r"].equals(draws.loc["=Hills", "r"])
    assert (draws.loc["Sea", "status"] == "undefined").sum() == 32
    p = draws.loc["Lake", ["r", "effect"]].to_dict("series")
    rows = result.tables["by_district"].set_index(["output", "district"])
    nets = rows.loc["averted[nets](recovered@20)"]
    whole = averted(300, 0.15, **p) + averted(100, 0.7, **p)
    assert nets["median"]["(all)"] == pytest.approx(whole.median(), rel=1e-5)
    assert nets["value"]["Lake"] == pytest.approx(averted(100, 0.7, 0.1, 0.3), rel=1e-5)
    assert "without Sea, Far" in nets["note"]["(all)"] and "No draw meets" in nets["note"]["Sea"]
    assert "(all)" not in rows.loc["x@20"].index  # a share does not add up
    for name in ("local", "prcc", "summary", "scenarios"):
        assert list(result.tables[name]["district"].unique()) == ["=Hills", "Lake", "Sea", "Far"]
    assert "Summed over the districts" in (result.path / "report.html").read_text(encoding="utf-8")
    assert "district" not in result.district("Lake").tables["local"]
    for suffix in ("xlsx", "tex", "md", "json"):
        assert result.export(folder / f"tables.{suffix}").stat().st_size

    # Going on solves only what is missing.
    (lost,) = (result.district("Lake").path / "draws.parquet").iterdir()
    lost.unlink()
    solved, solve = [], execution.solve
    monkeypatch.setattr(execution, "solve", lambda *x: solved.extend(x[1]) or solve(*x))
    monkeypatch.setattr(ensemble.Result, "report", lambda self: None)
    pd.testing.assert_frame_equal(run(folder).tables["by_district"], result.tables["by_district"])
    assert [task.job.name for task in solved] == ["draws"]
    again = ensemble.analyse(result.path, "log(x@20)")
    assert "log(x@20)" in set(again.tables["by_district"]["output"])


def test_what_is_adjusted_is_listed_though_it_has_no_local_index(folder, monkeypatch):
    monkeypatch.setattr(ensemble.Result, "report", lambda self: None)
    with pytest.warns(ensemble.Notice):
        result = ensemble.run(folder / "study.toml", wrt=["r"], quiet=True)
    assert result.tables["district_inputs"]["beta"][1] == pytest.approx(0.1 / 0.3)


@pytest.mark.long
def test_districts_on_a_cluster(folder):
    from distributed import Client

    with Client(n_workers=1, dashboard_address=None) as client, pytest.warns(ensemble.Notice):
        there = ensemble.run(folder / "study.toml", client=client, quiet=True)
    nets = there.tables["by_district"].set_index(["output", "district"])["value"]
    right = averted(100, 0.7, 0.1, 0.3)
    assert nets["averted[nets](recovered@20)", "Lake"] == pytest.approx(right, rel=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        "name,people,survey\nA,1200,0.5\nB,30,0.25\n",
        '"","adm2","survey","people"\n"1","A",0.5,1200\n"2","B",0.25,30\n',
        'Survey of 2024\n\ndistrict,People,survey\nA,"1,200",50%\nB,30,0.25\n',
        "district\tpeople\tsurvey\r\nA\t1 200\t0,5\r\nB\t30\t0,25\r\n",
    ],
)
def test_tables_as_people_save_them(written, tmp_path, text):
    (tmp_path / "d.csv").write_text(text, encoding="utf-8")
    table = read_districts(written(MODEL), tmp_path / "d.csv", ["survey"])
    assert table == {"district": ["A", "B"], "people": [1200, 30], "survey": [0.5, 0.25]}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"districts": {"district": ["A", "A"], "survey": [0.1, 0.2]}}, "earlier district"),
        ({"districts": {"district": ["A", "Total"], "survey": [0.1, 0.2]}}, "like a total"),
        ({"districts": {"district": ["A"], "people": [1]}}, "Unknown column 'survey'"),
        ({"districts": {"people": [1], "survey": [0.1]}}, "column of names"),
        ({"districts": {"district": ["A"], "survey": ["high"]}}, "cell B2"),
        ({"districts": {"district": ["A"], "survey": [0.1], "beta": [1]}}, "adjusted"),
        ({"districts": {"district": list(range(1001)), "survey": [0.1] * 1001}}, "1 to 1,000"),
        ({"add_up": "x@5"}, "plain outputs of the study"),
        ({"methods": "sobol", "precision": 0.1}, "cannot go with `districts`"),
    ],
)
def test_what_is_wrong_is_refused(folder, keys, message):
    with pytest.raises(ensemble.InputError, match=message):
        ensemble.run(folder / "study.toml", **keys)

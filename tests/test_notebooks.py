import pickle
from pathlib import Path

import matplotlib.figure
import nbclient
import nbformat
import numpy as np
import pytest

import ensemble

ROOT = Path(__file__).parents[1]
DECAY = """
[strata]
age = ["young", "old"]
[states]
"y[age]" = [1, 2]
draw = 0
[parameters]
k = 1
[definitions]
total = "sum(y)"
[equations]
"y[a]" = "-k * y[a]"
draw = "1"
"""


def test_the_example_notebook_runs(tmp_path):
    book = nbformat.read(ROOT / "docs/example.ipynb", 4)
    nbclient.execute(book, cwd=str(tmp_path), timeout=600)
    shown = [output for cell in book.cells for output in cell.get("outputs", ())]
    html = "".join(output.get("data", {}).get("text/html", "") for output in shown)
    assert "<svg" in html and "<progress" in html and "to target" in html
    assert sum("image/png" in output.get("data", ()) for output in shown) == 3
    assert "ipywidgets" not in str(shown)


@pytest.fixture
def runs(written):
    return ensemble.simulate(written(DECAY), {"k": [1, 2, 3, np.nan]}, [0, 1, 2])


def test_runs_as_labelled_arrays(runs):
    data = runs.to_xarray()
    assert data["y"].dims == ("draw_", "time", "age")  # the model has a `draw` of its own
    assert data["y"].sel(age="old", time=1)[:3].values == pytest.approx(2 * np.exp([-1, -2, -3]))
    assert list(data["status"].values == "ok") == [True, True, True, False]
    np.testing.assert_equal(pickle.loads(pickle.dumps(runs))["y"], runs["y"])


def test_runs_draw_a_definition_and_count_what_failed(runs):
    axes = (figure := matplotlib.figure.Figure()).subplots()
    assert runs.plot("total", ax=axes) is figure
    assert axes.lines[0].get_ydata()[1:] == pytest.approx(3 * np.exp([-2, -4]), rel=1e-5)
    assert "1 left out" in axes.get_title("left")
    assert [x.get_ydata()[0] for x in runs.plot("y[age]").axes[0].lines] == [1, 2]
    with pytest.raises(ensemble.InputError, match="'total'"):
        runs.plot("totl")

import re
from pathlib import Path

import matplotlib.figure
import numpy as np
import pandas as pd
import pytest

import ensemble
from ensemble.display import ranking
from ensemble.display.sentences import worded
from ensemble.report import findings
from ensemble.report.answer import answer
from ensemble.sensitivity.comparison import percent

# y = a³ b c d at time 1. The greatest power has the narrowest range, and c and d are alike.
PRODUCT = """
[states]
y = 0
[parameters]
a = { value = 1, percent = 1, description = "Biting rate" }
b = { value = 1, percent = 50, description = "Mosquito density" }
c = { value = 1, percent = 20 }
d = { value = 1, percent = 20 }
e = { value = 1, fixed = true }
[joint]
both = { scales = ["a", "b"] }
[equations]
y = "a^3 * b^0.9 * c * d * e^2"
"""


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    (path := tmp_path_factory.mktemp("product") / "m.toml").write_text(PRODUCT)
    return ensemble.run(path, path.parent / "out", outputs="y@1", samples=256, quiet=True)


def test_it_opens_with_what_to_target_what_to_measure_and_why(product):
    page = (product.path / "report.html").read_text("utf-8").replace("\xa0", " ")
    opening = re.sub("<[^>]+>", "", page[page.index('id="answer"') : page.index("</section>")])
    assert len(answer(product).sentences) == 4
    assert "to target is biting rate (a): 1 % less of it lowers y at time 1 by about 3 %" in opening
    assert "measuring next is mosquito density (b)" in opening
    assert "(b) rises from rank 4 to 1, as its range is wide" in opening
    assert not re.search(r"\b0\.0+ %", page)


def test_ranks_that_cannot_be_told_apart_are_ties_and_have_no_cause(product):
    table = ranking.compared(product, "y@1").set_index("parameter")
    assert list(table.loc[list("bcda"), "global_place"]) == ["1", "2–3", "2–3", "4"]
    assert list(table.loc[["c", "d"], "cause"]) == ["", ""]
    saved = product.tables["comparison"]
    assert not saved.query("local_rank == global_rank")["cause"].any()


def test_ties_are_not_chained():
    rows = {"parameter": list("abc"), "share": [0.5, 0.4, 0.3]}
    rows = pd.DataFrame(rows | {"low": [0.44, 0.34, 0.24], "high": [0.56, 0.46, 0.36]})
    assert ranking.ties(rows).to_numpy().tolist() == [[1, 2], [1, 3], [2, 3]]


def test_whatever_is_named_is_in_the_table(product):
    sentences = [*answer(product).sentences, *findings.findings(product, "y@1")]
    named = {name for _, names in sentences for name in names} - {"y@1"}
    shown = next(view for view in findings.views(product) if view.name == "comparison")
    assert "e" in named and named <= set(shown.frame["parameter"])


@pytest.mark.parametrize(
    "share, text",
    [(0, "0 %"), (4e-5, "under 0.1 %"), (0.1234, "12.3 %"), (0.99996, "over 99.9 %"), (1, "100 %")],
)
def test_rounding_never_makes_a_share_none_or_all(share, text):
    assert percent(share) == text


def test_a_folder_of_the_first_format_has_an_answer():
    for path in (Path(__file__).parents[1] / "saved/format1").glob("**/manifest.json"):
        result = ensemble.load_result(path.parent)
        assert len([worded(x) for x in answer(result).sentences]) >= 3 and result._repr_html_()


def test_a_figure_goes_in_the_axes_that_are_given(product):
    left, right = (figure := matplotlib.figure.Figure()).subplots(1, 2)
    assert product.plot("local", ax=right) is figure and not left.has_data()
    np.testing.assert_allclose([bar.get_width() for bar in right.patches], [3.9, 3, 2, 1, 1, 0.9])
    assert product.plot(ax=left) is figure and "To target" in [x.get_text() for x in left.texts]
    assert product.plot("sobol", "y@1")._repr_png_()[0].startswith(b"\x89PNG")
    for arguments, message in ((["sobel"], "'sobol'"), (["sobol", "y@2"], "'y@1'")):
        with pytest.raises(ensemble.InputError, match=message):
            product.plot(*arguments)


def opening(source, output, **keys):
    result = ensemble.run(source, outputs=output, samples=64, quiet=True, **keys)
    return result, " ".join(map(worded, answer(result).sentences))


def test_a_negative_output_is_drawn_by_the_effect(product):
    result, text = opening(product.path / "model.toml", "log(y@1)", set={"e": 0.5})
    assert "target is a: 1 % less" in text
    assert "+2.2 %" in [x.get_text() for x in result.plot().axes[0].texts]  # 3 / ln 4


def test_a_condition_is_told_by_how_often_it_holds():
    result, text = opening("ross_macdonald", "R0 > 3")
    assert f"holds in {percent(result.draws['R0 > 3'].mean())} of the draws" in text


def test_an_outbreak_is_judged_at_its_peak_and_rounding_is_no_target(own):
    result, text = opening(own("sir"), ["I@series", "N@series"], until=300, points=31)
    runs = ensemble.simulate(own("sir"), until=300, points=31)
    assert f"of it lowers I@{runs.times[runs['I'].argmax()]:g} by" in text
    assert not ranking.leaders(ranking.targets(result, "N@series"), "index")

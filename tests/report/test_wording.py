"""What we write keeps the user's numbers and letters, and stays true when nothing helps."""

import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ensemble
from ensemble.display import ranking, tables
from ensemble.display.figures import fonts
from ensemble.display.sentences import worded
from ensemble.display.tex import tex_text
from ensemble.report import findings
from ensemble.report.answer import answer
from ensemble.study.analyses import TABLES

TEX = {
    "per 10⁵ people": r"per 10\textsuperscript{5} people",
    "day⁻¹": r"day\textsuperscript{$-$1}",
    "CO₂": r"CO\textsubscript{2}",
    "a ≠ b": r"a $\neq$ b",
    "a ≮ b": r"a $\not{<}$ b",
    "1½": r"1$\frac{1}{2}$",
    "Şanlıurfa, Łódź": r"\c{S}anl\i{}urfa, \L{}ód\'{z}",
    "β̃": r"$\tilde{\beta}$",
    "37 ℃": r"37 \textdegree{}C",
    "①疟": "(U+2460)(U+759F)",
}


@pytest.mark.parametrize("text", TEX)
def test_latex_keeps_what_text_means(text):
    assert tex_text(text) == TEX[text]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_pdflatex_takes_any_letter(tmp_path):
    letters = " ".join(map(chr, [*range(32, 0x500), *range(0x1E00, 0x2300)]))
    body = tex_text(" ".join([*TEX, letters]))
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", encoding="utf-8"
    )
    command = ["pdflatex", "-halt-on-error", "-draftmode", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout[-500:]


HARMFUL = """
states = { y = 0 }
equations = { y = "1e6 * beta * dose" }
controls = { more = { raise = ["dose"] } }
[parameters]
beta = { value = 1, range = [0.5, 3], description = "蚊子叮咬率 የትንኝ", unit = "per 10⁵" }
dose = 1
idle = { value = 1, range = [0.5, 3] }
[study.compare]
nothing = {}
treat = { dose = 1.5 }
double = { dose = 3 }
"""


@pytest.fixture(scope="module")
def harmful(tmp_path_factory):
    (path := tmp_path_factory.mktemp("harmful") / "m.toml").write_text(HARMFUL, encoding="utf-8")
    keys = {"outputs": ["y@1", "y@1 < 2e6"], "strategies": "more", "methods": ["local", "sobol"]}
    return ensemble.run(path, path.parent / "out", samples=64, quiet=True, report=False, **keys)


def test_nothing_is_called_best_where_everything_does_harm(harmful):
    text = " ".join(map(worded, answer(harmful).sentences))
    added = tables.number(np.median(harmful.draws["y@1"]) / 2)
    assert (
        f"averts anything in most draws: the least harmful, treat, adds a median of {added}" in text
    )
    assert "none lowers the output at the baseline: the least change is +10 %" in text
    assert "best" not in text and "first" not in text


def test_a_condition_is_a_share_of_draws_and_no_chance(harmful):
    text = " ".join(map(worded, findings.findings(harmful, "y@1 < 2e6")))
    assert "a share of parameter draws, not the chance of an event" in text
    gain = findings.findings(harmful, "averted[treat](y@1 < 2e6)")
    assert "The condition" not in " ".join(map(worded, gain))


def test_a_column_has_one_way_of_writing_thousands():
    frame = pd.DataFrame({"label": ["1,2", "1234", "x"], "value": [-510775, -2412190, 1234.5]})
    shown = TABLES["strata"].view(frame).cells()
    assert shown == [["1,2", "-510,775"], ["1234", "-2,412,190"], ["x", "1,234.5"]]


def test_idle_parameters_are_seldom_leaders():
    rng, named = np.random.default_rng(0), 0
    for _ in range(200):
        z = rng.normal(size=12)
        by_interval = {"effect": z, "low": z - 1.96, "high": z + 1.96}
        by_test = {"prcc": z / 10, "p_value": 2 * stats.norm.sf(abs(z))}
        for column, own in (("effect", by_interval), ("prcc", by_test)):
            named += bool(ranking.leaders(pd.DataFrame({"parameter": range(12), **own}), column))
    assert named < 0.07 * 400
    rows = {"parameter": list("abc"), "prcc": [0.9, -0.5, 0.1], "p_value": [0, 1e-5, 0.3]}
    assert ranking.leaders(pd.DataFrame(rows), "prcc") == ["a", "b"]


def test_a_description_is_drawn_in_a_font_that_has_it_or_left_out(harmful, monkeypatch):
    def drawn():
        figure = harmful.plot("comparison", "y@1")
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Glyph")
            figure._repr_png_()
        return [x.get_text() for x in figure.axes[0].texts]

    described = "蚊子叮咬率 የትንኝ (β)"
    assert (described if fonts.can_draw(described) else r"$\beta$") in drawn()
    monkeypatch.setattr(fonts, "family_of", lambda x: fonts.OWN if ord(x) < 0x1200 else None)
    assert r"$\beta$" in drawn()


def test_an_export_says_which_letters_latex_lacks(harmful, tmp_path):
    with pytest.warns(ensemble.Notice, match="no letters for 蚊子"):
        text = harmful.export(tmp_path / "t.tex").read_text("utf-8")
    assert r"per 10\textsuperscript{5}" in text


def test_a_result_stays_whole_if_a_file_cannot_be_replaced(harmful, tmp_path, monkeypatch):
    folder = shutil.copytree(harmful.path, tmp_path / "old")
    before = {x: x.read_bytes() for x in folder.rglob("*") if x.is_file()}
    replace = Path.replace

    def unless_open(path, target):
        if path.name == "sobol.csv":
            raise PermissionError(13, "The file is being used by another process")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", unless_open)
    with pytest.raises(ensemble.RunError, match="sobol.csv.*another process.*close it"):
        ensemble.run("ross_macdonald", folder, overwrite=True, samples=8, quiet=True)
    assert {x: x.read_bytes() for x in folder.rglob("*") if x.is_file()} == before

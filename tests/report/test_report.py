import json
import re
import shutil
import subprocess
from html.parser import HTMLParser

import openpyxl
import pandas as pd
import pytest

import ensemble
from ensemble.display.sentences import worded
from ensemble.display.symbols import Symbols
from ensemble.report import findings

HOSTILE = r"=1+1 <script>alert(1)</script> a_b 5% R&D $x^$ \input{x} | 日"
HEADINGS = ["The model", "The evidence", "How far to trust it", "Methods"]


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    labels = {"description": HOSTILE, "unit": HOSTILE, "symbol": HOSTILE}
    model = ensemble.load_model("ross_macdonald").set(a=labels)
    return ensemble.run(
        model,
        tmp_path_factory.mktemp("report"),
        name=HOSTILE,
        description=HOSTILE,
        outputs=["R0", "x@series"],
        points=7,
        samples=64,
        methods=["local", "sobol", "prcc", "morris"],
        second_order=True,
        groups={HOSTILE: ["b", "m"]},
        controls={HOSTILE: {"lower": "a"}},
        sweep={"m": {"range": [0, 1], "points": 5}},
        quiet=True,
    )


def test_the_page_is_self_contained_and_keeps_text_as_text(result):
    tags, text = [], []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = text.append
    parser.feed((result.path / "report.html").read_text(encoding="utf-8"))
    assert "script" not in dict(tags) and HOSTILE in text
    links = [value for _, given in tags for key, value in given.items() if key in ("src", "href")]
    assert len(links) > 10 and all(link.startswith(("data:", "#")) for link in links)
    assert [x for x in text if x in HEADINGS] == HEADINGS
    for name in (
        "comparison_R0",
        "local_R0",
        "prcc_R0",
        "sweep_R0",
        "sweep_x_series",
        "sobol_x_series",
        "fan_x_series",
    ):
        assert (result.path / f"figures/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (result.path / f"figures/{name}.pdf").read_bytes().startswith(b"%PDF")


def said(output, **keys):
    result = ensemble.run("ross_macdonald", outputs=output, samples=64, quiet=True, **keys)
    return result, " ".join(map(worded, findings.findings(result, output)))


def test_a_summary_counts_only_draws_that_have_a_value():
    result, text = said("R0", methods="prcc", set={"mu": {"distribution": "normal", "sd": 0.1}})
    known = result.draws["R0"].dropna()
    assert len(known) < 64 and f"the {len(known)} of 64 draws" in text
    assert result.tables["summary"]["share_above_1"][0] == pytest.approx((known > 1).mean())
    labels = result.tables["parameters"].set_index("parameter")["range"]
    assert labels["a"] == "assumed" != labels["mu"]


def test_ties_are_all_named():
    assert "most sensitive to a, b, m, r and mu." in said("R0", methods="local")[1]


def test_a_strategy_without_a_value_is_not_passed_over():
    _, text = said("log(x@equilibrium)", methods="local", strategies="all", strength=0.7)
    assert "no value under bed_nets" in text


def test_overwriting_removes_only_our_figures(result, tmp_path):
    result.save(tmp_path)
    (tmp_path / "figures/local_R0_edited.png").write_text("mine")
    result.save(tmp_path)
    ensemble.run(
        "ross_macdonald", tmp_path, outputs="R0", methods="local", overwrite=True, quiet=True
    )
    left = {path.stem for path in tmp_path.glob("figures/*.p*")}
    assert left == {"distribution_R0", "local_R0", "local_R0_edited"}


def test_the_workbook_holds_the_tables(result, tmp_path):
    path = result.export(tmp_path / "r.xlsx")
    for name, table in result.tables.items():
        back = pd.read_excel(path, name)
        numbers = table.select_dtypes("number")
        pd.testing.assert_frame_equal(
            back[numbers.columns], numbers, check_dtype=False, rtol=1e-14, atol=0
        )
    cells = [cell for sheet in openpyxl.load_workbook(path) for row in sheet for cell in row]
    assert {cell.data_type for cell in cells if cell.value == HOSTILE} == {"s"}


def test_csv_json_and_markdown_keep_text_as_text(result, tmp_path):
    assert pd.read_csv(result.path / "parameters.csv")["description"][0] == "'" + HOSTILE
    assert result.tables["parameters"]["description"][0] == HOSTILE
    tables = json.loads(result.export(tmp_path / "r.json").read_text())["tables"]
    assert tables["parameters"][0]["description"] == HOSTILE
    assert [row["ST"] for row in tables["sobol"][:4]] == list(result.tables["sobol"]["ST"][:4])
    markdown = result.export(tmp_path / "r.md").read_text(encoding="utf-8")
    assert "<script>" not in markdown and r"&lt;script&gt;" in markdown and r"\| 日" in markdown


def test_latex_escapes_text(result, tmp_path):
    text = result.export(tmp_path / "r.tex").read_text(encoding="utf-8")
    assert r"a\_b 5\% R\&D" in text and r"\input" not in text and r"$\mu$" in text
    assert re.search(r"parameter & \$R_\{0\}\$", text)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(result, tmp_path):
    result.export(tmp_path / "r.tex")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "r.tex"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stdout[-2000:]


@pytest.mark.parametrize(
    "name, tex",
    [
        ("beta_vh_tilde", r"$\tilde{\beta}_{vh}$"),
        ("β", r"$\beta$"),
        ("log(I_h@max)", "log($I_{h}$, maximum)"),
        ("birth_rate", r"birth\_rate"),
    ],
)
def test_symbols(name, tex):
    assert Symbols().tex(name) == tex

"""Tables: what is read, and what is refused."""

import datetime
import math
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ensemble
from ensemble import InputError
from ensemble.expressions.evaluation import read_number
from ensemble.formats.tables.cells import Numbers
from ensemble.formats.tables.draw_table import read_draws

CLEAN = "parameter,value,low,high\nmu_1v,0.05,0.0035,0.125\nbeta_vh_tilde,0.25,0.1,1.0\n"


@given(st.text("ab1.e+-*/^(), <=_'[β²", max_size=20))
def test_any_text_is_read_or_refused(text):
    for read in (read_number, Numbers(()).number, lambda cell: sum(Numbers(()).range(cell))):
        try:
            assert math.isfinite(read(text))
        except InputError as error:
            assert str(error)


@given(st.floats(1e-9, 1e6), st.sampled_from("–-—"), st.booleans(), st.booleans())
def test_ranges_round_trip(x, dash, comma, power):
    text = f"{x:.5e} {dash} {2 * x:.5e}"
    text = text.replace("e", " × 10^") if power else text
    text = text.replace(".", ",") if comma else text
    assert Numbers([text]).range(text) == [float(f"{x:.5e}"), float(f"{2 * x:.5e}")]


def table(path, content=None, encoding="utf-8"):
    if content is not None:
        path.write_bytes(content.encode(encoding))
    model = ensemble.load_model("chitnis2008", parameters=path)
    return [
        (q.value, q.spread["range"]) for q in map(model.quantities.get, ("mu_1v", "beta_vh_tilde"))
    ]


EXPECTED = [(0.05, [0.0035, 0.125]), (0.25, [0.1, 1.0])]


@pytest.mark.parametrize(
    "content, encoding",
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN.upper().replace("\n", "\r\n"), "utf-16"),
        ("Tableau 1 : modèle;;;\n;;;\n" + CLEAN.replace(",", ";").replace(".", ","), "cp1252"),
        (
            "Symbol\tBaseline\tRange\nμ_1v\t1/20\t3.5 × 10⁻³–0.125\n\n"
            "β̃_vh\t25 %\t[1.0, 0.10]\n* a footnote",
            "utf-8",
        ),
        (
            "| Name | Best estimate | Lower bound | Upper bound | Source |\n|--|--|--|--|--|\n"
            "| $\\mu_{1v}$ | .05 | 0.0035 | 0.125 | [3] |\n"
            "| $\\tilde{\\beta}_{vh}$ | 0.25 | 0.1 | 1 | 12 |",
            "utf-8",
        ),
        ("name,value\nmu_1v,0.05 (0.0035 to 0.125)\nbeta_vh_tilde,0.25 [0.1-1]", "utf-8"),
    ],
)
def test_spellings_of_one_table(tmp_path, content, encoding):
    assert table(tmp_path / "t.csv", content, encoding) == EXPECTED


@pytest.mark.parametrize("header", ["", "# name lower upper\n"])
def test_salib_problem_file(tmp_path, header):
    found = table(tmp_path / "p.txt", header + "mu_1v 0.0035 0.125\nbeta_vh_tilde 0.1 1.0")
    assert found == [(0.033, [0.0035, 0.125]), (0.048, [0.1, 1.0])]


def test_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    sheet = book.create_sheet("values")
    for row in (
        ["Table 1"],
        [],
        ["Parameter", "Value", "Min", "Max"],
        ["mu_1v", "=1/20", 0.0035, 0.125],
        ["beta_vh_tilde", 0.25, "0,1", 1],
    ):
        sheet.append(row)
    book.save(path)
    assert table(path) == EXPECTED
    sheet["B4"] = datetime.date(2020, 1, 14)
    book.save(path)
    with pytest.raises(InputError, match="B4.*date"):
        table(path)


@pytest.mark.parametrize(
    "content, message",
    [
        ("parameter;value\nsigma_h;1,234", "B2.*1.234 or 1234"),
        ("parameter;value\nsigma_h;1.234\nnu_h;0,1", "B2.*1.234 or 1234"),
        ("parameter,value\nnu_h,0,1", "C2.*no heading"),
        ("parameter,value\nnu_h,0.1\nsigmah_,1\nsigma_hh,1", "A4.*Did you mean 'sigma_h'"),
        ("parameter,value\nnu_h,0.1\nnu_h,0.2", "twice"),
        ("parameter,value\nnu_h,0.1-0.2", "B2.*not one number"),
        ("parameter,value\nlambda_h,0.1", "definition"),
        ("parameter,low,high\nnu_h,0.1,", "one end"),
        ("parameter,range\nnu_h,2-5 × 10^-3", "both ends"),
        ("parameter,high,low,range\nnu_h,0.1,0.2,0-1", "Another column"),
        ("nu_h,0.1,0.05,0.2", "header"),
        ("", "empty"),
    ],
)
def test_an_unclear_table_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        table(tmp_path / "t.csv", content)


def test_draws(tmp_path):
    model, path = ensemble.load_model("ross_macdonald"), tmp_path / "d.csv"
    path.write_text(
        "My draws\n\nid;A;μ;comment\n1;0,5;1/10;first\n2;;0,2;second\n", encoding="utf-8"
    )
    np.testing.assert_array_equal(read_draws(model, path)[["a", "mu"]], [[0.5, 0.1], [np.nan, 0.2]])
    path.write_text("a,muu\n1,2\n")
    with pytest.raises(InputError, match="B1.*Did you mean 'mu'"):
        read_draws(model, path)


@pytest.mark.parametrize("hole", ["", "NaN"])
@pytest.mark.parametrize("rows", ["a,{}\nb,0.2", "b,0.2\na,{}"])
def test_a_missing_value_is_told(tmp_path, hole, rows):
    (tmp_path / "p.csv").write_text("parameter,value\n" + rows.format(hole))
    with pytest.warns(ensemble.Notice, match="no value for a"):
        model = ensemble.load_model("ross_macdonald", parameters=tmp_path / "p.csv")
    assert model.parameters["b"] == 0.2


def test_markdown_emphasis(tmp_path):
    (tmp_path / "p.md").write_text(
        "| name | value |\n|---|---|\n| **a** | **0.7** |\n| `b` | 0.2 |"
    )
    found = ensemble.load_model("ross_macdonald", parameters=tmp_path / "p.md").parameters
    assert (found["a"], found["b"]) == (0.7, 0.2)


def test_salibs_meanings_hold_only_in_its_own_files(tmp_path):
    path = tmp_path / "p.txt"

    def distribution(text):
        path.write_text(text)
        return ensemble.load_model("ross_macdonald", parameters=path).quantities["a"].distribution

    assert distribution("a 0.3 0.02 a norm").fields == {"mean": 0.3, "sd": 0.02}
    assert distribution("a 0.8 0.25 a triang").fields == {"low": 0, "high": 0.8, "mode": 0.2}
    head = "parameter,value,low,high,distribution\na,0.3,0.2,0.4,"
    assert distribution(head + "triang").fields == {"low": 0.2, "high": 0.4, "mode": 0.3}
    for name in ("norm", "normal", "lognorm"):
        with pytest.raises(InputError, match="normal takes .*not range"):
            distribution(head + name)


def test_a_workbook_is_read_as_it_shows(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    book.active.append(["parameter", "value"])
    book.active.append(["mu_1v", 0.9])
    sheet = book.create_sheet("current")
    book.active, book.worksheets[0].sheet_state = 1, "hidden"
    sheet.append(["Values and ranges"])
    sheet.append(["parameter", "value", "low", "high", "mode"])
    sheet.append(["mu_1v", 0.05, 0.01, 0.5, '=IF(F3="","",F3)'])
    sheet.append(["beta_vh_tilde", 0.25])
    for cells in ("A1:E1", "C3:C4", "D3:D4"):
        sheet.merge_cells(cells)
    book.save(path)
    # Excel saves a formula's result with it, which openpyxl cannot.
    with zipfile.ZipFile(path) as old:
        parts = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(path, "w") as new:
        for name, content in parts.items():
            new.writestr(name, content.replace(b'<c r="E3">', b'<c r="E3" t="str">'))
    assert table(path) == [(0.05, [0.01, 0.5]), (0.25, [0.01, 0.5])]

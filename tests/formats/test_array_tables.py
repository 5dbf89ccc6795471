"""Tables of stratified values, as people save them."""

import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ensemble

MODEL = """
[strata]
age = ["0-4", "5-17", "18+"]
stage = 2
[states]
x = 1
[parameters]
"v[{}]" = {{ table = "t.csv"{} }}
[equations]
x = 0
"""
SQUARE = [[1, 2, 3], [4, 5.5, 6], [7, 8, 9]]


def read(written, tmp_path, strata, text, more=""):
    (tmp_path / "t.csv").write_text(text, encoding="utf-8")
    return written(MODEL.format(strata, more)).array("v")


@pytest.mark.parametrize(
    "text",
    [
        "1,2,3\n4,5.5,6\n7,8,9",
        "1 2 3\n4 5.5 6\n7 8 9",
        "1;2;3\n4;5,5;6\n7;8;9",
        "V1,V2,V3\n1,2,3\n4,5.5,6\n7,8,9",
        ",0,1,2\n0,1,2,3\n1,4,5.5,6\n2,7,8,9",
        '"0-4" "5-17" "18+"\n"0-4" 1 2 3\n"5-17" 4 5.5 6\n"18+" 7 8 9',
        "Contacts;;;\n\nage;18+;0–4;5 - 17\n5-17;6;4;5,5\n18+;9;7;8\n0-4;3;1;2\nSource: a survey",
        "18+,0-4,5-17\n9,7,8\n3,1,2\n6,4,5.5",
        "0-4,5-17,18+,age,remark\n1,2,3,0-4,a\n4,5.5,6,5-17,b\n7,8,9,18+,c",
        "0-4,1,2,3\n5-17,4,5.5,6\n18+,7,8,9",
        "from,to,contacts\n"
        + "".join(
            f"{a},{b},{SQUARE[i][j]}\n"
            for j, b in enumerate(["0-4", "5-17", "18+"])
            for i, a in enumerate(["0-4", "5-17", "18+"])
        ),
    ],
)
def test_spellings_of_a_matrix(written, tmp_path, text):
    assert_allclose(read(written, tmp_path, "age, age", text), SQUARE)


@pytest.mark.parametrize(
    "text, more",
    [
        ("1\n2.5\n3", ""),
        ("people\n1\n2.5\n3", ""),
        ("1,2.5,3", ""),
        ("18+,0-4,5-17\n3,1,2.5", ""),
        ("18+,3\n0-4,1\n5-17,2.5", ""),
        ("Group;People;Source\n18+;3;a\n0-4;1;b\n5-17;2,5;c", ""),
        (",age,people\n0,18+,3\n1,0-4,1\n2,5-17,2.5", ""),
        ("age,w,v\n18+,9,3\n0-4,9,1\n5-17,9,2.5", ""),
        ("men,age,women\n3,18+,9\n1,0-4,9\n2.5,5-17,9", ', column = "men"'),
    ],
)
def test_spellings_of_a_list(written, tmp_path, text, more):
    assert_allclose(read(written, tmp_path, "age", text, more), [1, 2.5, 3])


@pytest.mark.parametrize(
    "text",
    [
        "age,2,1\n0-4,2,1\n18+,6,5\n5-17,4,3",
        "stage,age,value\n2,0-4,2\n1,0-4,1\n1,5-17,3\n2,5-17,4\n1,18+,5\n2,18+,6",
        "1,2\n3,4\n5,6",
    ],
)
def test_labels_that_are_numbers(written, tmp_path, text):
    assert_allclose(read(written, tmp_path, "age, stage", text), [[1, 2], [3, 4], [5, 6]])


@pytest.mark.parametrize(
    "strata, text, message",
    [
        ("age", "age,n\n0-4,1\n5-18,2\n18+,3", "A3.*Unknown label of age '5-18'.*'5-17'"),
        ("age", "age,n\n0-4,1\n17-May,2\n18+,3", "made a date"),
        ("age", "age,n\n0-4,1\n18+,3", "no row for '5-17'"),
        ("age", "age,n\n0-4,1\n5-17,2\n18+,3\n0-4,2", "A5.*Another row"),
        ("age", "age,n\n0-4,1\n5-17,\n18+,3", "B3.*no value"),
        ("age", "age,m,f\n0-4,1,1\n5-17,2,2\n18+,3,3", 'column = "f"'),
        ("age", "age;n\n0-4;1.001,5\n5-17;2.002\n18+;3", "2.002 or 2002"),
        ("age", "1\n2\n3\n4", "4 rows of numbers.* needs 3"),
        ("stage", "stage,n\n0,5\n1,6", "Unknown label of stage '0'"),
        ("age, age", "1,2\n3,4", "2 columns of numbers, but age has 3"),
        ("age, age", "1,2,3,4\n1,2,3,4\n1,2,3,4\n1,2,3,4", "line 8"),
        ("age, age", ",0-4,5-17\n0-4,1,2\n5-17,1,2\n18+,1,2", "no column for '18\\+'"),
        ("age, age", "18+,7,8,9\n0-4,1,2,3\n5-17,4,5,6", "Head its columns"),
    ],
)
def test_a_label_or_size_that_does_not_match_is_refused(written, tmp_path, strata, text, message):
    with pytest.raises(ensemble.InputError, match=message):
        read(written, tmp_path, strata, text)


def test_a_workbook_and_tables_of_parameters_and_draws(written, tmp_path):
    book = openpyxl.Workbook()
    for row in (["age", 1, 2], ["18+", 5, 6], ["0-4", 1, 2], ["5-17", 3, 4]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    (tmp_path / "p.csv").write_text("parameter,value,low,high\nv[18+,2],7,6,8\n")
    text = MODEL.format("age, stage", "").replace("t.csv", "t.xlsx")
    model = written(text + '[definitions]\nall = "sum(v)"', parameters=tmp_path / "p.csv")
    assert_allclose(model.array("v"), [[1, 2], [3, 4], [5, 7]])
    assert list(model.quantities.uncertain()) == ["v[18+,2]"]
    (tmp_path / "d.csv").write_text('v,"v[0-4,1]"\n1,2\n3,4\n')
    assert list(ensemble.evaluate(model, tmp_path / "d.csv", "all@0")["all@0"]) == [7, 19]


SORTED = '"","0-4","18+","5-17"\n"1",1,3,2\n"2",7,9,8\n"3",4,6,5.5'  # as R writes it


def test_a_square_matrix_with_labels_on_one_side_keeps_its_diagonal(written, tmp_path):
    with pytest.warns(ensemble.Notice, match="rows are taken in its columns' order"):
        assert_allclose(read(written, tmp_path, "age, age", SORTED), SQUARE)
    frame = pd.read_csv(tmp_path / "t.csv", index_col=0).reset_index(drop=True)
    model = ensemble.load_model(tmp_path / "model.toml")
    with pytest.warns(ensemble.Notice, match="rows are taken in its columns' order"):
        assert_allclose(model.set({"v": 2 * frame}).array("v") / 2, SQUARE)
    with pytest.raises(ensemble.InputError, match="Label its columns"):
        model.set({"v": frame.T})
    with pytest.raises(ensemble.InputError, match="Head its columns"):
        read(written, tmp_path, "age, age", ",V1,V2,V3\n0-4,1,3,2\n18+,7,9,8\n5-17,4,6,5.5")


@pytest.mark.parametrize(
    "text",
    [
        'age,n\n"[5,18)",2\n"[0,5)",1\n"[18,Inf)",3',
        "age,n\n[5,18),2\n[0,5),1\n[18,Inf),3",
        "age,n\n<5,1\n5 to 17 years,2\n18 and over,3",
        "age,n\n0-4,1\n5-17,2\n18+,3\n0-4,1",
    ],
)
def test_bands_of_age_and_a_row_that_is_repeated(written, tmp_path, text):
    assert_allclose(read(written, tmp_path, "age", text), [1, 2, 3])


def test_bands_of_age_from_pandas(written, tmp_path):
    read(written, tmp_path, "age", "1\n2\n3")
    model = ensemble.load_model(tmp_path / "model.toml")
    ages = pd.Series([1, 7, 9, 30, 40, 50])
    counts = pd.cut(ages, [0, 5, 18, float("inf")], right=False).value_counts()
    assert_allclose(model.set({"v": counts}).array("v"), [1, 2, 3])
    with pytest.raises(ensemble.InputError, match="Unknown label"):  # which holds the age of 5
        model.set({"v": pd.cut(ages, [0, 5, 18, float("inf")]).value_counts()})


def test_points_among_semicolons_are_refused_until_a_key_says_which(written, tmp_path):
    text = "age;n\n0-4;12.345\n5-17;11.234\n18+;9.876"
    with pytest.raises(ensemble.InputError, match="B2.*12.345 or 12345.*decimal"):
        read(written, tmp_path, "age", text)
    assert_allclose(read(written, tmp_path, "age", text, ', decimal = ","'), [12345, 11234, 9876])

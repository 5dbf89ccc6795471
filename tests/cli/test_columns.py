import pytest
from hypothesis import given
from hypothesis import strategies as st

from ensemble.cli.columns import PrintedColumn, lines

WORDS = st.text("abc-.1", min_size=1, max_size=14)
COLUMN = st.booleans().flatmap(
    lambda numeric: st.builds(
        PrintedColumn,
        st.lists(WORDS, min_size=1, max_size=3).map(" ".join),
        st.lists(
            st.lists(WORDS, min_size=1, max_size=1 if numeric else 9).map(" ".join),
            min_size=2,
            max_size=2,
        ),
        st.just(numeric),
    )
)


@given(st.lists(COLUMN, min_size=3, max_size=12), st.integers(0, 3))
def test_any_table_fits_and_keeps_every_word_whole(columns, keys):
    printed = list(lines(columns, 80, keys))
    assert max(map(len, printed)) <= 80
    words = " ".join(text for x in columns for text in (x.heading, *x.cells)).split()
    assert set(words) <= set(" ".join(printed).split())


@pytest.fixture(autouse=True)
def terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


def test_a_sweep_of_a_series_has_a_row_for_each_time(cli):
    command = "sweep", "ross_macdonald", "--vary", "m=1:3", "-o", "x@series", "--steps", 3
    head, _, *rows = cli(*command).out.split("\n\n")[0].splitlines()
    assert head.split()[:3] == ["m", "time", "x@series"] and len(rows) == 12
    m, time, x = map(float, rows[5].split()[:3])
    wide = cli(*command, "--format", "csv").csv().set_index("m")
    assert x == pytest.approx(wide.loc[m, f"x@series[{time:g}]"], rel=1e-5)


@pytest.mark.parametrize(
    "command", ["models", "models ross_macdonald", "simulate chitnis2008 --points 3"]
)
def test_commands_fit_the_terminal(cli, command):
    assert max(map(len, cli(*command.split()).out.splitlines())) <= 80


def test_wide_letters_keep_columns_in_line():
    columns = [
        PrintedColumn("label", ["停止", "nets"], False),
        PrintedColumn("x", ["1", "2"], True),
    ]
    assert list(lines(columns, 80))[2:] == ["停止   1", "nets   2"]

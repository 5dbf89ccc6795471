"""The periods of surveillance systems, long tables and DataFrames, for series and data alike."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stratified import build

import ensemble
from ensemble import InputError, Notice
from ensemble.study.experiment import describe

START = datetime.date(2020, 1, 1)
STRATA = {"district": ["north", "south"], "age": ["0-4", "5+"]}


def model_with(**sections):
    return build(
        start_date=START,
        strata=STRATA,
        states={"x": 1, "I[district]": 1, "J[district, age]": 1},
        parameters={"r": {"value": 0.1, "range": [0, 1]}, "k[district]": 2, "first": 3},
        equations={"x": "r * x", "I[d]": "r * k[d]", "J[d, a]": 0},
        **sections,
    )


@pytest.fixture
def source(tmp_path):
    def saved(table):
        if not isinstance(table, str):
            return table
        (tmp_path / "t.csv").write_text(table, encoding="utf-8")
        return tmp_path / "t.csv"

    return saved


@pytest.fixture
def series(source):
    def read(table, name="cases", **keys):
        entry = model_with(series={name: {"table": source(table), **keys}}).file.series[name]
        return entry.times, entry.values

    return read


@pytest.fixture
def data(source):
    def read(table, model="x", noise={"noise": "poisson"}, **keys):  # noqa: B006
        observe = {"cases": {"model": model, **noise}}
        fit = {"data": source(table), "estimate": "r", "observe": observe, **keys}
        return describe(model_with(), {"fit": fit})[1].fit

    return read


@pytest.fixture
def dates(series, data):
    """The dates that both readers find in a table's clock."""

    def read(heading, cells, **keys):
        text = f"{heading};cases\n" + "".join(f"{x};{k}\n" for k, x in enumerate(cells))
        times = series(text, **keys)[0]
        assert data(text, **keys).data["time"] == times
        return [str(START + datetime.timedelta(x)) for x in times]

    return read


MONTHS = ["2020-12-01", "2021-01-01", "2021-02-01"]
QUARTERS = ["2020-10-01", "2021-01-01", "2021-04-01"]
ISO = ["2020-12-21", "2020-12-28", "2021-01-04"]  # weeks 52, 53 and 1, from Monday
MMWR = ["2020-12-20", "2020-12-27", "2021-01-03"]  # as the CDC's calendar has them, from Sunday


@pytest.mark.parametrize(
    ("heading", "cells", "expected"),
    [
        ("period", "202012|202101|202102", MONTHS),
        ("id", "202012|202101|202102", MONTHS),
        ("date", "2020-12|2021-01|2021-02", MONTHS),
        ("date", "Dec-20|Jan-21|Feb-21", MONTHS),
        ("mois", "déc.-20|janv.-21|févr.-21", MONTHS),
        ("periodname", "December 2020|January 2021|February 2021", MONTHS),
        ("when", "2020M12|2021M01|2021m2", MONTHS),
        ("year;month", "2020;12|2021;1|2021;2", MONTHS),
        ("Mês;Ano", "dezembro;2020|janeiro;2021|fevereiro;2021", MONTHS),
        ("year;month;day", "2020;12;1|2021;1;1|2021;2;1", MONTHS),
        ("year;doy", "2020;336|2021;1|2021;32", MONTHS),
        ("pe", "2020Q4|2021Q1|2021Q2", QUARTERS),
        ("trimestre", "T4 2020|T1 2021|T2 2021", QUARTERS),
        ("period", "October - December 2020|January - March 2021|April - June 2021", QUARTERS),
        ("year;quarter", "2020;Q4|2021;Q1|2021;Q2", QUARTERS),
        ("period", "2020S2|2021S1|2021S2", ["2020-07-01", "2021-01-01", "2021-07-01"]),
        ("year", "2020|2021|2022", ["2020-01-01", "2021-01-01", "2022-01-01"]),
        ("week", "202052|202053|202101", ISO),
        ("year_week", "2020-52|2020-53|2021-01", ISO),
        ("period", "202052|202053|202101", ISO),
        ("period", "2020W52|2020W53|2021W1", ISO),
        ("période", "2020-S52|2020-S53|2021-S01", ISO),
        ("period", "Week 52 2020-12-21 - 2020-12-27|Week 53 2020-12-28 - 2021-01-03", ISO[:2]),
        ("year;week", "2020.0;52.0|2.02e+03;5.3e+01|2021;１", ISO),
        ("Jahr;KW", "2020;52|2020;53|2021;1", ISO),
        ("semana;año", "52;2020|53;2020|1;2021", ISO),
        ("year;month;week", "2020;12;52|2020;12;53|2021;1;1", ISO),
        ("MMWR Year;MMWR Week", "2020;52|2020;53|2021;1", MMWR),
        ("epiweek", "202052|202053|202101", MMWR),
        ("period", "2020SunW52|2020SunW53|2021SunW1", MMWR),
    ],
)
def test_forms_of_periods(dates, heading, cells, expected):
    assert dates(heading, cells.split("|")) == expected


def test_it_says_what_it_took_them_for_and_the_user_can_choose(dates):
    cells = ["2021-01", "2021-02"]
    with pytest.warns(
        Notice, match='ISO weeks, from Monday, so "2021-01" is 2021-01-04 to 2021-01-10'
    ):
        dates("year_week", cells)
    with pytest.warns(Notice, match="'period' is read as months"):
        assert dates("period", cells) == MONTHS[1:]
    assert dates("period", cells, dates="MMWR weeks") == ["2021-01-03", "2021-01-10"]
    assert dates("week", cells, place_at="end") == ["2021-01-11", "2021-01-18"]
    assert dates("month", cells, place_at="middle") == ["2021-01-16", "2021-02-15"]
    assert dates("week", ["1", "8"], dates="numbers") == ["2020-01-02", "2020-01-09"]
    assert dates("year;week", ["2025;53"], dates="MMWR weeks") == ["2025-12-28"]


def test_plain_dates_need_no_notice(series):
    with warnings.catch_warnings():
        warnings.simplefilter("error", Notice)
        assert series("date,cases\n2020-01-02,1\n2020-01-09,2\n")[0] == [1, 8]


@given(st.dates(START, datetime.date(2060, 1, 1)))
def test_a_week_holds_its_days(date):
    year, week, _ = date.isocalendar()
    table = {"year": [year], "week": [week], "cases": [1]}
    (time,) = model_with(series={"cases": {"table": table}}).file.series["cases"].times
    assert START + datetime.timedelta(time) == date - datetime.timedelta(date.weekday())


@pytest.mark.parametrize(
    ("heading", "cells", "words"),
    [
        *((x, "1|2|3", "counts weeks") for x in ("week", "semaine", "Woche", "semana", "epi_week")),
        *((x, "1|2|3", "counts months") for x in ("mois", "Monat", "mes")),
        ("year;week", "2025;52|2025;53", 'B3.*2025 has no week 53.*dates = "MMWR weeks"'),
        ("year;month;day", "2021;2;28|2021;2;30", "C3.*no day 30"),
        ("year;month", "2021;1|2021;2|2021;Total", "B4.*not a month"),
        ("month", "2021-12|2021-13", "A3.*12 months"),
        ("period", "202011|202012|202113", 'month or a week.*dates = "months"'),
        ("date", "Jan-08|Jan-15|Jan-22", 'day without its year.*dates = "months"'),
        ("date", "1-Jan|8-Jan", "A2.*not a date"),
        ("date", "2021.25|2021.5", 'A2.*not a date.*dates = "numbers"'),
        ("date", "18700|18707", 'A2.*not a date.*dates = "numbers"'),
        ("year;month", "2021;Jan|;Feb|;Mar", "A3.*not a year"),
        ("period;Data", "202101;Tests|202101;Cases", "each label in its column 'Data'"),
        ("period", "2021Q1|2021Q2|2021", "A4.*whole year"),
    ],
)
def test_what_is_unclear_is_refused(dates, heading, cells, words):
    with pytest.raises(InputError, match=words):
        dates(heading, cells.split("|"))


LONG = "district,date,cases\nnorth,2020-01-01,10\nnorth,2020-01-21,30\n"
LONG += "south,2020-01-11,5\nsouth,2020-01-31,1\n"


def test_a_long_table_gives_a_series_for_each_label(series):
    times = [0, 10, 20, 30]
    assert series(LONG, "cases[district]") == (times, [[10, 5], [20, 5], [30, 3], [30, 1]])
    steps = series(LONG.replace("district", "name"), "cases[district]", between="step", period=40)
    assert steps == (times, [[10, 1], [10, 5], [30, 5], [30, 1]])
    assert series(LONG, where={"district": "south"}) == ([10, 30], [5, 1])
    with pytest.raises(InputError, match="different times"):
        series(LONG, "cases[district]", between="smooth")


def test_a_series_over_two_strata_is_solved(source):
    text = 'day,district,"[0,5)","[5,Inf)"\n0,south,3,4\n0,north,1,2\n2,north,3,2\n2,south,3,8\n'
    model = build(
        strata=STRATA,
        states={"total[district, age]": 0},
        equations={"total[d, a]": "rain[d, a]"},
        series={"rain[district, age]": {"table": source(text)}},
    )
    np.testing.assert_allclose(ensemble.simulate(model, times=[2]).values[0, 0], [4, 4, 6, 12])


@pytest.mark.parametrize(
    "text",
    [
        LONG.replace("district", "zone"),
        LONG.replace("district", "name"),
        "zone,day,cases\n1,0,5\n2,0,6\n1,7,7\n2,7,8\n",
        "name,day,cases\nA,0,5\nB,0,6\nA,7,7\nB,7,8\n",
        "zone,day,cases\nA,0,5\nB,3,6\nA,7,7\nB,9,8\n",
    ],
)
def test_labels_with_no_stratum_are_refused_by_their_column(series, data, text):
    for read in (series, data):
        with pytest.raises(InputError, match="each label in its column '(zone|name)'"):
            read(text)


def test_remarks_and_repeated_rows_leave_one_series(series):
    text = "day,season,cases\n0,dry,1\n1,wet,2\n1,wet,2\n2,wet,3\n3,dry,4\n"
    with pytest.warns(Notice, match="repeat an earlier one exactly: 1, the first in line 4"):
        assert series(text) == ([0, 1, 2, 3], [1, 2, 3, 4])
    with pytest.warns(Notice, match="one series, whatever the column 'season' holds"):
        series(text)


def test_values_whose_heading_might_be_a_time_stay_values(series):
    assert series("age,x\n1,5\n2,6\n") == ([1, 2], [5, 6])
    assert series("T,day\n20,1\n25,2\n") == ([1, 2], [20, 25])
    with pytest.raises(InputError, match="2 columns of values"):
        series("day,hours,rain\n1,5,7\n2,6,8\n")


@pytest.mark.parametrize(
    ("model", "north"),
    [
        ("I[district]", "I['north']"),
        ("I", "I['north']"),
        ("J", "J['north', :]"),
        ("sum(k * (1 + I)) * (1 + I)", "sum(k * (1 + I)) * (1 + I['north'])"),
        ("cumulative(k * I, 7) / sum(I)", "cumulative(k['north'] * I['north'], 7) / sum(I)"),
    ],
)
def test_a_long_table_gives_an_observation_for_each_label(data, model, north):
    fit = data(LONG, model, {"noise": "negative_binomial", "size": "k"})
    assert fit.data == {
        "time": [0, 10, 20, 30],
        "cases[north]": [10, "", 30, ""],
        "cases[south]": ["", 5, "", 1],
    }
    assert (fit.observe["cases[north]"].model, fit.observe["cases[south]"].size) == (
        north,
        "k['south']",
    )
    # As a result folder holds it, it reads back unchanged.
    assert describe(model_with(), {"fit": fit.model_dump(exclude_none=True)})[1].fit == fit


def test_the_likelihood_of_a_long_table(source):
    from scipy.stats import binom

    text = "t,district,cases,tested\n1,north,2,9\n1,south,3,8\n2,south,4,7\n"
    observe = {"cases": {"model": "I[district] / 10", "noise": "binomial", "of": "tested"}}
    fit = {"data": source(text), "estimate": "r", "observe": observe}
    found = ensemble.log_likelihood(model_with(), fit=fit, set={"k[south]": 5})
    assert found == pytest.approx(binom.logpmf([2, 3, 4], [9, 8, 7], [0.12, 0.15, 0.2]).sum())


def test_an_observation_that_ignores_the_labels_is_refused(data):
    with pytest.raises(InputError, match="column 'district'.*same for every district"):
        data(LONG)
    assert data("day,age,cases\n1,all,5\n2,all,6\n").data == {"time": [1, 2], "cases": [5, 6]}


DAYS = pd.to_datetime(["2020-01-06", "2020-01-13", "2020-01-20"])
COUNTS = {"tested": [30, 40, 50], "cases": pd.array([4, None, 6], "Int64")}


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame(COUNTS, DAYS),
        pd.DataFrame(COUNTS, DAYS.tz_localize("Africa/Nairobi")),
        pd.DataFrame(COUNTS, DAYS.to_period("W")),
        pd.DataFrame(COUNTS, DAYS - pd.Timestamp(START)),
        pd.DataFrame(COUNTS, pd.Index([5, 12, 19], name="day")),
        pd.DataFrame(COUNTS | {"on": DAYS}, [7, 8, 9]),
        pd.DataFrame(COUNTS | {"year": 2020.0, "week": pd.Categorical([2, 3, 4])}),
        pd.DataFrame(COUNTS | {"year": 2020, "week": [2, 3, 4]}).set_index(["year", "week"]),
        pd.Series([4, np.nan, 6], DAYS, name="cases"),
        {"date": DAYS.to_numpy("datetime64[ns]"), "cases": np.array([4, np.nan, 6])},
    ],
)
def test_a_frame_is_read_with_its_index_and_its_types(series, data, table):
    assert series(table) == ([5, 19], [4, 6])
    assert data(table).data == {"time": [5, 19], "cases": [4, 6]}


def test_no_clock_is_guessed_from_its_values(data):
    for table in ({"cases": [1, 2], "tested": [30, 40]}, {"tested": [4, 9, 5], "cases": [1, 2, 3]}):
        with pytest.raises(InputError, match="needs a column of times.*time_column"):
            data(pd.DataFrame(table))
    with pytest.warns(Notice, match="so 'dpi' is taken"):
        assert data("dpi,cases\n1,5\n3,6\n").data["time"] == [1, 3]


def test_numpys_dates_and_durations_are_times():
    moments = DAYS.to_numpy("datetime64[ns]")
    model = model_with(series={"rain": {"times": moments, "values": [1, 2, 3]}})
    assert model.file.series["rain"].times == [5, 12, 19]
    assert model.set({"first": moments[1]}).parameters["first"] == 12
    for times in (moments, moments - np.datetime64(START)):
        assert ensemble.simulate(model, times=times).times.tolist() == [5, 12, 19]
    for draws in ({"x": moments}, pd.DataFrame({"r": 0, "x": moments}).set_index("x")):
        assert ensemble.evaluate(model, draws, "x@0")["x@0"].tolist() == [5, 12, 19]


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        ('day,cases\n1,"1,234"\n2,"12,345,678"\n', {}, [1234, 12345678]),
        ("day;cases\n1;12.345\n2;9.876\n", {"decimal": ","}, [12345, 9876]),
        ("day;cases\n1;12.345\n2;9.876\n", {"decimal": "."}, [12.345, 9.876]),
        ("day;cases;rain\n1;12.345;0.5\n2;9.876;1\n", {}, [12.345, 9.876]),
        ("day,cases\n1,12.345\n2,9.876\n", {}, [12.345, 9.876]),
    ],
)
def test_marks_in_numbers(series, text, keys, expected):
    assert series(text, **keys)[1] == expected


def test_a_mark_among_counts_parts_thousands(series, data):
    for text in ('day,cases\n1,"1,234"\n2,987\n', "day;cases\n1;1.234\n2;987\n"):
        assert data(text).data["cases"] == [1234, 987]
        with pytest.raises(InputError, match='1.234 or 1234.*decimal = "." or ","'):
            series(text)
    with pytest.raises(InputError, match="12.000 or 12000"):
        data("day;cases\n1;12.000\n2;7.000\n")

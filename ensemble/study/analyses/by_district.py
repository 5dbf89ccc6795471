"""Districts side by side: each output in each, and whether the same parameters matter."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from ensemble.display import ranking, tables
from ensemble.display.saved_rows import has, part
from ensemble.display.sentences import Sentence, listed, unnamed
from ensemble.display.tables import Shown, number
from ensemble.formats.tables.district_table import ALL, NAME
from ensemble.sensitivity import summary_statistics
from ensemble.storage.saved_result import Saved
from ensemble.study.analyses.analysis import Analysis, Cited, Drawing, Rank, Statement
from ensemble.study.analyses.indices import MEASURES, worded_measures

_SHOWN = 30  # districts in a table
_NAMED = 3  # leading parameters in a sentence


def _some_districts(rows: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    if len(rows) <= _SHOWN:
        return rows, []
    note = f"Only the first {_SHOWN} districts are shown; the table's CSV has them all."
    return pd.concat([rows.head(_SHOWN), rows[_SHOWN:].query(f"{NAME} == @ALL")]), [note]


def tables_of(district: Saved) -> dict[str, pd.DataFrame]:
    """One district's part of `by_district`: a row for each output, of a series at its last time."""

    def at_the_end(table: str, output: str) -> pd.DataFrame:
        rows = part(district, table, output)
        return rows[rows["time"] == rows["time"].max()] if "time" in rows else rows

    def leader(table: str, column: str, output: str) -> str:
        return " = ".join(ranking.leaders(at_the_end(table, output), column, most=1))

    known = [district.tables[x]["output"] for x in ("local", "summary") if x in district.tables]
    outputs = [*district.manifest["outputs"], *(name for names in known for name in names)]
    measure = next((x for x in worded_measures() if x[0] in district.tables), None)
    rows = []
    for output in dict.fromkeys(outputs):
        row: dict[str, object] = {"output": output}
        for table, columns in (("local", ["value"]), ("summary", summary_statistics.QUANTILES)):
            for first in at_the_end(table, output).head(1).to_dict("records"):
                row |= {key: first[key] for key in (*columns, "time") if key in first}
        if "local" in district.tables:
            row["local_leader"] = leader("local", "index", output)
        if measure:
            row["global_leader"] = leader(measure[0], measure[1].column, output)
        rows.append(row | {"note": ""})
    return {"by_district": pd.DataFrame(rows)}


class ByDistrict(Analysis):
    """Its tables are put together by `study/country.py`, once every district is finished."""

    tables = (
        Shown(
            "by_district",
            "By district",
            columns="district value q025 median q975 local_leader global_leader",
            headings={"value": "baseline"},
            cell=lambda column, x: number(x),
            trim=_some_districts,
            is_main=True,
        ),
        Shown("district_inputs", "The districts", by_output=False, trim=_some_districts),
    )
    working_order = 0

    @classmethod
    def focus(cls, result: Saved, output: str) -> str:
        """Where scenarios are compared, what the first of them averts."""
        if "by_district" not in result.tables:
            return output
        names = result.tables["by_district"]["output"].unique()
        averted = (x for x in names if x.startswith("averted[") and x.endswith(f"]({output})"))
        return next(averted, output)

    @classmethod
    def opening(cls, result: Saved, output: str) -> Iterator[Statement]:
        """How the districts differ, their sum, and what decides the output in each."""
        for sentence in cls.findings(result, output):
            yield Statement(sentence, figure=(output, "districts"))

    @classmethod
    def in_brief(cls, result: Saved, output: str) -> Iterator[Sentence]:
        """The same."""
        return cls.findings(result, output)

    @classmethod
    def findings(cls, result: Saved, output: str) -> Iterator[Sentence]:
        """The same."""
        rows = part(result, "by_district", output)
        if not len(rows):
            return
        each = rows[rows[NAME] != ALL]
        yield from _extremes(each, output)
        for total in rows[rows[NAME] == ALL].to_dict("records"):
            yield _in_sum(total)
        if "local_leader" in each:
            yield from _leaders(each["local_leader"], "At the baseline, it is most sensitive to")
        for table, measure in worded_measures():
            if table in result.tables:
                opening = f"Over the ranges, by {measure.name}, it depends most on"
                yield from _leaders(each["global_leader"], opening)
                break

    @classmethod
    def figures(cls, result: Saved, output: str) -> Iterator[Drawing]:
        """The output in each district, and each method's indices there."""
        from ensemble.display.figures import strata

        rows, symbols = part(result, "by_district", output), tables.symbols_of(result)
        if not len(rows):
            return
        rows = rows[rows[NAME] != ALL]
        rows = rows.assign(label=rows[NAME], member=rows[NAME], stratum=NAME)
        label = symbols.figure(output)
        if "time" in rows:
            label += f", at time {rows.pop('time').max():g}"
        if rows.filter(["value", "median"]).notna().any(axis=None):
            yield Drawing("districts", partial(strata.profile, rows, label), Rank.FIRST)
        for name, measure in MEASURES.items():
            indices = part(result, name, output)
            if "time" in indices:
                indices = indices[indices["time"] == indices["time"].max()]
            if has(indices, measure.column):
                indices = indices.assign(output=indices[NAME])
                those = rows[rows[NAME].isin(indices[NAME])]
                title = f"{measure.title} of {label}"
                arguments = those, indices, measure.column, title, measure.axis, symbols
                yield Drawing(name, partial(strata.indices, *arguments))

    @classmethod
    def how_it_was_done(cls, result: Saved) -> Iterator[Cited]:
        """That the districts share their draws."""
        if districts := result.manifest.get("districts"):
            text = f"Each of {len(districts):,} districts was solved on the same draws."
            rows = result.tables["by_district"]
            if summed := rows["output"][rows[NAME] == ALL].tolist():
                text += f" They were added up draw by draw for {', '.join(summed)}."
            yield Cited(text)


def _extremes(rows: pd.DataFrame, output: str) -> Iterator[Sentence]:
    column, where = (
        ("value", "At the baseline,") if "value" in rows else ("median", "The median of")
    )
    if column not in rows or not has(rows, column):
        return
    high, low = rows.loc[rows[column].idxmax()], rows.loc[rows[column].idxmin()]
    text = f" is {number(high[column])} in every district that has a value."
    if number(high[column]) != number(low[column]):
        text = (
            f" runs from {number(low[column])} in {low[NAME]} to {number(high[column])} in "
            f"{high[NAME]}."
        )
    when = f" at time {high['time']:g}" if "time" in high else ""
    yield f"{where} \0{when}" + unnamed(text)[0], [output]


def _in_sum(total: dict[str, float]) -> Sentence:
    clauses = []
    if "value" in total:
        clauses.append(f"is {number(total['value'])} at the baseline")
    if "median" in total:
        clauses.append(
            f"lies from {number(total['q025'])} to {number(total['q975'])} in 95 % of draws"
        )
    caveat = f" ({total['note']})" if total["note"] else ""
    return unnamed(f"Summed over the districts it {', and '.join(clauses)}{caveat}.")


def _leaders(leaders: pd.Series, opening: str) -> Iterator[Sentence]:
    """Whether one parameter leads in every district, or else which lead in how many."""
    counts = leaders[leaders != ""].value_counts()
    if not len(counts):
        return
    parts, names = [], []
    for tied, count in counts.head(_NAMED).items():
        members = str(tied).split(" = ")
        names += members
        parts.append(f"{listed(len(members))} in {count:,}")
    if len(counts) == 1:
        where = "every district" if counts.iloc[0] == len(leaders) else f"{counts.iloc[0]:,}"
        rest = "" if counts.iloc[0] == len(leaders) else " districts, and none leads in the others"
        yield f"{opening} {listed(len(names))} in {where}{rest}.", names
        return
    others = ", and others in the rest" if len(counts) > _NAMED else ""
    yield (
        f"{opening} different parameters in different districts: {', '.join(parts)}{others}.",
        names,
    )

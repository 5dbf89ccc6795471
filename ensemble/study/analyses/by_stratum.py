"""Outputs such as I[age]@100 side by side: a row for each label."""

import math
import re
from collections.abc import Iterator, Mapping
from functools import partial

import pandas as pd

from ensemble.display import tables
from ensemble.display.saved_rows import at_focus, has, part
from ensemble.display.sentences import Sentence, unnamed
from ensemble.display.tables import Shown, number
from ensemble.model.equations.strata import ALL, split
from ensemble.model.outputs.output import Output
from ensemble.sensitivity import summary_statistics
from ensemble.storage.saved_result import Saved
from ensemble.study.analyses.analysis import Analysis, Drawing, Statement
from ensemble.study.analyses.indices import MEASURES

_SHOWN = 20  # labels in a table


def _some_labels(rows: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    labels = rows["label"].unique()
    if len(labels) <= _SHOWN:
        return rows, []
    note = f"Only some of the {len(labels):,} labels are shown; strata.csv has them all."
    return rows[rows["label"].isin(labels[:: math.ceil(len(labels) / _SHOWN)])], [note]


class ByStratum(Analysis):
    """Its `output` is as it was asked for, and its `member` the output of one label."""

    tables = (
        Shown(
            "strata",
            "By stratum",
            columns="label value q025 median q975",
            trim=_some_labels,
            is_main=True,
        ),
    )
    working_order = 10

    def whole(self, earlier: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """Each member with its labels, and with its baseline and spread from the other tables."""
        members = [output for output in self.plan.request.outputs if output.pattern]
        if not members:
            return {}
        table = pd.DataFrame(map(self._labelled, members))
        for name, columns in (("local", ["value"]), ("summary", [*summary_statistics.QUANTILES])):
            if name in earlier:
                keys = ["member", "time"] if "time" in earlier[name] else ["member"]
                more = earlier[name].rename(columns={"output": "member"})[keys + columns]
                shared = [key for key in keys if key in table]
                table = table.merge(more.drop_duplicates(keys), how="left", on=shared)
        if "time" in table:
            table["time"] = table.pop("time")  # which puts it last
        return {"strata": table}

    def _labelled(self, member: Output) -> dict[str, str]:
        """The strata that a member's pattern names, and its label in each."""
        strata = self.plan.model.system.strata
        in_brackets = member.pattern.partition("[")[2].partition("]")[0]
        asked = re.split(r"[][,\s]+", in_brackets)
        name, subscripts = split(member.subject)
        pairs = zip(strata.axes[name], strata.completed(name, subscripts), strict=True)
        varied = [(stratum, label) for stratum, label in pairs if stratum in asked and label != ALL]
        return {
            "output": member.pattern,
            "stratum": ", ".join(stratum for stratum, _ in varied),
            "label": ", ".join(label for _, label in varied),
            "member": member.text,
        }

    @classmethod
    def focus(cls, result: Saved, output: str) -> str:
        """In place of one label's output, that of the label at which it is highest."""
        pattern = _pattern_of(result, output)
        if pattern is None:
            return output
        members = at_focus(result, "strata", pattern)
        sizes = members.filter(["value", "median"]).dropna(axis=1, how="all")
        return str(members["member"][sizes.iloc[:, 0].idxmax()]) if len(sizes.columns) else output

    @classmethod
    def opening(cls, result: Saved, output: str) -> Iterator[Statement]:
        """Where it is highest and lowest, if it is one label's output."""
        if (pattern := _pattern_of(result, output)) is not None:
            sentence = next(cls.findings(result, pattern), None)
            yield Statement(sentence, output=pattern, figure=(pattern, "strata"))

    @classmethod
    def findings(cls, result: Saved, output: str) -> Iterator[Sentence]:
        """Where it is highest and lowest."""
        members = at_focus(result, "strata", output)
        column, what = ("value", "baseline") if "value" in members else ("median", "median")
        if column not in members or members[column].nunique() <= 1:
            return
        high, low = members.loc[members[column].idxmax()], members.loc[members[column].idxmin()]
        text = f" is highest for {high['stratum']} {high['label']} ({number(high[column])})"
        text += f", and lowest for {low['label']} ({number(low[column])})."
        when = f" at time {high['time']:g}" if "time" in high else ""
        yield f"The {what} of \0{when}" + unnamed(text)[0], [high["output"]]

    @classmethod
    def figures(cls, result: Saved, output: str) -> Iterator[Drawing]:
        """The output at each label, and its indices there."""
        return figures_by_label(result, "strata", output)


def _pattern_of(result: Saved, member: str) -> str | None:
    table = result.tables.get("strata")
    if table is None:
        return None
    return next(iter(table["output"][table["member"] == member]), None)


def figures_by_label(result: Saved, table: str, output: str) -> Iterator[Drawing]:
    """The figures of a table that has members. The indices of a series are at its last time."""
    from ensemble.display.figures import strata

    rows, symbols = part(result, table, output), tables.symbols_of(result)
    if not has(rows, "label"):
        return
    label = symbols.figure(output)
    if rows.filter(["value", "median"]).notna().any(axis=None):
        yield Drawing(table, partial(strata.profile, rows, label))
    members = rows.drop_duplicates("member")
    for name, measure in MEASURES.items():
        if name not in result.tables:
            continue
        indices = result.tables[name][result.tables[name]["output"].isin(members["member"])]
        title = f"{measure.title} of {label}"
        if "time" in rows:
            indices = indices[indices["time"] == indices["time"].max()]
            title += f", at time {indices['time'].max():g}"
        if has(indices, measure.column):
            arguments = members, indices, measure.column, title, measure.axis, symbols
            yield Drawing(name, partial(strata.indices, *arguments))

"""The outputs at each point of a sweep."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ensemble.display import tables
from ensemble.display.saved_rows import has
from ensemble.display.sentences import listed
from ensemble.display.tables import Shown, View, number
from ensemble.expressions.parser import plain
from ensemble.storage.saved_result import Saved
from ensemble.study.analyses.analysis import Analysis, Drawing, Statement

_ACROSS = 4  # outputs side by side, in a table that fits a page
_SWEEP = Shown("sweep", "Sweep", by_output=False, cell=lambda column, x: number(x, 6))


class Swept(Analysis):
    """Its table has a row for each point, and a column for each output and saved time."""

    tables = (_SWEEP,)
    turn = 75

    def whole(self, earlier: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """The saved draws of the sweep, as they are."""
        stores = self.evidence.draws.stores
        if "sweep" not in stores:
            return {}
        return {"sweep": stores["sweep"].frame().drop(columns="draw")}

    @classmethod
    def opening(cls, result: Saved, output: str) -> Iterator[Statement]:
        """How far the output runs; for a series, at its last time."""
        if "sweep" not in result.tables:
            return
        table = result.tables["sweep"]
        names = [column.removeprefix("input:") for column in _axes(result)]
        column = [output, *_series_columns(table, output)][-1]
        if column in table and has(table, column):
            ends = f"{number(table[column].min())} to {number(table[column].max())}"
            text = f"Over the sweep of {listed(len(names))}, \0 runs from {ends}."
            yield Statement((text, [*names, column]))

    @classmethod
    def views(cls, result: Saved, output: str) -> Iterator[View]:
        """The table in parts that are narrow enough for a page."""
        if output or "sweep" not in result.tables:
            return
        table, keys = result.tables["sweep"], list(_axes(result))
        notes: list[str] = []
        for name in result.manifest["outputs"]:
            if columns := list(_series_columns(table, name)):
                kept, notes = tables.thinned("sweep", np.array(columns))
                table = table.drop(columns=np.setdiff1d(columns, kept))
        outputs = [column for column in table if column not in (*keys, "status", "reason")]
        remarks = ["status", "reason"] if table["reason"].ne("").any() else []
        as_they_are = replace(_SWEEP, headings={column: column for column in table})
        for start in range(0, len(outputs), _ACROSS):
            frame = table[[*keys, *outputs[start : start + _ACROSS], *remarks]]
            yield View(table=as_they_are, output="", frame=frame, notes=notes)

    @classmethod
    def figures(cls, result: Saved, output: str) -> Iterator[Drawing]:
        """A curve or a heat map."""
        if output and "sweep" in result.tables:
            yield from _figure(result, result.tables["sweep"], output)


def _axes(result: Saved) -> dict[str, bool]:
    """The columns of the swept parameters, and whether each is spaced logarithmically."""
    axes = {}
    for written, sweep in result.manifest["experiment"]["sweep"].items():
        name = plain(written).removesuffix("(0)")
        axes[f"input:{name}" if f"input:{name}" in result.tables["sweep"] else name] = sweep["log"]
    return axes


def _series_columns(table: pd.DataFrame, output: str) -> dict[str, float]:
    """The columns that hold a series, such as I@series[30], with their times."""
    columns = (column for column in table if column.startswith(f"{output}["))
    return {column: float(column[len(output) + 1 : -1]) for column in columns}


def _figure(result: Saved, table: pd.DataFrame, output: str) -> Iterator[Drawing]:
    """A series takes time as its second axis or, where there is one already, the last time."""
    from ensemble.display.figures import curves

    axes, symbols = _axes(result), tables.symbols_of(result)
    label = symbols.figure(output)
    times = _series_columns(table, output)
    if times and len(axes) == 1:
        table = pd.concat(
            table.filter([*axes, "R0"]).assign(time=time, **{output: table[column]})
            for column, time in times.items()
        )
        axes = {"time": False} | axes
    elif times:
        column, last = times.popitem()
        table = table.rename(columns={column: output})
        label = symbols.figure(output.replace("@series", f"@{last:g}"))
    if output in table and has(table, output):
        yield Drawing("sweep", partial(curves.sweep, table, axes, output, label, symbols))

"""The outputs at each point of a sweep."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ensemble.display import tables
from ensemble.display.saved_rows import has
from ensemble.display.sentences import listed
from ensemble.display.symbols import figure_text
from ensemble.display.tables import Shown, View, number
from ensemble.expressions.parser import plain
from ensemble.storage.saved_result import Saved
from ensemble.study.analyses.analysis import Analysis, Drawing, Statement

_ACROSS = 4  # outputs side by side, in a table that fits a page
_SCENARIO = "scenario"  # the first column of a sweep that is crossed
_MOST_DRAWN = 8  # of its scenarios
_SWEEP = Shown("sweep", "Sweep", by_output=False, cell=lambda column, x: number(x, 6))


class Swept(Analysis):
    """Its table has a row for each point, and a column for each output and saved time."""

    tables = (_SWEEP,)
    working_order = 75

    def whole(self, earlier: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """The saved draws of the sweep or, if it is crossed, those in each scenario."""
        plan, stores = self.plan, self.evidence.draws.stores
        if "sweep" not in stores:
            return {}
        as_given = stores["sweep"].frame().drop(columns="draw")
        if not (plan.experiment.cross and plan.compare):
            return {"sweep": as_given}
        # The points are those of the sweep, though a control has scaled what was solved.
        swept = len(plan.jobs["sweep"].intervention.sets)
        points = as_given.iloc[:, :swept].rename(columns={_SCENARIO: f"input:{_SCENARIO}"})
        parts = []
        for scenario in plan.compare:
            job = plan.repeat_of(plan.jobs["sweep"], scenario)
            table = points.join(stores[job.name].frame(list(as_given.columns[swept:])))
            table.insert(0, _SCENARIO, scenario)
            parts.append(table)
        return {"sweep": pd.concat(parts, ignore_index=True)}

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
            across = " and all scenarios" if _is_crossed(result) else ""
            text = f"Over the sweep of {listed(len(names))}{across}, \0 runs from {ends}."
            yield Statement((text, [*names, column]))

    @classmethod
    def views(cls, result: Saved, output: str) -> Iterator[View]:
        """The table in parts that are narrow enough for a page."""
        if output or "sweep" not in result.tables:
            return
        table, keys = result.tables["sweep"], key_columns(result)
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
        """A curve or a heat map. Scenarios are curves in one figure, or a heat map each."""
        from ensemble.display.figures import curves

        if not output or "sweep" not in result.tables:
            return
        symbols = tables.symbols_of(result)
        table, axes, label = _to_draw(result, output)
        if output not in table or not has(table, output):
            return
        if not _is_crossed(result):
            yield Drawing("sweep", partial(curves.sweep, table, axes, output, label, symbols))
            return
        scenarios = dict(list(table.groupby(_SCENARIO, sort=False)))
        if len(scenarios) > _MOST_DRAWN:
            label += f" (the first {_MOST_DRAWN} of {len(scenarios)} scenarios)"
        drawn = {name: scenarios[name] for name in list(scenarios)[:_MOST_DRAWN]}
        if len(axes) == 1:
            yield Drawing("sweep", partial(curves.sweeps, drawn, axes, output, label, symbols))
            return
        for k, (name, rows) in enumerate(drawn.items(), 1):
            title = f"{figure_text(name)}: {label}"
            draw = partial(curves.sweep, rows, axes, output, title, symbols)
            yield Drawing("sweep" if k == 1 else f"sweep{k}", draw)


def key_columns(result: Saved) -> list[str]:
    """The columns that say which point a row of the sweep is for."""
    return [_SCENARIO, *_axes(result)] if _is_crossed(result) else list(_axes(result))


def _is_crossed(result: Saved) -> bool:
    experiment = result.manifest["experiment"]
    return bool(experiment.get("cross") and experiment.get("compare"))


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


def _to_draw(result: Saved, output: str) -> tuple[pd.DataFrame, dict[str, bool], str]:
    """The table with one column for the output, its axes, and the output's label.

    A series takes time as its second axis or, where there is one already, the last time.
    """
    table, axes, symbols = result.tables["sweep"], _axes(result), tables.symbols_of(result)
    times = _series_columns(table, output)
    if not times:
        return table, axes, symbols.figure(output)
    if len(axes) == 1:
        beside = table.filter([*key_columns(result), "R0"])
        long = pd.concat(
            beside.assign(time=time, **{output: table[column]}) for column, time in times.items()
        )
        return long, {"time": False} | axes, symbols.figure(output)
    column, last = times.popitem()
    label = symbols.figure(output.replace("@series", f"@{last:g}"))
    return table.rename(columns={column: output}), axes, label

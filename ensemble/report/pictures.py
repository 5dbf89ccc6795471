"""Which figures a result gets."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ensemble.display import ranking, saved_rows, tables
from ensemble.display.figures import bars, canvas, comparison, curves, fit, fonts, strata, timeline
from ensemble.display.symbols import Symbols
from ensemble.errors import InputError, require
from ensemble.report import findings
from ensemble.report.answer import answer
from ensemble.sensitivity.methods import GLOBAL, TABLES
from ensemble.storage import figure_files
from ensemble.storage.saved_result import Saved
from ensemble.storage.table_files import OF_STUDY

Drawing: TypeAlias = tuple[str, Callable[[], Figure]]  # a kind of figure, and what draws it
_MEASURES = {t.name: t.measure for t in (TABLES["local"], *GLOBAL) if t.measure}


class Picture(NamedTuple):
    """A figure that has been drawn."""

    output: str  # or "" for the fit
    kind: str
    png: bytes


def write(result: Saved) -> list[Picture]:
    """Write every figure of the result, and return them."""
    pictures, stems = [], set()
    with canvas.styled():
        for output in _outputs(result):
            stem = re.sub(r"[^\w.]+", "_", output.replace(">", "above").replace("<", "below"))
            stem = stem.strip("_")[:80]
            while output and stem.lower() in stems:  # I@max and i@max, where files ignore case
                stem += "_"
            stems.add(stem.lower())
            for kind, draw in _drawings(result, output):
                _mark((figure := draw()).axes, result, output)
                path = figure_files.place(result.path, f"{kind}_{stem}" if output else kind)
                pictures.append(Picture(output, kind, canvas.save(figure, path, _notes(result))))
    return pictures


def plot(result: Saved, kind: str | None, output: str | None, axes: Axes | None) -> Figure:
    """One figure. By default it is the report's first, and of the first output that has it."""
    if output is not None:
        output = require("output", output, [x for x in _outputs(result, True) if x])
    outputs = _outputs(result) if output is None else [output]
    found = {(x, name): draw for x in outputs for name, draw in _drawings(result, x)}
    if kind is not None:
        require("figure", kind, list(dict.fromkeys(name for _, name in found)))
    keys = [key for key in (*answer(result).figures, *found) if key in found]
    if not (keys := keys if kind is None else [key for key in found if key[1] == kind]):
        raise InputError("There is nothing to draw: no draw gives this output a value.")
    with canvas.styled(axes):
        figure = found[keys[0]]()
        _mark([axes] if axes else figure.axes, result, keys[0][0])
        fonts.apply(figure)
    return figure


def _outputs(result: Saved, members: bool = False) -> list[str]:
    """Those that have figures, after "" for the fit; with `members`, the folded ones too."""
    more = [x for own in saved_rows.folded(result).values() for x in own] if members else []
    return [""] * ("fit" in result.tables) + saved_rows.outputs_of(result, every=True) + more


def _notes(result: Saved) -> list[str]:
    parameters, note = result.tables["parameters"], result.manifest["model"].get("note", "")
    assumed = len(parameters) and parameters["range"].eq("assumed").any() and "assumed" not in note
    return [note] * bool(note) + ["Ranges are assumed."] * bool(assumed)


def _mark(panels: list[Axes], result: Saved, output: str) -> None:
    # A compared scenario has events of its own.
    own = output and not output.startswith(("averted[", "averted("))
    firings = result.manifest.get("events", {}) if own else {}
    timeline.mark(panels, result.manifest["model"].get("start_date"), firings)


def _comparison(result: Saved, output: str, symbols: Symbols) -> Figure:
    first = ranking.worth_measuring(result, output)
    table, local = ranking.compared(result, output), ranking.targets(result, output)
    # The index of a negative output has the opposite sign to the effect.
    effect = table["local_index"] * (-1 if local["value"].iloc[0] < 0 else 1)
    return comparison.figure(
        table.assign(local_index=effect.mask(effect.abs() < ranking.ROUNDING, 0.0)),
        ranking.leaders(local, "index", 1),
        list(first[first >= findings.LEAST_WORTH].index[:1]),
        symbols.figure(output),
        symbols,
        tables.descriptions_of(result),
    )


def _drawings(result: Saved, output: str) -> Iterator[Drawing]:
    symbols = tables.symbols_of(result)
    if not output:
        yield from fit.figures(result.tables, symbols)
        return
    label = symbols.figure(output)
    rows = {
        name: saved_rows.part(result, name, output) for name in result.tables.keys() - set(OF_STUDY)
    }

    def has(name: str, *columns: str) -> bool:
        return name in rows and bool(rows[name][list(columns)].notna().all(axis=1).any())

    series = any("time" in table for table in rows.values())
    if has("comparison", "local_rank", "global_rank") and not series:
        yield "comparison", partial(_comparison, result, output, symbols)
    if has("summary", "median") and series:
        yield (
            "fan",
            partial(curves.fan, rows["summary"], saved_rows.part(result, "local", output), label),
        )
    for name, measure in ((n, m) for n, m in _MEASURES.items() if has(n, m.column)):
        column, title, axis = measure.column, f"{measure.title} of {label}", measure.axis
        if series:
            yield name, partial(curves.lines, rows[name], "time", column, title, axis, symbols)
        elif column == "ST":
            yield name, partial(bars.variance, rows[name], title, symbols)
        else:
            yield name, partial(bars.signed, rows[name], column, title, axis, symbols)
    if has("controls", "exact") and not series:
        strength = rows["controls"]["strength"].iloc[0]
        yield (
            "controls",
            partial(bars.controls, rows["controls"], f"Control at strength {strength:g}: {label}"),
        )
    if has("distribution", "draws") and _varies(rows["summary"]):
        draws = rows["summary"]["draws"].iloc[0]
        yield "distribution", partial(curves.distribution, rows["distribution"], draws, label)
    if has("convergence", "ST") and rows["convergence"]["samples"].nunique() > 1:
        title = f"Convergence: {label}"
        yield (
            "convergence",
            partial(
                curves.lines, rows["convergence"], "samples", "ST", title, "total index", symbols
            ),
        )
    for k, (_, own) in enumerate(
        rows["contacts"].groupby("matrix", sort=False) if has("contacts", "index") else ()
    ):
        yield "contacts" + f"{k + 1}" * bool(k), partial(strata.contacts, own, label, symbols)
    for name in (name for name in ("strata", "scenarios") if has(name, "label")):
        yield from _by_stratum(result, name, rows[name], label, symbols)
    if "sweep" in result.tables:
        yield from _sweep(result, output, symbols)


def _varies(summary: pd.DataFrame) -> bool:
    """Whether a histogram would show more than rounding, as it does of an output at its target."""
    low, high = summary["min"].iloc[0], summary["max"].iloc[0]
    return bool(high - low > 1e-4 * max(abs(low), abs(high)))


def _by_stratum(
    result: Saved, kind: str, rows: pd.DataFrame, label: str, symbols: Symbols
) -> Iterator[Drawing]:
    """The output at each label, and its indices there. Those of a series are at its last time."""
    if rows.filter(["value", "median"]).notna().any(axis=None):
        yield kind, partial(strata.profile, rows, label)
    for name, measure in ((n, m) for n, m in _MEASURES.items() if n in result.tables):
        table = result.tables[name][result.tables[name]["output"].isin(rows["member"])]
        title = f"{measure.title} of {label}"
        if "time" in rows:
            table = table[table["time"] == table["time"].max()]
            title += f", at time {table['time'].max():g}"
        if table[measure.column].notna().any():
            members = rows.drop_duplicates("member")
            yield (
                name,
                partial(
                    strata.indices, members, table, measure.column, title, measure.axis, symbols
                ),
            )


def _sweep(result: Saved, output: str, symbols: Symbols) -> Iterator[Drawing]:
    """A series takes time as its second axis or, where there is one already, the last time."""
    table, over, label = result.tables["sweep"], tables.swept(result), symbols.figure(output)
    if times := tables.series_columns(table, output):
        if len(over) == 1:
            table = pd.concat(
                table.filter([*over, "R0"]).assign(time=t, **{output: table[column]})
                for column, t in times.items()
            )
            over = {"time": False} | over
        else:
            column, last = times.popitem()
            table = table.rename(columns={column: output})
            label = symbols.figure(output.replace("@series", f"@{last:g}"))
    if output in table and table[output].notna().any():
        yield "sweep", partial(curves.sweep, table, over, output, label, symbols)

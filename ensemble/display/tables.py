"""The saved tables as they are read: fewer columns, few digits, and notes said once."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ensemble.display import ranking
from ensemble.display.saved_rows import outputs_of, part
from ensemble.display.symbols import Symbols
from ensemble.expressions.parser import plain
from ensemble.model.equations.strata import base
from ensemble.model.notation.names import labels
from ensemble.sensitivity.comparison import percent
from ensemble.sensitivity.methods import TABLES
from ensemble.storage.saved_result import Saved
from ensemble.storage.table_files import OF_STUDY

_TITLES = {
    "comparison": "Local against global",
    "agreement": "Rank agreement with the global ranking",
    **{name: table.title for name, table in TABLES.items() if table.title},
    "controls": "Control strategies: relative change in the output",
    "contacts": "The elements of matrices that matter most",
    "strata": "By stratum",
    "scenarios": "Averted by each scenario",
    "summary": "The output over all draws",
    "problems": "Draws without a plain result",
    "sweep": "Sweep",
    "fit": "The best fit and the posterior, with 95 % limits",
    "parameters": "Parameters",
}
# The columns to show, if not all.
_COLUMNS = {
    "comparison": "parameter local_index local_place S1 ST effect global_place cause",
    "sobol": "parameter S1 S1_low S1_high ST ST_low ST_high",
    "controls": "strategy rank linear exact q025 median q975 eliminated eliminated_without",
    "strata": "label value q025 median q975",
    "scenarios": "label value q025 median q975 median_share best",
    "summary": "mean sd q025 median q975 draws zeros undefined failed",
    "parameters": "parameter value low high distribution range unit description",
}
_HEADINGS = {
    "q025": "2.5 %", "q975": "97.5 %", "local_place": "local rank", "global_place": "global rank",
    "p_value": "p", "eliminated_without": "without control", "best": "best in",
    "effect": "Shapley", "ess": "ESS", "rhat": "R-hat",
}  # fmt: skip
_OWN_HEADINGS = {
    "fit": {"best": "best", "best_low": "from", "best_high": "to", "low": "2.5 %", "high": "97.5 %"}
}
_ORDER = {name: t.order for name, t in TABLES.items() if t.order}
_TIMES = 4  # of a series, in a table to be read
_CONTACTS, _LABELS = 10, 20  # rows to show
_BRIEF = 56  # characters of a description
_ACROSS = 4  # outputs of a sweep side by side
_TIED = "A span such as 3–5 is a tie: these draws cannot tell those ranks apart."
_NOT_VARIED = "A parameter without ranks is not varied on its own."
NAMES = ("output", "parameter", "partner")


class View(NamedTuple):
    """A table as it is shown."""

    name: str
    title: str
    output: str
    frame: pd.DataFrame  # numbers are still numbers
    notes: list[str]

    @property
    def headings(self) -> list[str]:
        """The columns' headings, in words."""
        literal, words = self.name == "sweep", _HEADINGS | _OWN_HEADINGS.get(self.name, {})
        return [c if literal else words.get(c, c.replace("_", " ")) for c in self.frame.columns]

    @property
    def numeric(self) -> list[bool]:
        """Whether each column holds numbers."""
        return [
            pd.api.types.is_numeric_dtype(kind)
            or (self.name == "comparison" and name.endswith("_place"))
            for name, kind in self.frame.dtypes.items()
        ]

    def cells(self) -> list[list[str]]:
        """The rows, as text."""

        def shown(column: str, x: str | float) -> str:
            if isinstance(x, str):
                return x
            if self.name == "controls" and column not in ("rank", "time") and np.isfinite(x):
                return percent(x) if "eliminated" in column else change(x)
            if self.name == "scenarios" and column in ("median_share", "best") and np.isfinite(x):
                return percent(x) if column == "best" else change(x).lstrip("+")
            share = column.startswith(("S1", "S2", "ST", "effect")) or self.name == "shapley"
            if (
                (share or column == "rhat")
                and "rank" not in column
                and column != "time"
                and abs(x) < 10
            ):
                tiny = 0 < abs(x) < 5e-4 and column in ("S1", "S2", "ST", "effect")
                return "<0.001" if tiny else f"{round(x, 3) + 0.0:.3f}"
            if self.name == "fit" and column != "sd":
                return number(x, 3 if column == "ess" else 4)
            return number(x, 6 if column in ("value", "time") or self.name == "sweep" else 3)

        columns = list(self.frame.columns)
        rows = [
            [shown(c, x) for c, x in zip(columns, row, strict=True)]
            for row in self.frame.itertuples(index=False)
        ]
        return grouped_alike(rows, self.numeric)


def number(x: float, digits: int = 3) -> str:
    """The number to so many digits, or a dash if there is none."""
    if pd.isna(x):
        return "–"
    if 10**digits - 0.5 <= abs(x) < 1e9:
        return f"{x:,.0f}"
    return f"{x + 0.0:.{digits}g}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")


def grouped_alike(rows: list[list[str]], numeric: Sequence[bool]) -> list[list[str]]:
    """The rows, in which a column of numbers parts all its thousands if it parts any."""

    def grouped(cell: str) -> str:
        return re.sub(r"^-?\d{4,}", lambda whole: f"{int(whole[0]):,}", cell)

    parted = [own and any("," in row[k] for row in rows) for k, own in enumerate(numeric)]
    return [[grouped(x) if own else x for x, own in zip(row, parted, strict=True)] for row in rows]


def change(x: float) -> str:
    """A relative change, in per cent. One that is only rounding is none."""
    return "0 %" if abs(x) < 1e-10 else f"{100 * x:+.3g} %"


def symbols_of(result: Saved) -> Symbols:
    """The symbols of the result's model."""
    table, states = result.tables["parameters"], labels(result.manifest["model"], "symbol")
    return Symbols(
        states | dict(zip(table["parameter"], table["symbol"], strict=True))
        if len(table)
        else states
    )


def descriptions_of(result: Saved) -> dict[str, str]:
    """The model's own words for its quantities, in brief. An element has those of its array."""

    def brief(text: str) -> str:
        text = text.partition(", ")[0] if len(text) > _BRIEF else text
        return textwrap.shorten(text.rstrip("."), _BRIEF, placeholder="…")

    found = {k: brief(x) for k, x in labels(result.manifest["model"], "description").items()}
    names = result.tables["parameters"].get("parameter", ())
    return {name: found[base(name)] for name in names if base(name) in found} | found


def notes_of(rows: pd.DataFrame) -> list[str]:
    """Each distinct note, with whom it is about unless that is everyone."""
    about = next((c for c in ("parameter", "strategy") if c in rows), None)
    notes = []
    for note, own in rows[rows["note"] != ""].groupby("note", sort=False) if "note" in rows else ():
        who = own[about].unique() if about and own[about].nunique() < rows[about].nunique() else []
        times = own["time"].dropna().unique() if "time" in own else []
        later = f" and {len(times) - 1} more" * (len(times) > 1)
        when = f" (at time {times[0]:g}{later})" if len(times) else ""
        notes.append(f"{', '.join(who)}: " * bool(len(who)) + f"{note}{when}.")
    return notes[:4] + [f"{len(notes) - 4} more notes are in the table's CSV."] * (len(notes) > 4)


def _thinned(name: str, times: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The times of a series to show, and a note if those are not all."""
    if len(times) <= _TIMES + 1:
        return times, []
    shown = times[np.linspace(0, len(times) - 1, _TIMES + 1).round().astype(int)[1:]]
    return shown, [f"Only {_TIMES} times are shown; {name}.csv has them all."]


def swept(result: Saved) -> dict[str, bool]:
    """The sweep table's input columns, and whether each is spaced logarithmically."""
    given, table = result.manifest["experiment"]["sweep"], result.tables["sweep"]
    over = {plain(name).removesuffix("(0)"): sweep["log"] for name, sweep in given.items()}
    return {f"input:{n}" if f"input:{n}" in table else n: log for n, log in over.items()}


def series_columns(table: pd.DataFrame, output: str) -> dict[str, float]:
    """The columns of a wide table that hold a series, with their times."""
    return {c: float(c[len(output) + 1 : -1]) for c in table if c.startswith(f"{output}[")}


def _sweeps(result: Saved) -> Iterator[View]:
    """The sweep in parts narrow enough for a page."""
    table, inputs = result.tables["sweep"], list(swept(result))
    notes: list[str] = []
    for output in result.manifest["outputs"]:
        if columns := list(series_columns(table, output)):
            shown, notes = _thinned("sweep", np.array(columns))
            table = table.drop(columns=np.setdiff1d(columns, shown))
    outputs = [c for c in table if c not in (*inputs, "status", "reason")]
    remarks = ["status", "reason"] * bool(table["reason"].ne("").any())
    for start in range(0, len(outputs), _ACROSS):
        own = table[[*inputs, *outputs[start : start + _ACROSS], *remarks]]
        yield View(name="sweep", title=_TITLES["sweep"], output="", frame=own, notes=notes)


def rows_to_show(result: Saved, name: str, output: str) -> pd.DataFrame:
    """One output's rows of a table, as `view` takes them."""
    return ranking.compared(result, output) if name == "comparison" else part(result, name, output)


def view(name: str, rows: pd.DataFrame, output: str = "") -> View:
    """These rows of a table, as they are shown."""
    title, columns = _TITLES[name], _COLUMNS.get(name, "")
    notes = notes_of(rows)
    if name in _ORDER:
        rows = rows.sort_values(_ORDER[name], ascending=False, kind="stable")
    if name == "comparison":
        notes += [_TIED] * bool(rows["global_place"].str.contains(r"\d–").any())
        notes += [_NOT_VARIED] * bool(
            (
                rows["global_rank"].isna() & rows["local_rank"].isna() & rows["local_index"].notna()
            ).any()
        )
    if name == "contacts":
        notes += [f"contacts.csv has all {len(rows):,}."] * (len(rows) > _CONTACTS)
        rows = rows.loc[rows["index"].abs().nlargest(_CONTACTS).index]
    if name == "strata" and (count := rows["label"].nunique()) > _LABELS:
        notes.append(f"Only some of the {count:,} labels are shown; strata.csv has them all.")
        rows = rows[rows["label"].isin(rows["label"].unique()[:: -(-count // _LABELS)])]
    kept = [c for c in columns.split() if c in rows] or [
        c for c in rows if c not in ("output", "note", "time")
    ]
    if output and "time" in rows:
        times, said = _thinned(name, np.unique(rows["time"]))
        notes += said
        rows, kept = (
            rows[rows["time"].isin(times)].sort_values("time", kind="stable"),
            ["time", *kept],
        )
    return View(name=name, title=title, output=output, frame=rows[kept], notes=notes)


def views(result: Saved) -> Iterator[View]:
    """Any fit, each output's tables, then those of the whole study."""
    if "fit" in result.tables:
        yield view("fit", result.tables["fit"])
    for output in outputs_of(result):
        for name in (name for name in _TITLES if name not in OF_STUDY):
            if len(rows := rows_to_show(result, name, output)):
                yield view(name, rows, output)
    if "sweep" in result.tables:
        yield from _sweeps(result)
    if len(result.tables["parameters"]):
        yield view("parameters", result.tables["parameters"])

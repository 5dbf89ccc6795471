"""A saved table as it is read: fewer columns, few digits, and notes said once."""

import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from ensemble.display.symbols import Symbols
from ensemble.model.equations.strata import base
from ensemble.model.notation.names import labels
from ensemble.storage.saved_result import Saved

NAMES = ("output", "parameter", "partner")  # the columns whose cells are shown as symbols
_HEADINGS = {"q025": "2.5 %", "q975": "97.5 %", "p_value": "p"}  # in any table
_TIMES = 4  # of a series, in a table to be read
_NOTES = 4  # under a table
_BRIEF = 56  # characters of a description


def number(x: float, digits: int = 3) -> str:
    """The number to so many digits, or a dash if there is none."""
    if pd.isna(x):
        return "–"
    if 10**digits - 0.5 <= abs(x) < 1e9:
        return f"{x:,.0f}"
    return f"{x + 0.0:.{digits}g}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")


def plain_cell(column: str, x: float) -> str:
    """A number in a table: with six digits if it is a value or a time, and otherwise three."""
    return number(x, 6 if column in ("value", "time") else 3)


@dataclass(frozen=True)
class Shown:
    """A table of a result, and how it is shown."""

    name: str  # of its file, and its key in `result.tables`
    title: str = ""  # without one, it is saved but not shown
    by_output: bool = True  # whether each row is for an output, or the table for the whole study
    columns: str = ""  # those to show, if not all, with spaces between
    headings: Mapping[str, str] = field(default_factory=dict)  # that are not a column's own name
    order: str = ""  # the column to sort by, largest first
    cell: Callable[[str, float], str] = plain_cell
    # What picks the rows to show, and gives any notes on that.
    trim: Callable[[pd.DataFrame], tuple[pd.DataFrame, list[str]]] | None = None
    is_main: bool = False  # whether it is unfolded in a report, and printed on a terminal
    warns: bool = False  # whether its notes are among the cautions

    def view(self, rows: pd.DataFrame, output: str = "") -> "View":
        """These rows of the table, as they are shown."""
        notes = notes_of(rows)
        if self.order:
            rows = rows.sort_values(self.order, ascending=False, kind="stable")
        if self.trim:
            rows, on_trimming = self.trim(rows)
            notes += on_trimming
        kept = [column for column in self.columns.split() if column in rows]
        if not kept:
            kept = [column for column in rows if column not in ("output", "note", "time")]
        if output and "time" in rows:
            times, on_thinning = thinned(self.name, np.unique(rows["time"]))
            notes += on_thinning
            rows = rows[rows["time"].isin(times)].sort_values("time", kind="stable")
            kept = ["time", *kept]
        return View(table=self, output=output, frame=rows[kept], notes=notes)


class View(NamedTuple):
    """Some rows of a table, as they are shown."""

    table: Shown
    output: str  # or "" for the whole study
    frame: pd.DataFrame  # numbers are still numbers
    notes: list[str]

    @property
    def name(self) -> str:
        """The table's name."""
        return self.table.name

    @property
    def title(self) -> str:
        """The table's title."""
        return self.table.title

    @property
    def headings(self) -> list[str]:
        """The columns' headings, in words."""
        words = {**_HEADINGS, **self.table.headings}
        return [words.get(column, column.replace("_", " ")) for column in self.frame.columns]

    @property
    def numeric(self) -> list[bool]:
        """Whether each column holds numbers. A place, such as 3–5, is lined up as one."""
        return [
            pd.api.types.is_numeric_dtype(kind) or name.endswith("_place")
            for name, kind in self.frame.dtypes.items()
        ]

    def cells(self) -> list[list[str]]:
        """The rows, as text."""
        rows = [
            [
                x if isinstance(x, str) else self.table.cell(column, x)
                for column, x in zip(self.frame.columns, row, strict=True)
            ]
            for row in self.frame.itertuples(index=False)
        ]
        return grouped_alike(rows, self.numeric)


def grouped_alike(rows: list[list[str]], numeric: Sequence[bool]) -> list[list[str]]:
    """The rows, in which a column of numbers parts all its thousands if it parts any."""

    def grouped(cell: str) -> str:
        return re.sub(r"^-?\d{4,}", lambda whole: f"{int(whole[0]):,}", cell)

    parted = [numeric[k] and any("," in row[k] for row in rows) for k in range(len(numeric))]
    return [[grouped(cell) if parted[k] else cell for k, cell in enumerate(row)] for row in rows]


def change(x: float) -> str:
    """A relative change, in per cent. One that is only rounding is none."""
    return "0 %" if abs(x) < 1e-10 else f"{100 * x:+.3g} %"


def three_decimals(x: float) -> str:
    """A share, or another number that lies near 1, so that its decimals line up."""
    return f"{round(x, 3) + 0.0:.3f}" if abs(x) < 10 else number(x)  # + 0.0 drops the sign of -0


def symbols_of(result: Saved) -> Symbols:
    """The symbols of the result's model."""
    symbols = labels(result.manifest["model"], "symbol")
    table = result.tables["parameters"]
    if len(table):
        symbols |= dict(zip(table["parameter"], table["symbol"], strict=True))
    return Symbols(symbols)


def descriptions_of(result: Saved) -> dict[str, str]:
    """The model's own words for its quantities, in brief. An element has those of its array."""

    def brief(text: str) -> str:
        text = text.partition(", ")[0] if len(text) > _BRIEF else text
        return textwrap.shorten(text.rstrip("."), _BRIEF, placeholder="…")

    words = {k: brief(x) for k, x in labels(result.manifest["model"], "description").items()}
    names = result.tables["parameters"].get("parameter", ())
    return {name: words[base(name)] for name in names if base(name) in words} | words


def notes_of(rows: pd.DataFrame) -> list[str]:
    """Each distinct note, with whom it is about unless that is everyone."""
    if "note" not in rows:
        return []
    about = next(
        (column for column in ("district", "parameter", "strategy") if column in rows), None
    )
    notes = []
    for note, having in rows[rows["note"] != ""].groupby("note", sort=False):
        text = str(note)
        if about and having[about].nunique() < rows[about].nunique():
            text = f"{', '.join(having[about].unique())}: {text}"
        times = having["time"].dropna().unique() if "time" in having else []
        if len(times) == 1:
            text += f" (at time {times[0]:g})"
        elif len(times) > 1:
            text += f" (at time {times[0]:g} and {len(times) - 1} more)"
        notes.append(f"{text}.")
    if len(notes) > _NOTES:
        return [*notes[:_NOTES], f"{len(notes) - _NOTES} more notes are in the table's CSV."]
    return notes


def thinned(name: str, times: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The times of a series to show, and a note if those are not all."""
    if len(times) <= _TIMES + 1:
        return times, []
    shown = times[np.linspace(0, len(times) - 1, _TIMES + 1).round().astype(int)[1:]]
    return shown, [f"Only {_TIMES} times are shown; {name}.csv has them all."]

"""Tables and text on a terminal."""

import io
import re
import shutil
import sys
import textwrap
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from ensemble.cli import columns
from ensemble.cli.options import Formats
from ensemble.display import tables
from ensemble.display.sentences import unbroken
from ensemble.errors import RunError, notify
from ensemble.storage import table_files

if TYPE_CHECKING:
    from ensemble.runs import Runs

_LONGEST = 250  # rows of a series, beyond which only some times are shown
_TIMES = 4  # how many are shown then
_MOST_KEYS = 3  # columns that name a row, unless more are asked for
# The limits of a paragraph's width, whatever the terminal's.
_NARROWEST = 40
_WIDEST = 100


def width() -> int:
    """The columns to fill with text: the terminal's, or 80 if there is none."""
    return max(_NARROWEST, min(shutil.get_terminal_size().columns, _WIDEST))


def aligned(
    headings: Sequence[str], rows: Sequence[Sequence[str]], numeric: Sequence[bool], keys: int = 0
) -> None:
    """Print rows in columns. `keys` of them name a row: by default the text before any number."""
    rows = tables.grouped_alike(list(map(list, rows)), numeric)
    printed = [
        columns.PrintedColumn(x, [row[k] for row in rows], numeric[k])
        for k, x in enumerate(headings)
    ]
    if not keys:
        before_a_number = [*numeric, True].index(True)
        keys = max(1, min(_MOST_KEYS, before_a_number))
    room = shutil.get_terminal_size().columns
    print(*columns.lines(printed, room, keys=min(keys, len(printed))), sep="\n")


def by_time(frame: pd.DataFrame, keys: int, format: Formats) -> None:
    """Print a table in which a series has a column for each time, with a row for each instead.

    Its first `keys` columns name a row. CSV keeps the columns, as the saved table has them.
    """
    pattern = re.compile(r"(?P<output>.*@series.*)\[(?P<time>[^][]+)\]")
    timed = [match for match in map(pattern.fullmatch, frame) if match]
    if format == Formats.csv or not timed:
        return table(frame, format, keys)
    outputs = {match[0]: match["output"] for match in timed}  # by the heading with its time
    plain = frame.drop(columns=list(outputs))
    times = list(dict.fromkeys(match["time"] for match in timed))
    thinned = len(times) * len(frame) > _LONGEST and len(times) > _TIMES
    if thinned:
        times = [times[round(k * (len(times) - 1) / _TIMES)] for k in range(1, _TIMES + 1)]
    time_heading = "time_" if "time" in frame else "time"
    each = []
    for time in times:
        headings = [match[0] for match in timed if match["time"] == time]
        values = frame[headings].rename(columns=outputs)
        when = pd.DataFrame({time_heading: float(time)}, frame.index)
        each.append(pd.concat([plain.iloc[:, :keys], when, values, plain.iloc[:, keys:]], axis=1))
    table(pd.concat(each).sort_index(kind="stable"), format, keys + 1)
    if thinned:
        print(f"\nOnly {_TIMES} times are shown. --format csv gives them all.")


def runs(solved: "Runs", format: Formats) -> None:
    """Print stochastic runs: each of them as CSV, or else their means with the errors of those."""
    frame = solved.to_frame().droplevel("draw")
    if format == Formats.csv:
        table(frame.reset_index(allow_duplicates=True), format)
    else:
        by_time = frame.groupby(level="time")
        means, errors = by_time.mean(), by_time.sem()
        cells = (
            means.map(partial(tables.number, digits=5))
            + " ± "
            + errors.map(partial(tables.number, digits=2))
        )
        table(cells.reset_index(allow_duplicates=True), format, keys=1)
        print()
        paragraph(
            f"Each is the mean of {len(solved.status):,} runs, with its standard error. "
            "--format csv gives every run."
        )
    if len(stopped := solved.reason[solved.status != "ok"]):
        raise RunError(
            f"{len(stopped):,} of {len(solved.status):,} runs stopped early, and have no values "
            f"from then on: {stopped.iloc[0]}."
        )


def table(frame: pd.DataFrame, format: Formats = Formats.table, keys: int = 0) -> None:
    """Print a table: aligned and without its empty columns, or as CSV."""
    if format == Formats.csv:
        if isinstance(sys.stdout, io.TextIOWrapper):  # data, whatever the console's code page
            sys.stdout.reconfigure(encoding="utf-8")
        sys.stdout.write(table_files.to_csv(frame))
        return
    texts = table_files.text_columns(frame)
    frame = frame[[c for c in frame if c not in texts or frame.empty or (frame[c] != "").any()]]
    rows = [
        [x if isinstance(x, str) else tables.number(x, 6) for x in row]
        for row in frame.itertuples(index=False)
    ]
    aligned(list(frame.columns), rows, [name not in texts for name in frame.columns], keys)


def view(shown: tables.View) -> None:
    """Print a table as a report shows it."""
    aligned(shown.headings, shown.cells(), shown.numeric)


def paragraph(text: str, lead: str = "") -> None:
    """Print text wrapped to the terminal, after `lead`."""
    print(
        textwrap.fill(
            unbroken(text), width(), initial_indent=lead, subsequent_indent=" " * len(lead)
        ).replace("\xa0", " ")
    )


def notes(frame: pd.DataFrame) -> None:
    """Give the notes of a table as notices."""
    for output, rows in frame.groupby("output", sort=False):
        for note in tables.notes_of(rows):
            notify(f"{output}: {note}")


def checked(difference: float | None, format: Formats) -> None:
    """Print what the self-check of a single question found."""
    if difference is not None and format == Formats.table:
        shown = tables.number(difference, 2)
        print(f"\nSelf-check: a stricter solve differs by at most a relative {shown}.")

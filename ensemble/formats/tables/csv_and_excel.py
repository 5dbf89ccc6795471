"""A table file as rows of text, however it was separated, with a name for each cell."""

import csv
import datetime
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ensemble.errors import InputError, notify, shorten
from ensemble.formats.encodings import read_bytes, read_text
from ensemble.formats.tables.cells import (
    DECIMAL,
    Numbers,
    is_missing,
    is_number,
    mark_among_counts,
)

_SEPARATORS = ("\t", ";", "|", ",", "  ", " ")
_LOOKED_AT = 200  # rows, to find the separator and the header
_MOST_COLUMNS = 2000  # in which the model's names are looked for
_MOST_PIECES = 8  # cells ahead, within which the bracket of an unquoted C[a,b] must close
# Padding short rows may make this many times the cells that were given, and so many more.
_PADDING_FACTOR = 50
_PADDING_CELLS = 10**6
Row = tuple[int, list[str]]  # its number in the file, and its cells


@dataclass(frozen=True)
class Grid:
    """The cells of a table, as text."""

    origin: str
    rows: list[Row]  # none is empty, and all have the same length
    typed: bool = False  # from a workbook, whose numbers have no locale
    transposed: bool = False
    separator: str = ""

    def transpose(self, start: int) -> "Grid":
        """Rows from `start` on, as columns. Cells keep their names."""
        kept = self.rows[start:]
        width = range(kept[-1][0])
        by_number = dict(kept)
        rows = [
            (k + 1, [by_number[n + 1][k] if n + 1 in by_number else "" for n in width])
            for k in range(len(kept[0][1]))
        ]
        return replace(self, rows=rows, transposed=True)

    def reader(self, cells: Iterable[str], decimal: str | None = None, fix: str = "") -> Numbers:
        """What reads numbers such as these cells. Semicolons part a table for decimal commas."""
        usual = None if self.separator == ";" else "."
        return Numbers(() if self.typed else cells, decimal=decimal, usual=usual, fix=fix)

    @cached_property
    def _marked(self) -> list[str]:
        """Numbers from every column, since a decimal mark in one says what 1.340 is in another."""
        cells = (x for _, cells in self.rows[:_LOOKED_AT] for x in cells[:_LOOKED_AT])
        return [x for x in cells if ("," in x or "." in x) and is_number(x)]

    def numbers(
        self,
        rows: Sequence[Row],
        columns: Sequence[int],
        decimal: str | None,
        *,
        gaps: bool = False,
        counts: bool = False,
    ) -> np.ndarray:
        """The numbers in these cells, row by row. With `gaps`, an empty cell is NaN.

        `decimal` is the key of that name, and `counts` says that they must be whole.
        """
        cells = [row[1][k] for row in rows for k in columns]
        if counts and not decimal:
            mark = mark_among_counts(cells)
            decimal = mark if mark == "." or self.separator == ";" else None
        is_plain = all(map(DECIMAL.fullmatch, cells))
        shown = cells if self.separator == ";" or not is_plain else []
        fix = ', or add decimal = "." or ","'
        reader = self.reader([*shown, *self._marked], decimal, fix)
        if is_plain and (reader.has_plain_points or not any("." in x for x in cells)):
            values = np.array(cells, float)
            if np.isfinite(values).all():
                return values
        values = np.full(len(cells), np.nan)
        for place, (row, k) in enumerate(itertools.product(rows, columns)):
            if not (gaps and is_missing(row[1][k])):
                with self.at(row, k):
                    values[place] = reader.number(row[1][k])
        return values

    @contextmanager
    def at(self, row: Row, column: int) -> Iterator[None]:
        """Errors raised within are about this cell."""
        try:
            yield
        except InputError as error:
            line, place = (column + 1, row[0]) if self.transposed else (row[0], column + 1)
            letters = ""
            while place:
                place, k = divmod(place - 1, 26)
                letters = chr(ord("A") + k) + letters
            cell = f'cell {letters}{line} (line {line}), "{shorten(row[1][column], 60)}"'
            raise InputError(f"{self.origin}, {cell}: {error}") from None


def read_grid(path: Path, is_name: Callable[[str], bool], kind: str = "parameters") -> Grid:
    """The cells of the sheet, or by the separator, that shows the most of the model's names."""

    def names(rows: list[Row]) -> int:
        cells = (cell for _, cells in rows[:_LOOKED_AT] for cell in cells[:_MOST_COLUMNS])
        return sum(is_name(cell) for cell in cells if cell)

    start = read_bytes(path)[:4]
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an old or locked Excel file. Save it as .xlsx or CSV.")
    if start == b"PK\x03\x04":
        sheets = _sheets(path)
        useful = [title for title, rows in sheets.items() if names(rows)] or list(sheets)[:1]
        if len(useful) > 1:
            notify(f"{path} has several sheets with {kind}. Only '{useful[0]}' is read.")
        return _padded(f"{path}, sheet {useful[0]}", sheets[useful[0]], typed=True)
    text = re.sub(r"\Asep=.\n", "\n", read_text(path))
    head = "\n".join(text.split("\n", _LOOKED_AT)[:_LOOKED_AT])
    try:
        trials = {mark: _split(head, mark) for mark in _SEPARATORS}
        scores = {mark: names(rows) for mark, rows in trials.items()}
        if kind != "parameters":  # these may be numbers, so wrong separators find some too
            scores = {mark: _evenness(rows) * (1 + scores[mark]) for mark, rows in trials.items()}
            scores = _preferring_others(scores)
        if not any(scores.values()):
            scores = {mark: sum(len(c) > 1 for _, c in rows) for mark, rows in trials.items()}
        mark = max(scores, key=scores.__getitem__)
        return replace(_padded(str(path), _split(text, mark), typed=False), separator=mark)
    except csv.Error as error:
        raise InputError(f"{path} cannot be read as a table: {error}.") from None


def grid_of(columns: Mapping[str, Sequence[object]], origin: str) -> Grid:
    """The cells of columns that are in memory, under their headings."""
    body = (list(map(_text, row)) for row in zip(*columns.values(), strict=True))
    return _padded(origin, list(enumerate([list(columns), *body], 1)), typed=True)


def _evenness(rows: list[Row]) -> int:
    """How many rows have the commonest length, if they are split at all."""
    lengths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
    return max(lengths.values(), default=0)


def _preferring_others(scores: dict[str, int]) -> dict[str, int]:
    """Where a tab, a semicolon or a bar splits the rows, a comma is a decimal one."""
    strong = {mark: scores[mark] for mark in _SEPARATORS[:3] if 2 * scores[mark] >= scores[","]}
    return strong if any(strong.values()) else scores


def _clean(cell: str) -> str:
    return cell.replace("\u200b", "").replace("\ufeff", "").strip()


def _split(text: str, mark: str) -> list[Row]:
    if mark == "  ":
        text = re.sub(r"(?<=\S)[ \t]{2,}|\t", "\t", text)
        mark = "\t"
    elif mark == " ":
        text = re.sub(r"^[ \t]+", "", text, flags=re.MULTILINE).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=True)
    rows = [(reader.line_num, cells) for cells in reader]
    if mark == "," and "[" in text:
        rows = [(line, _rejoined(cells)) for line, cells in rows]
    return [(line, [_clean(cell) for cell in cells]) for line, cells in rows]


def _rejoined(cells: list[str]) -> list[str]:
    """The cells, with any C[a,b] or [0,5) that was typed without quotes as one."""
    joined: list[str] = []
    for k, cell in enumerate(cells):
        is_open = joined and re.fullmatch(r"\s*[^\W\d]\w*\[[^][]*", joined[-1])
        ahead = cells[k : k + _MOST_PIECES]
        closes = is_open and any(re.fullmatch(r"[^][]*\]\s*", x) for x in ahead)
        is_band = joined and re.fullmatch(r"\[\d+,(\d+|[Ii]nf)\)", f"{joined[-1]},{cell}")
        if closes or is_band:
            joined[-1] += f",{cell}"
        else:
            joined.append(cell)
    return joined


def _padded(origin: str, rows: list[Row], typed: bool) -> Grid:
    rows = [row for row in rows if any(cell.strip("-:=+`") for cell in row[1])]
    if not rows:
        raise InputError(f"{origin} is empty.")
    width = max(len(cells) for _, cells in rows)
    given = sum(len(cells) for _, cells in rows)
    if width * len(rows) > _PADDING_FACTOR * given + _PADDING_CELLS:
        raise InputError(f"{origin} is not a table: one row is far longer than the others.")
    return Grid(
        origin=origin,
        rows=[(n, cells + [""] * (width - len(cells))) for n, cells in rows],
        typed=typed,
    )


def _sheets(path: Path) -> dict[str, list[Row]]:
    from ensemble.formats.tables import workbook  # openpyxl is slow to import

    return {
        title: [(n, list(map(_text, cells))) for n, cells in enumerate(rows, 1)]
        for title, rows in workbook.sheets(path).items()
    }


def _text(value: object) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))  # a year or a period's number, in a column with gaps
    if isinstance(value, float):
        return f"{value:.16e}"  # with an exponent, its point cannot be taken for a separator
    if isinstance(value, datetime.date):
        return f"the date {value:%Y/%m/%d %H:%M:%S}".removesuffix(" 00:00:00")
    return "" if value is None else _clean(str(value))

"""A table with a clock and columns of values. If it is long, other columns hold labels."""

import datetime
import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from ensemble.errors import InputError, notify, shorten, unknown
from ensemble.formats.tables import periods
from ensemble.formats.tables.cells import is_number
from ensemble.formats.tables.clock import Clock
from ensemble.formats.tables.csv_and_excel import Row, grid_of, read_grid
from ensemble.formats.tables.labels import Labels, spelling
from ensemble.formats.tables.time_headings import (
    BEGINS_WITH_TIME,
    ONLY_OF_TIME,
    read_heading,
    words_of,
)
from ensemble.model.layout.document import Sections
from ensemble.model.layout.time_keys import TimeKeys
from ensemble.model.values.array_values import Layout

_LOOKED_AT = 200  # rows, to tell what a column holds
_OF_THE_CALENDAR = ("week", "month", "quarter", "year", "period")  # days and hours may be values
# Headings that part people or places into groups, in the languages whose dates are read.
_GROUPS = re.compile(
    "district|distrito|region|provinc.|count.?y|state|zone|site|station|village|city|ward|place"
    "|location|facility|area|admin|org(anisation)?(unit.*)?|ou|patch|pays|pais|land|kreis|bezirk"
    "|commune|municip.*|age.*|alter.*|edad|idade|sexe?|sexo|gender|group.?|grupo|species|strat.*"
)


def _is_time(cell: str) -> bool:
    return any(c.isdigit() for c in cell) and (is_number(cell) or periods.is_period(cell))


def _first_data(rows: list[list[str]]) -> int | None:
    """The row after the headings, even if its time or its values are missing."""

    def heads_times(cell: str) -> bool:
        return read_heading(cell).strength >= BEGINS_WITH_TIME and not re.search(r"\d", cell)

    def is_data(cells: list[str]) -> bool:
        has_times = sum(map(_is_time, cells)) > 1 or _is_time(cells[0])
        return has_times and not heads_times(cells[0])

    first = next((k for k, cells in enumerate(rows) if is_data(cells)), None)
    if first is None:
        return next((k + 1 for k, cells in enumerate(rows[:-1]) if heads_times(cells[0])), None)
    for k in reversed(range(first)):
        if heads_times(rows[k][0]) or not any(map(_is_time, rows[k])):
            if all(heading or not x for heading, x in zip(rows[k], rows[first], strict=True)):
                return k + 1
            break
    # Headings that are numbers may stand beside an empty corner.
    has_corner = not rows[first][0] and first + 1 < len(rows) and bool(rows[first + 1][0])
    return first + 1 if has_corner else first


class TimeTable:
    """The rows of a table in the order of their `times`, and its `headings`."""

    def __init__(
        self,
        source: Path | Sections,
        start: datetime.date | None,
        keys: TimeKeys,
        taken: Collection[str] = (),
    ) -> None:
        """The headings that are `taken` stand over values, whatever they look like."""
        self.keys = keys
        if isinstance(source, Path):
            self.grid = read_grid(source, _is_time, kind="data")
            head, body = self._head_and_body()
        else:
            self.grid = grid_of(source, "The table")
            head = (1, list(source))
            body = [row for row in self.grid.rows if row[0] > 1]
        self.headings = head[1]
        self._head = f", line {head[0]}" if head[0] else ""
        self.bare_headings = [re.sub(r"\s*[(\[].*", "", x) for x in self.headings]
        self._chosen_by = {self.column(x): labels for x, labels in (keys.where or {}).items()}
        body = self._without_repeats(self._chosen(body))
        clock = Clock(self.grid, self.headings, body, keys, start)
        values = self._among(taken)
        if isinstance(keys.time_column, list):
            self.clock = list(map(self.column, keys.time_column))
        elif keys.time_column:
            free = [k for k in range(len(self.headings)) if k not in values]
            self.clock = clock.with_its_year(self.column(keys.time_column), free)
        else:
            self.clock = clock.find(values)
        times = clock.times(self.clock)
        rising = np.argsort(times, kind="stable")
        self.times = times[rising]
        self.rows = [body[k] for k in rising]
        self._values = values
        self.label_columns: list[int] = []

    def _head_and_body(self) -> tuple[Row, list[Row]]:
        """Without titles and remarks. A table that has no headings gets empty ones, in line 0."""
        rows = [
            row
            for row in self.grid.rows
            if (sum(map(bool, row[1])) > 1 or any(map(_is_time, row[1])))
            and not row[1][0].startswith("# ")
        ]
        rows = list(itertools.dropwhile(lambda row: sum(map(bool, row[1])) < 2, rows))
        first = _first_data([cells for _, cells in rows])
        if first is None:
            raise InputError(f"{self.grid.origin} has no rows with a time or a date, and a number.")
        head = rows[first - 1] if first else (0, [""] * len(rows[0][1]))
        return head, [row for row in rows[first:] if row[1] != head[1]]

    def _chosen(self, body: list[Row]) -> list[Row]:
        """The rows that `where` asks for."""
        for column, labels in self._chosen_by.items():
            spelled = {cells[column]: spelling(cells[column]) for _, cells in body}
            wanted = set(map(spelling, labels))
            for label in labels:
                if spelling(label) not in spelled.values():
                    kind = f"label in the column '{self.headings[column]}',"
                    raise InputError(f"{self.grid.origin}: {unknown(kind, label, list(spelled))}")
            body = [row for row in body if spelled[row[1][column]] in wanted]
        if not body:
            raise InputError(f"{self.grid.origin} has no rows with a time or a date, and a number.")
        return body

    def _without_repeats(self, body: list[Row]) -> list[Row]:
        is_unheaded = any(self.headings) and not self.headings[0] and len(body[0][1]) > 2
        numbered = is_unheaded and all(cells[0].isdigit() for _, cells in body)
        skipped = 1 if numbered else 0
        first: dict[tuple[str, ...], Row] = {}
        repeats = [x for x in body if first.setdefault(tuple(x[1][skipped:]), x) is not x]
        has_times = any(read_heading(x).unit for x in self.headings[skipped:])
        if not repeats or (numbered and not has_times):  # what seem row numbers may be the times
            return body
        notify(
            f"{self.grid.origin} has rows that repeat an earlier one exactly: {len(repeats):,}, "
            f"the first in line {repeats[0][0]}. Each is read once."
        )
        return list(first.values())

    def _among(self, headings: Collection[str]) -> set[int]:
        wanted = set(map(spelling, headings))
        pairs = enumerate(zip(self.headings, self.bare_headings, strict=True))
        return {k for k, both in pairs if wanted & set(map(spelling, both))}

    def column(self, heading: str) -> int:
        """The column with this heading, whatever its case, and with or without a unit."""
        for wanted, headings in (
            (heading, self.headings),
            (spelling(heading), list(map(spelling, self.headings))),
            (spelling(heading), list(map(spelling, self.bare_headings))),
        ):
            if headings.count(wanted) > 1:
                raise InputError(f"{self.grid.origin} has two columns headed '{heading}'.")
            if wanted in headings:
                return headings.index(wanted)
        known = list(filter(None, self.headings))
        raise InputError(f"{self.grid.origin}{self._head}: {unknown('column', heading, known)}")

    def _others(self) -> list[int]:
        """The columns but for the times, the labels and any unheaded row numbers."""
        known = {*self.clock, *self.label_columns, *self._chosen_by}
        each = enumerate(self.headings)
        return [k for k, heading in each if k not in known and (heading or k > self.clock[0])]

    def numeric(self) -> list[int]:
        """Those of the other columns that hold numbers, and are not more times."""
        rows = self.rows[:_LOOKED_AT]
        columns = [k for k in self._others() if any(is_number(cells[k]) for _, cells in rows)]
        said = {k: read_heading(self.headings[k]) for k in columns if k not in self._values}
        timed = {
            k for k, x in said.items() if x.strength == ONLY_OF_TIME and x.unit in _OF_THE_CALENDAR
        }
        return [k for k in columns if k not in timed] or columns

    def require_headings(self) -> None:
        """Refuse a column of numbers that alone has no heading."""
        for k in self.numeric():
            if not self.headings[k] and any(self.headings):
                with self.grid.at(next(row for row in self.rows if row[1][k]), k):
                    raise InputError("This column has no heading. Is a decimal comma unquoted?")

    def values(self, column: int, counts: bool = False) -> np.ndarray:
        """A column's number in each row, or NaN where its cell is empty."""
        return self.grid.numbers(self.rows, [column], self.keys.decimal, gaps=True, counts=counts)

    def strata(self, strata: Mapping[str, Sequence[str]], needed: bool) -> dict[str, np.ndarray]:
        """For each stratum that has a column, the position of every row's label.

        Unless they are `needed`, a column that holds none of the labels is about something else.
        """
        positions = {}
        for stratum, names in strata.items():
            labels = Labels(Layout(stratum, (stratum,), (tuple(names),)))
            column = self._column_of(stratum, labels)
            if column is None:
                continue
            if not needed and not any(labels.has(0, x) for x in {c[column] for _, c in self.rows}):
                continue
            known: dict[str, int] = {}
            for row in self.rows:
                cell = row[1][column]
                if cell not in known:
                    with self.grid.at(row, column):
                        known[cell] = labels.position(0, cell)
            positions[stratum] = np.array([known[cells[column]] for _, cells in self.rows])
            self.label_columns.append(column)
        return positions

    def _column_of(self, stratum: str, labels: Labels) -> int | None:
        """The column that the stratum heads, or else one of text that holds its labels."""
        spoken_for = {*self.clock, *self.label_columns, *self._values}
        free = [k for k in range(len(self.headings)) if k not in spoken_for]
        for k in free:
            if spelling(self.headings[k]) == spelling(stratum):
                return k
        for k in free:
            cells = {cells[k] for _, cells in self.rows}
            known = sum(labels.has(0, cell) and not is_number(cell) for cell in cells)
            if 2 * known > len(cells):
                return k
        return None

    def require_one_series(self, rows: np.ndarray, fix: str) -> None:
        """Refuse rows that have a time twice, or that are several series one after another."""
        times = self.times[rows]
        repeats = np.flatnonzero(np.diff(times) == 0)
        for k in self._others():
            if k not in self._values and self._parts(k, rows, repeats):
                heading = self.headings[k]
                labels = list(dict.fromkeys(self.rows[i][1][k] for i in rows))
                raise InputError(
                    f"{self.grid.origin} has a series for each label in its column '{heading}' "
                    f'({shorten(", ".join(labels), 60)}). Choose one, as in where = {{ "{heading}" '
                    f'= "{labels[0]}" }}, or {fix}.'
                )
        if len(repeats):
            earlier, later = self.rows[rows[repeats[0]]], self.rows[rows[repeats[0] + 1]]
            with self.grid.at(later, self.clock[-1]):
                raise InputError(f"Line {earlier[0]} has this time too. Keep one of them.")

    def _parts(self, column: int, rows: np.ndarray, repeats: np.ndarray) -> bool:
        """Whether the column's labels part these rows into series that overlap in time."""
        cells = [self.rows[k][1][column] for k in rows]
        heading = self.headings[column]
        is_group = any(map(_GROUPS.fullmatch, words_of(heading)[:1]))
        if len(set(cells)) < 2 or periods.is_period(cells[0]):
            return False
        if read_heading(heading).unit in (*_OF_THE_CALENDAR, "day"):
            return False
        if is_number(cells[0]) and not (is_group and len(set(cells)) < len(cells)):
            return False
        if len(repeats):
            return cells[repeats[0]] != cells[repeats[0] + 1]
        if is_group:
            return True
        # Remarks and seasons change along one series. Labels come in blocks, each in its own order.
        in_file = sorted(range(len(rows)), key=lambda k: self.rows[rows[k]][0])
        blocks = [list(block) for _, block in itertools.groupby(in_file, key=cells.__getitem__)]
        labels = set(cells) - {""}
        interleave = len(list(itertools.groupby(filter(None, cells)))) > len(labels)
        if interleave and len(blocks) > len(labels):
            notify(
                f"{self.grid.origin}: its rows are one series, whatever the column '{heading}' "
                "holds. To read those of one label, add `where`."
            )
        return interleave and len(blocks) == len(labels)

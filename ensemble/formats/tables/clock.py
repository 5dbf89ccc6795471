"""Which columns of a table give its times, and what those times are."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence

import numpy as np

from ensemble.errors import InputError, notify
from ensemble.formats.tables import dates, periods
from ensemble.formats.tables.cells import is_number
from ensemble.formats.tables.csv_and_excel import Grid, Row
from ensemble.formats.tables.labels import are_row_numbers
from ensemble.formats.tables.periods import Period
from ensemble.formats.tables.time_headings import ONLY_OF_TIME, read_heading
from ensemble.model.layout.dates import days
from ensemble.model.layout.time_keys import TimeKeys

_LOOKED_AT = 20  # rows, to tell what a column holds
_EXCEL = datetime.datetime(1899, 12, 30)  # a spreadsheet's day 0
_EXCEL_FROM = 20_000  # its day number in 1954; few runs last so many days
_EXCEL_TO = 110_000  # and in 2201
_FIRST_YEAR = 1800
_WITHIN_A_YEAR = ("day", "week", "month", "quarter")
_SHARE_OF_PERIOD = {"start": 0.0, "middle": 0.5, "end": 1.0}
_FIRST_DAYS = {"ISO weeks": ", from Monday", "MMWR weeks": ", from Sunday"}
_OTHER_WEEKS = {"ISO weeks": "MMWR weeks", "MMWR weeks": "ISO weeks"}


class Clock:
    """The times of a table's rows. They are in one column, or in a year's and one or two more."""

    def __init__(
        self,
        grid: Grid,
        headings: Sequence[str],
        body: Sequence[Row],
        keys: TimeKeys,
        start: datetime.date | None,
    ) -> None:
        self.grid = grid
        self.headings = headings
        self.keys = keys
        self.start = start
        self.said = list(map(read_heading, headings))
        self.body = [(line, self._with_whole_numbers(cells)) for line, cells in body]

    def _with_whole_numbers(self, cells: list[str]) -> list[str]:
        return [_whole(x) if said.unit else x for x, said in zip(cells, self.said, strict=True)]

    def _cells(self, column: int) -> list[str]:
        return [cells[column] for _, cells in self.body]

    def _mostly(self, column: int, holds: Callable[[str], bool]) -> bool:
        cells = [cells[column] for _, cells in self.body[:_LOOKED_AT] if cells[column]]
        return bool(cells) and 2 * sum(map(holds, cells)) >= len(cells)

    def find(self, taken: Collection[int]) -> list[int]:
        """The columns of the clock, by their dates or their headings. `taken` ones hold values."""
        free = [k for k in range(len(self.headings)) if k not in taken]
        named = sorted((k for k in free if self.said[k].unit), key=lambda k: -self.said[k].strength)
        dated = [k for k in dict.fromkeys(named + free) if self._is_dated(k)]
        if dated:
            first, *others = sorted(dated, key=lambda k: -len(set(self._cells(k))))
            if others:
                notify(
                    f"{self.grid.origin}: of its columns of dates, {self._name([first])} is read."
                )
            return [first]
        usable = [k for k in named if self._is_part(k) or self._mostly(k, is_number)]
        if usable:
            if self.said[usable[0]].strength < ONLY_OF_TIME:
                notify(f"{self.grid.origin}: times are read from {self._name(usable[:1])}.")
            return self.with_its_year(usable[0], free)
        if 0 in named:  # reading it then names the cell that is at fault
            return [0]
        return [self._first_column(free)]

    def _is_dated(self, column: int) -> bool:
        unit = self.said[column].unit
        if not self._mostly(column, str.isdigit):
            return self._mostly(column, periods.is_period)
        # Digits alone are a date only where something else says so.
        if self._mostly(column, periods.is_period):
            return bool(unit) or column == 0
        is_calendar = unit not in ("time", "day") or self.start is not None
        return bool(unit) and is_calendar and self._mostly(column, periods.is_numbered)

    def _first_column(self, free: Sequence[int]) -> int:
        """With no word or date to go by, times come first or are the x, and run one way."""
        if not any(self.headings):
            return 0
        column = self.headings.index("x") if 0 not in free and "x" in self.headings else 0
        cells = self._cells(column)
        # R and pandas number the rows of what they write, in a first column with no heading.
        is_unheaded = not self.headings[column] and not is_number(self.headings[-1])
        numbers_rows = is_unheaded and are_row_numbers(cells)
        if column in free and not numbers_rows and all(map(is_number, cells)):
            steps = np.diff(self.grid.numbers(self.body, [column], self.keys.decimal))
            if (steps > 0).all() or (steps < 0).all():
                notify(
                    f"{self.grid.origin}: no heading speaks of time, so {self._name([column])} is "
                    "taken for it. If that is wrong, add time_column."
                )
                return column
        raise InputError(
            f"{self.grid.origin} needs a column of times or dates, and has only "
            f'{", ".join(filter(None, self.headings[:20]))}. Head one "time" or "date", or name '
            "it with time_column. An index of whole numbers counts only if it has a name."
        )

    def _is_part(self, column: int) -> bool:
        """Whether the column holds what its heading says: years, or numbers within one."""
        unit = self.said[column].unit
        if unit == "year":
            return self._mostly(column, periods.is_year)
        return unit in _WITHIN_A_YEAR and self._mostly(column, lambda x: _number(x, unit) > 0)

    def with_its_year(self, column: int, free: Sequence[int]) -> list[int]:
        """The column, or the year, month and day if it is one of such parts."""
        parts: dict[str, int] = {}
        for k in sorted(free, key=lambda k: (k != column, -self.said[k].strength)):
            if self._is_part(k):
                parts.setdefault(self.said[k].unit, k)
        if self.keys.dates == "numbers" or "year" not in parts or column not in parts.values():
            return [column]
        cells = self._cells(column)
        counts_on = self.said[column].unit != "year" and len(set(cells)) == len(cells)
        if counts_on and self.start is None and self._mostly(column, is_number):
            return [column]
        for units in (["month", "day"], ["week"], ["month"], ["quarter"], ["day"]):
            if all(unit in parts for unit in units):
                if units == ["day"] and counts_on and column < parts["year"]:
                    break  # the model's own days, with the year beside them
                return [parts[unit] for unit in ("year", *units)]
        return [column]

    def _name(self, columns: Sequence[int]) -> str:
        return " and ".join(f"'{self.headings[k] or f'column {k + 1}'}'" for k in columns)

    def times(self, columns: Sequence[int]) -> np.ndarray:
        """The model's time in each row."""
        if len(columns) > 1:
            return self._placed(columns, self._from_parts(columns))
        (column,) = columns
        if self._is_calendar(column):
            return self._placed(columns, self._from_cells(column))
        times = self.grid.numbers(self.body, [column], self.keys.decimal)
        origin = self.grid.origin
        unit = self.said[column].unit
        if self.start and self.keys.dates != "numbers":
            if unit in ("week", "month", "quarter", "year"):
                raise InputError(
                    f"{origin} counts {unit}s, but the model days. Give dates, or add a column "
                    "with the year."
                )
            if unit in ("date", "period") and ((times > _EXCEL_FROM) & (times < _EXCEL_TO)).all():
                moments = [_EXCEL + datetime.timedelta(days=x) for x in times.tolist()]
                notify(
                    f"{origin}: the dates are read as a spreadsheet's day numbers, so "
                    f"{times[0]:g} is {moments[0]:%Y-%m-%d}."
                )
                return self._placed(columns, list(map(periods.day, moments)))
            if unit != "day" and (times >= _FIRST_YEAR).all():
                self._doubt_days(column)
        if self.keys.place_at:
            raise InputError(f"{origin} has plain times and no periods, so leave out `place_at`.")
        return times

    def _doubt_days(self, column: int) -> None:
        """Numbers that are all as large as years may be years, or days since another start."""
        if self.said[column].unit in ("date", "period"):
            with self.grid.at(self.body[0], column):
                raise InputError(
                    "This is not a date. Write it as 2023-01-31 or, if it is the days since "
                    'start_date, add dates = "numbers".'
                )
        notify(
            f"{self.grid.origin}: {self._name([column])} is read as days since the start. "
            'If it holds whole years, add dates = "years".'
        )

    def _is_calendar(self, column: int) -> bool:
        """Whether the column is to be read as dates or periods, and not as plain numbers."""
        given = self.keys.dates
        unit = self.said[column].unit
        if given == "numbers":
            return False
        if given in ("months", "ISO weeks", "MMWR weeks", "years"):
            return True
        if self._mostly(column, periods.is_period) or self._is_dated(column):
            return True
        if not self._mostly(column, is_number):
            return unit not in ("time", "day")
        is_year = unit in ("year", "period", "date") and self._mostly(column, periods.is_year)
        return self.start is not None and (is_year or self._mostly(column, periods.is_numbered))

    def _from_cells(self, column: int) -> list[Period]:
        try:
            cells = list(dict.fromkeys(self._cells(column)))
            form = periods.form_of(cells, self.said[column], self.keys.dates)
        except InputError as error:
            raise InputError(f"{self.grid.origin}: {error}") from None
        known: dict[str, Period] = {}  # a long table has each date many times
        for row in self.body:
            cell = row[1][column]
            if cell not in known:
                with self.grid.at(row, column):
                    known[cell] = periods.period_of(cell, form)
                    if periods.is_year(cell) and known[self.body[0][1][column]].kind != "years":
                        raise InputError("This is a whole year, among shorter periods.")
        return [known[cell] for cell in self._cells(column)]

    def _from_parts(self, columns: Sequence[int]) -> list[Period]:
        by_unit = {self.said[k].unit: k for k in columns}
        units = set(by_unit) - {"year"}
        is_whole = units == {"month", "day"} or (len(units) == 1 and units <= set(_WITHIN_A_YEAR))
        if len(by_unit) != len(columns) or "year" not in by_unit or not is_whole:
            raise InputError(
                f"{self.grid.origin}: {self._name(columns)} do not make a date. Head them year, "
                "with week, month, quarter, day, or month and day."
            )
        if self.keys.dates in _OTHER_WEEKS:
            weeks = str(self.keys.dates)
        elif any(self.said[k].is_mmwr for k in columns):
            weeks = "MMWR weeks"
        else:
            weeks = "ISO weeks"
        spans = []
        for row in self.body:
            numbers = {}
            for unit, k in by_unit.items():
                numbers[unit] = _number(row[1][k], unit)
                if not numbers[unit]:
                    with self.grid.at(row, k):
                        raise InputError(f"This is not a {unit}.")
            with self.grid.at(row, columns[-1]):
                spans.append(_joined(numbers, weeks))
        return spans

    def _placed(self, columns: Sequence[int], spans: Sequence[Period]) -> np.ndarray:
        """The time of each period, with a notice of how any but plain dates were read."""
        place = self.keys.place_at or "start"
        with self.grid.at(self.body[0], columns[0]):
            if self.start is None:
                raise InputError("This is a date. Give the model a start_date, such as 2023-01-01.")
        kinds = list(dict.fromkeys(period.kind for period in spans))
        if kinds != ["days"] or len(columns) > 1:
            first = spans[0]
            example = " ".join(self.body[0][1][k] for k in columns)
            last = first.past - datetime.timedelta(days=1)
            span = f"{first.first:%Y-%m-%d}"
            if last > first.first:
                span += f" to {last:%Y-%m-%d}"
            text = (
                f"{self.grid.origin}: {self._name(columns)} is read as {' and '.join(kinds)}"
                f'{_FIRST_DAYS.get(first.kind, "")}, so "{example}" is {span}. Each row is placed '
                f"at the {place} of its period (see place_at)."
            )
            if first.kind in _OTHER_WEEKS and not self.keys.dates:
                text += f' If they are not, add dates = "{_OTHER_WEEKS[first.kind]}".'
            notify(text)
        share = _SHARE_OF_PERIOD[place]
        return np.array([days(x.first + share * (x.past - x.first), self.start) for x in spans])


def _whole(cell: str) -> str:
    """2023 for 2023.0 or 2.023e+03, as a column of floats is written; any other cell as it is."""
    text = unicodedata.normalize("NFKC", cell)
    if (
        re.fullmatch(r"[0-9]{1,8}(\.00?)?|[0-9]\.?[0-9]*[eE]\+?0?[0-7]", text)
        and float(text) % 1 == 0
    ):
        return str(int(float(text)))
    return cell


def _number(cell: str, unit: str) -> int:
    """The number in 7, W07, Q1 or January; or 0 if the cell is not one of this unit."""
    if unit == "year":
        return int(cell) if periods.is_year(cell) else 0
    if match := re.fullmatch(r"[^\W\d]*[\s.]*([0-9]{1,3})", cell):
        most = {"day": 366, "week": 53, "month": 12, "quarter": 4}[unit]
        return int(match[1]) if int(match[1]) <= most else 0
    return dates.month_of(cell) if unit == "month" else 0


def _joined(numbers: dict[str, int], weeks: str) -> Period:
    """The period that a year and its other parts name."""
    year = numbers["year"]
    if "day" not in numbers:
        (unit,) = set(numbers) - {"year"}
        return periods.counted(year, numbers[unit], weeks if unit == "week" else f"{unit}s")
    if "month" in numbers:
        within = periods.counted(year, numbers["month"], "months")
    else:
        within = periods.counted(year, 1, "years")
    moment = within.first + datetime.timedelta(days=numbers["day"] - 1)
    if moment >= within.past:
        raise InputError(f"There is no day {numbers['day']} in this {within.kind[:-1]}.")
    return periods.day(moment)

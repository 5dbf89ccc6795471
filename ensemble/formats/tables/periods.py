"""Days, weeks, months, quarters and years, as surveillance systems write them in a cell."""

import datetime
import itertools
import re
import statistics
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import epiweeks

from ensemble.errors import InputError
from ensemble.formats.tables import dates
from ensemble.formats.tables.time_headings import Heading

_DAY = datetime.timedelta(days=1)
_MONTHS_IN = {"months": 1, "pairs of months": 2, "quarters": 3, "half years": 6, "years": 12}
_YEAR = r"(?P<year>(?:18|19|20|21)\d\d)"
_GAP = r"[-\s/_.,]*"
# The letters that go before a period's number. S is a week in French, and a half year in DHIS2.
_LETTERS = {
    "weeks": "w|wk|week|kw|woche|se|sem|semaine|semana|settimana",
    "MMWR weeks": "sunw",
    "months": "m",
    "quarters": "q|t|quarter|trimestre",
    "S": "s",
}
_LETTERED = rf"(?P<letters>{'|'.join(_LETTERS.values())})[\s.]*(?P<number>\d\d?)"
_WITH_LETTERS = (rf"{_YEAR}{_GAP}{_LETTERED}", rf"{_LETTERED}[-\s/_.,]+{_YEAR}")
_NUMBERED = (
    rf"{_YEAR}(?P<number>\d\d)",
    rf"{_YEAR}\s*[-/_\s]\s*(?P<number>\d\d?)",
    rf"(?P<number>\d\d?)\s*[-/_\s]\s*{_YEAR}",
)
_NAME = r"(?P<name>[^\W\d]{3,})\.?"
_SHORT = (rf"{_NAME}[-\s/']*(?P<year>\d\d)", rf"(?P<year>\d\d)[-\s/]{_NAME}")
_ISO_DATE = r"\d{4}-\d\d?-\d\d?"
_ISO_MOMENT = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?")  # the usual form, read quickly
_USUAL_GAP = 3  # months between rows, at most, for Jan-23 to be a month and not 23 January
_LONGEST = 100  # characters of a cell that may name a period


class Period(NamedTuple):
    """A stretch of time."""

    first: datetime.datetime
    past: datetime.datetime  # the first moment that is no longer in it
    kind: str  # in the plural, as the user is told it


@dataclass(frozen=True)
class Form:
    """How a column's cells are read where one alone could mean two things."""

    order: str = "day first"
    weeks: str = "ISO weeks"
    numbered: str = "months"  # or "weeks": what the 01 of 2023-01 counts
    letter_s: str = "weeks"  # or "half years"


def _match(patterns: Sequence[str], cell: str) -> re.Match[str] | None:
    return next(filter(None, (re.fullmatch(x, cell, re.IGNORECASE) for x in patterns)), None)


def _matches(patterns: Sequence[str], cells: Sequence[str]) -> list[re.Match[str]]:
    """The match of each cell that has one."""
    return list(filter(None, (_match(patterns, cell) for cell in cells)))


def is_numbered(cell: str) -> bool:
    """Whether the cell is a year and a number, as 202301 is, with nothing to say of what."""
    match = _match(_NUMBERED, cell)
    return match is not None and 1 <= int(match["number"]) <= 53


def is_year(cell: str) -> bool:
    """Whether the cell could be a year."""
    return bool(re.fullmatch(_YEAR, cell))


def is_period(cell: str) -> bool:
    """Whether the cell names a time of the calendar, and could not be a plain number."""
    if len(cell) > _LONGEST or (cell.isdigit() and len(cell) != len("20230131")):
        return False
    if is_numbered(cell) or _match(_WITH_LETTERS, cell) or dates.readings(cell):
        return True
    with suppress(InputError):
        return bool(period_of(cell, Form()))
    return False


def counted(year: int, number: int, kind: str) -> Period:
    """That week, month or quarter of a year, counted from 1."""
    if kind in _MONTHS_IN:
        length = _MONTHS_IN[kind]
        if not 1 <= number * length <= 12:
            raise InputError(f"A year has {12 // length} {kind}, and this is number {number}.")
        return _months(year, (number - 1) * length + 1, length)
    try:
        week = epiweeks.Week(year, number, "iso" if kind == "ISO weeks" else "cdc")
    except ValueError:
        other = "MMWR weeks" if kind == "ISO weeks" else "ISO weeks"
        fix = f' If these are {other}, add dates = "{other}".' if number == 53 else ""
        raise InputError(f"In {kind}, {year} has no week {number}.{fix}") from None
    first = datetime.datetime.combine(week.startdate(), datetime.time())
    return Period(first, first + 7 * _DAY, kind)


def day(moment: datetime.datetime) -> Period:
    """The day that begins at a moment; or the moment alone, if it is a time of day."""
    is_midnight = moment.time() == datetime.time()
    return Period(moment, moment + _DAY if is_midnight else moment, "days")


def _months(year: int, month: int, length: int) -> Period:
    years, rest = divmod(month - 1 + length, 12)
    kind = next((kind for kind, months in _MONTHS_IN.items() if months == length), "periods")
    first, past = datetime.datetime(year, month, 1), datetime.datetime(year + years, rest + 1, 1)
    return Period(first, past, kind)


def period_of(cell: str, form: Form) -> Period:
    """The period that a cell names."""
    if _ISO_MOMENT.fullmatch(cell):
        with suppress(ValueError):
            return day(datetime.datetime.fromisoformat(cell))
    if match := _match(_NUMBERED, cell):
        kind = form.weeks if form.numbered == "weeks" else form.numbered
        return counted(int(match["year"]), int(match["number"]), kind)
    if match := _match(_WITH_LETTERS, cell):
        letters = match["letters"].lower()
        kind = next(x for x, pattern in _LETTERS.items() if re.fullmatch(pattern, letters))
        if kind == "S":
            kind = form.letter_s
        if kind == "weeks":
            kind = form.weeks
        return counted(int(match["year"]), int(match["number"]), kind)
    if match := re.fullmatch(rf"{_YEAR}(\d\d)B", cell):
        return counted(int(match["year"]), int(match[2]), "pairs of months")
    if is_year(cell):
        return counted(int(cell), 1, "years")
    if period := _in_words(cell) or _span(cell):
        return period
    moments = dates.readings(cell)
    if form.order not in moments:
        how = f" with the {form.order}" if moments else ""
        raise InputError(f"This is not a date{how}. Write it as 2023-01-31, 2023-W05 or 2023Q1.")
    return day(moments[form.order])


def _in_words(cell: str) -> Period | None:
    """January 2023, Jan-23, or January - March 2023."""
    whole = (rf"{_NAME}(?: de)?{_GAP}{_YEAR}", rf"{_YEAR}{_GAP}{_NAME}")
    match = _match((*whole, *_SHORT), cell)
    month = dates.month_of(match["name"]) if match else 0
    if match and month:
        return _months(dates.year_of(match["year"]), month, 1)
    if match := _match([rf"{_NAME}\s*(?:[-–]|to)\s*(?P<last>[^\W\d]+)\.?{_GAP}{_YEAR}"], cell):
        first, last = dates.month_of(match["name"]), dates.month_of(match["last"])
        if 0 < first <= last:
            return _months(int(match["year"]), first, last - first + 1)
    return None


def _span(cell: str) -> Period | None:
    """A first and a last day, as pandas and DHIS2 write a week."""
    match = re.fullmatch(rf"(?:\D+\d\d?\s+)?({_ISO_DATE})\s*(?:[-–/]|to)\s*({_ISO_DATE})", cell)
    if not match:
        return None
    ends = [dates.readings(x) for x in match.groups()]
    if not all(ends):
        return None
    first, last = (moments["day first"] for moments in ends)
    return Period(first, last + _DAY, "periods") if first <= last else None


def form_of(cells: Sequence[str], heading: Heading, given: str | None) -> Form:
    """How to read a column, going by all its cells, its heading and the key `dates`."""
    cells = [cell for cell in cells if not _ISO_MOMENT.fullmatch(cell)]
    weeks = "MMWR weeks" if heading.is_mmwr else "ISO weeks"
    if given in ("ISO weeks", "MMWR weeks"):
        weeks = given
        unit = "week"
    else:
        unit = "month" if given == "months" else heading.unit
    if given != "months":
        _refuse_days_without_a_year(cells)
    order = given if given in ("day first", "month first") else None
    return Form(
        order=dates.order_of(cells, order),
        weeks=weeks,
        numbered=_what_is_numbered(cells, unit),
        letter_s=_what_s_stands_for(cells, unit),
    )


def _what_is_numbered(cells: Sequence[str], unit: str) -> str:
    """Months, unless the heading says otherwise, or the numbers are weeks in every year."""
    if unit in ("week", "month", "quarter"):
        return f"{unit}s"
    highest: dict[str, int] = {}
    for match in _matches(_NUMBERED, cells):
        highest[match["year"]] = max(highest.get(match["year"], 0), int(match["number"]))
    if max(highest.values(), default=0) <= 12:
        return "months"
    if all(highest[year] > 12 for year in sorted(highest)[:-1]):
        return "weeks"
    raise InputError(
        f'"{cells[0]}" may be a month or a week, as only some years go past 12. Add '
        'dates = "months", "ISO weeks" or "MMWR weeks".'
    )


def _what_s_stands_for(cells: Sequence[str], unit: str) -> str:
    """DHIS2 has only S1 and S2, and goes on to the next year's."""
    with_s = [x for x in _matches(_WITH_LETTERS, cells) if x["letters"] in "sS"]
    is_half = all(x["number"] in ("1", "2") for x in with_s)
    return "half years" if is_half and unit != "week" else "weeks"


def _refuse_days_without_a_year(cells: Sequence[str]) -> None:
    """Jan-23 is a month if the column then runs from month to month."""
    short = [x for x in _matches(_SHORT, cells) if dates.month_of(x["name"])]
    months = sorted({12 * dates.year_of(x["year"]) + dates.month_of(x["name"]) for x in short})
    gaps = [later - earlier for earlier, later in itertools.pairwise(months)]
    could_be_days = all(1 <= int(x["year"]) <= 31 for x in short)
    if gaps and could_be_days and statistics.median(gaps) > _USUAL_GAP:
        raise InputError(
            f'"{short[0][0]}" may be a day without its year, or a month. Write dates as '
            '2023-01-31, or add dates = "months".'
        )

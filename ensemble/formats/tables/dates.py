"""A column of dates in their usual spellings. One that could mean two days is refused."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress

from ensemble.errors import InputError

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_OTHER_MONTHS = {
    "fév": 2, "mär": 3, "avr": 4, "mai": 5, "juin": 6, "juil": 7, "aoû": 8,
    "okt": 10, "déc": 12, "dez": 12, "ene": 1, "abr": 4, "ago": 8, "dic": 12,
    "fev": 2, "mrz": 3, "aou": 8, "set": 9, "out": 10, "gen": 1, "mag": 5, "giu": 6, "lug": 7,
    "ott": 10,
}  # fmt: skip
_CLOCK = re.compile(
    r"[T\s,]+(\d{1,2}):(\d\d)(?::(\d\d)(?:\.\d+)?)?\s*([ap]m)?\s*(?:z|utc|[-+]\d\d:?\d\d)?$", re.I
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+|^the date ", re.I)


def readings(cell: str) -> dict[str, datetime.datetime]:
    """The moment that a cell means, if read "day first" and if "month first". It may be neither."""
    text = _WEEKDAY.sub("", cell.strip())
    since = datetime.timedelta()
    if clock := _CLOCK.search(text):
        hour = int(clock[1])
        if half := clock[4]:
            hour %= 12
            if half.lower() == "pm":
                hour += 12
        since = datetime.timedelta(hours=hour, minutes=int(clock[2]), seconds=int(clock[3] or 0))
        text = text[: clock.start()]
    moments = {}
    for order in ("day first", "month first"):
        with suppress(ValueError, OverflowError):
            moments[order] = _date(text, order) + since
    return moments


def _date(text: str, order: str) -> datetime.datetime:
    if week := re.fullmatch(r"(\d{4})-?W(\d\d?)-?(\d)", text, re.I):
        return datetime.datetime.fromisocalendar(int(week[1]), int(week[2]), int(week[3]))
    if whole := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", text):
        return datetime.datetime(int(whole[1]), int(whole[2]), int(whole[3]))
    text = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|[年月日]|\b(of|de)\b", " ", text, flags=re.I)
    numbers = re.findall(r"\d+", text)
    words = re.findall(r"[^\W\d]+", text.lower())
    if len(words) == 1 and len(numbers) in (1, 2):
        month = month_of(words[0])
        if len(numbers) == 1:
            year, day = numbers[0], "1"
        elif len(numbers[0]) == 4:
            year, day = numbers
        else:
            day, year = numbers
        if len(numbers) == 1 and len(year) != 4:
            raise ValueError(text)
        return datetime.datetime(year_of(year), month, int(day))
    if words or len(numbers) not in (2, 3) or (len(numbers) == 2 and re.search("[.,]", text)):
        raise ValueError(text)
    if len(numbers[0]) == 4:
        day = numbers[2] if len(numbers) == 3 else "1"
        return datetime.datetime(int(numbers[0]), int(numbers[1]), int(day))
    if len(numbers) == 2:
        if len(numbers[1]) != 4:
            raise ValueError(text)
        return datetime.datetime(int(numbers[1]), int(numbers[0]), 1)
    if order == "day first":
        day, month_digits, year = numbers
    else:
        month_digits, day, year = numbers
    return datetime.datetime(year_of(year), int(month_digits), int(day))


def month_of(name: str) -> int:
    """The number of a month, from its name or the start of it; or 0."""
    known = {start: k for k, start in enumerate(_MONTHS.split(), 1)} | _OTHER_MONTHS
    return next((k for start, k in known.items() if name.lower().startswith(start)), 0)


def year_of(digits: str) -> int:
    """The year that two or four digits stand for."""
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    if len(digits) == 4:
        return int(digits)
    return int(digits) + (2000 if int(digits) < 69 else 1900)  # as POSIX has it


def _year_may_lead(cells: Sequence[str]) -> bool:
    """Whether dates such as 23-01-15 change at their end more often than at their start."""
    each = [re.match(r"(\d\d)[-/.](?:0\d|1[012])[-/.]([0-2]\d|3[01])(?!\d)", x) for x in cells]
    parts = [match.groups() for match in each if match]
    return len(parts) == len(cells) and len({x for x, _ in parts}) < len({x for _, x in parts})


def order_of(cells: Sequence[str], given: str | None) -> str:
    """Whether the column has the day or the month first. If it could be either, it is refused."""
    if not given and _year_may_lead(cells):
        raise InputError(
            f'The date "{cells[0]}" may begin or end with its year. Write dates as 2023-01-31 '
            'or, if the year is last, add dates = "day first" or "month first".'
        )
    each = [readings(cell) for cell in cells]
    fits = {
        order: sum(order in moments for moments in each) for order in ("day first", "month first")
    }
    if given or len(set(fits.values())) > 1:
        return given or max(fits, key=fits.__getitem__)
    for cell, moments in zip(cells, each, strict=True):
        dates = set(moments.values())
        if len(dates) > 1:
            first, second = (f"{x:%d %B %Y}".lstrip("0") for x in sorted(dates))
            raise InputError(
                f'The date "{cell}" may be {first} or {second}. Add dates = "day first" or '
                '"month first", or write dates as 2023-01-31.'
            )
    return "day first"

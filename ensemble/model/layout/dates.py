"""Dates as times: the days since a model's `start_date`."""

import datetime
from collections.abc import Iterable
from typing import TypeVar, cast

from ensemble.errors import InputError
from ensemble.expressions.parser import DATE
from ensemble.model.layout.frames import plain_time

Item = TypeVar("Item")
_TEXT = {"name", "description", "source", "note", "unit", "symbol", "table", "column", "strata"}
_TEXT |= {"start_date", "model", "parameter_table", "outputs", "time_column", "where"}
LATEST_DATED = 5e5  # days from the start, beyond which a time may lie past the calendar's end


def read_date(given: object) -> datetime.date | None:
    """A start date, from TOML's own kind or from text such as "2023-01-01"."""
    if given is None or isinstance(given, datetime.date):
        return given.date() if isinstance(given, datetime.datetime) else given
    try:
        return datetime.date.fromisoformat(str(given))
    except ValueError:
        raise InputError(f"'{given}' is not a date. Write it as 2023-01-31.") from None


def days(date: datetime.date, start: datetime.date | None) -> float:
    """The time that a date stands for."""
    if start is None:
        raise InputError(f"{date} is a date. Give the model a start_date, such as 2023-01-01.")
    if not isinstance(date, datetime.datetime):
        return float((date - start).days)
    midnight = datetime.datetime.combine(start, datetime.time())
    return (date.replace(tzinfo=None) - midnight) / datetime.timedelta(days=1)


def _holds_times(given: object) -> bool:
    """Whether it is an array, an index or a column of dates or durations."""
    kind = getattr(getattr(given, "dtype", None), "kind", "")
    return kind in ("M", "m") and getattr(given, "ndim", 0) == 1


def numbered(given: Item, start: datetime.date | None) -> Item:
    """The value, list or sections, with its time in place of each date. Labels are left alone."""
    converted = plain_time(given)
    if isinstance(converted, datetime.date):
        converted = days(converted, start)
    elif _holds_times(given):
        converted = [numbered(x, start) for x in cast(Iterable[object], given)]
    elif start and isinstance(given, str):
        converted = DATE.sub(lambda x: f"({days(read_date(x[0]) or start, start):.0f})", given)
    elif start and isinstance(given, list | tuple):
        converted = [x if type(x) is float else numbered(x, start) for x in given]
    elif start and isinstance(given, dict):
        converted = {k: x if k in _TEXT else numbered(x, start) for k, x in given.items()}
    return cast(Item, converted)


def worded(time: float, start: datetime.date | None) -> str:
    """A time, with its date if there is one."""
    if start and abs(time) < LATEST_DATED:
        return f"time {time:g} ({start + datetime.timedelta(days=time // 1)})"
    return f"time {time:g}"

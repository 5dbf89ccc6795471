"""Tables and times from pandas and NumPy, as plain Python values with the same meaning."""

import datetime
import sys
from os import PathLike
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from ensemble.errors import InputError
from ensemble.model.layout.document import Sections

_DAY = datetime.timedelta(days=1)
_SECOND = datetime.timedelta(seconds=1)


def plain_time(given: object) -> object:
    """A moment as a datetime on its own clock, and a duration in days. Anything else as it is."""
    if isinstance(given, np.datetime64):
        return given.astype("datetime64[us]").item()
    if isinstance(given, np.timedelta64):
        given = given.astype("timedelta64[us]").item()
    return given / _DAY if isinstance(given, datetime.timedelta) else given


def _cell(given: object) -> object:
    """The value, with "" for every kind of gap."""
    if type(given) in (float, int, str):  # as nearly all are, in a table of millions
        return given if given == given else ""
    given = plain_time(given)
    if isinstance(given, np.generic):
        given = given.item()
    pandas = sys.modules.get("pandas")  # no value is of its types unless it has been imported
    if pandas and (given is pandas.NA or given is pandas.NaT):
        return ""
    if pandas and isinstance(given, pandas.Period):
        first, past = given.start_time, (given + 1).start_time
        return f"{first:%Y-%m-%d}/{past - _SECOND:%Y-%m-%d}" if past - first > _DAY else first
    return "" if given is None or given != given else given


def _columns(given: Any) -> Sections:
    if not hasattr(given, "items"):
        raise InputError("Give a file's path, or a table with a list for each column.")
    columns: Sections = {}
    for heading, cells in given.items():
        if str(heading) in columns:
            raise InputError(f"The table has two columns headed '{heading}'.")
        is_list = isinstance(cells, list | tuple | range) or getattr(cells, "ndim", 0) == 1
        columns[str(heading)] = [_cell(x) for x in cells] if is_list else []
    lengths = set(map(len, columns.values()))
    if len(lengths) != 1 or 0 in lengths:
        raise InputError("The columns of a table must be lists of one length, and not empty.")
    return columns


def _index(frame: Any) -> dict[str, Any]:
    """Each level of the index that does more than number the rows, under a heading."""
    levels = {}
    for k in range(frame.index.nlevels):
        level = frame.index.get_level_values(k)
        name = level.name
        if name is None and level.dtype.kind not in "iu":
            is_timed = level.dtype.kind in "Mm" or hasattr(level, "start_time")
            name = "time" if is_timed else "index"
            while name in frame.columns or name in levels:
                name += "_"
        if name is not None and name not in frame.columns:
            levels[name] = level
    return levels


def _table(given: Any) -> object:
    return str(given) if isinstance(given, str | PathLike) else _columns(given)


def _indexed_table(given: Any) -> object:
    if hasattr(given, "to_frame") and hasattr(given, "index"):
        given = given.to_frame("value" if given.name is None else given.name)
    if hasattr(given, "columns") and hasattr(given, "index"):
        return _columns(_index(given) | _columns(given))
    return _table(given)


# A file's path, or the columns themselves, in which "" is a gap.
Table = Annotated[str | Sections, BeforeValidator(_table)]
# The same, where the index of a DataFrame holds times or labels, and so is among the columns.
IndexedTable = Annotated[str | Sections, BeforeValidator(_indexed_table)]

"""A series from a table: a column of values, one for each label, or a row for each label."""

import datetime
import math
from pathlib import Path

import numpy as np

from ensemble.errors import InputError, notify
from ensemble.formats.tables.labels import Labels
from ensemble.formats.tables.time_table import TimeTable
from ensemble.model.layout.document import Sections
from ensemble.model.layout.schema import SeriesEntry
from ensemble.model.values.array_values import Layout


def read_series(
    source: Path | Sections, entry: SeriesEntry, layout: Layout, start: datetime.date | None
) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the values [time, label]. A gap is bridged, with a notice."""
    table = TimeTable(source, start, entry, taken=[entry.column or layout.name])
    down = table.strata(dict(zip(layout.strata, layout.labels, strict=True)), needed=True)
    across = [axis for axis, stratum in enumerate(layout.strata) if stratum not in down]
    if len(across) > 1 or len(set(layout.strata)) < len(layout.strata):
        raise InputError(
            f"{table.grid.origin} needs a column of labels for each of {', '.join(layout.strata)}, "
            "which must differ. One of them may have a column of values for each label instead."
        )
    columns = _by_label(table, layout, across[0]) if across else [_one_column(table, entry, layout)]
    table.require_headings()
    values = [table.values(column) for column in columns]
    each = []
    for place in np.ndindex(layout.dims):
        mine = np.ones(len(table.rows), bool)
        for stratum, position in zip(layout.strata, place, strict=True):
            if stratum in down:
                mine &= down[stratum] == position
        rows = np.flatnonzero(mine)
        of_label = values[place[across[0]] if across else 0]
        table.require_one_series(rows, "give the series a stratum with those labels")
        rows = rows[np.isfinite(of_label[rows])]
        if not len(rows):
            labels = ", ".join(labels[k] for labels, k in zip(layout.labels, place, strict=True))
            name = f"{layout.name}[{labels}]" if labels else layout.name
            raise InputError(f"{table.grid.origin} has no values for {name}.")
        each.append((table.times[rows], of_label[rows]))
    gaps = np.argwhere(np.isnan(values).T)
    if len(gaps):
        notify(
            f"{table.grid.origin} lacks {len(gaps):,} of the values of {layout.name}, the first in "
            f"line {table.rows[gaps[0, 0]][0]}. The series goes across each gap as between any two "
            "points."
        )
    times, joined = _at_the_same_times(each, entry, table.grid.origin)
    return times, joined.reshape(-1, *layout.dims)


def _by_label(table: TimeTable, layout: Layout, axis: int) -> list[int]:
    labels = Labels(layout)
    headed = [k for k in table.numeric() if labels.has(axis, table.headings[k])]
    positions = [labels.position(axis, table.headings[k]) for k in headed]
    return [
        headed[positions.index(k)] if positions.count(k) == 1 else table.column(label)
        for k, label in enumerate(layout.labels[axis])
    ]


def _one_column(table: TimeTable, entry: SeriesEntry, layout: Layout) -> int:
    columns = table.numeric()
    if entry.column or (layout.name in table.headings and len(columns) > 1):
        return table.column(entry.column or layout.name)
    if not columns:
        raise InputError(f"{table.grid.origin} has no values for {layout.name}.")
    table.require_headings()
    if len(columns) > 1:
        fix = f'Choose one, as in column = "{table.headings[columns[0]]}".'
        raise InputError(f"{table.grid.origin} has {len(columns)} columns of values. {fix}")
    return columns[0]


def _at_the_same_times(
    each: list[tuple[np.ndarray, np.ndarray]], entry: SeriesEntry, origin: str
) -> tuple[np.ndarray, np.ndarray]:
    """Every label's series at all the times that any has, which leaves its course as it was."""
    times = np.unique(np.concatenate([known for known, _ in each]))
    if all(len(known) == len(times) for known, _ in each):
        return times, np.stack([values for _, values in each], axis=1)
    if entry.between == "smooth":
        # A point that is added to a smooth curve would bend it, so only shared times are kept.
        shared = times[np.all([np.isin(times, known) for known, _ in each], axis=0)]
        if len(shared) < math.ceil(len(times) / 2):
            raise InputError(
                f"The labels in {origin} have different times, so their series cannot be smooth. "
                'Give them the same times, or choose between = "linear".'
            )
        notify(
            f"{origin}: a smooth series keeps only the {len(shared):,} times that all labels have."
        )
        return shared, np.stack([values[np.isin(known, shared)] for known, values in each], axis=1)
    if not entry.period and any(known[0] > times[0] or known[-1] < times[-1] for known, _ in each):
        notify(f"In {origin} some labels begin later or end sooner. Each holds its nearest value.")
    filled = []
    for known, values in each:
        if entry.between == "linear":
            filled.append(np.interp(times, known, values, period=entry.period))
        else:
            # -1 is the last of the period before.
            before = np.searchsorted(known, times, "right") - 1
            filled.append(values[before if entry.period else np.maximum(before, 0)])
    return times, np.stack(filled, axis=1)

"""A table of a stratified quantity: a list, a matrix or a row for each element, labelled or not."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ensemble.errors import InputError, notify, unknown
from ensemble.formats.tables.cells import is_missing, is_number
from ensemble.formats.tables.csv_and_excel import Grid, Row, read_grid
from ensemble.formats.tables.labels import Labels, spelling
from ensemble.model.layout.parameters import Entry
from ensemble.model.values.array_values import Layout

_LOOKED_AT = 3  # rows, to tell whether a column holds text


def read_array(path: Path, entry: Entry, layout: Layout) -> np.ndarray:
    """The table's values, in the layout's shape and order."""
    column = entry.column
    if not layout.strata:
        raise InputError(f'{layout.name} has no strata. For a table, declare them: "x[age]".')
    labels = Labels(layout)
    grid = _trimmed(read_grid(path, labels.knows, kind="labels"), labels)
    height, width = len(grid.rows), len(grid.rows[0][1])
    size = math.prod(layout.dims)
    if len(layout.dims) == 1 and 1 < size <= width:
        labels_across = sum(map(labels.knows, grid.rows[0][1]))
        labels_down = sum(labels.knows(cells[0]) for _, cells in grid.rows)
        margin = 1 if size > 2 else 0
        if height == 1 or labels_across > labels_down + margin:
            grid = _trimmed(grid.transpose(start=0), labels)
    table = _ArrayTable(grid, layout, labels, entry.decimal)
    # In a wide table the last stratum runs across. In a long one each element has a row.
    has_wide_height = abs(height - size // layout.dims[-1]) <= abs(height - size)
    if len(layout.dims) > 1 and column is None and has_wide_height and not table.is_long():
        return table.wide().reshape(layout.dims)
    return table.long(column).reshape(layout.dims)


def _trimmed(grid: Grid, labels: Labels) -> Grid:
    """The grid without its titles, footnotes and trailing empty columns."""

    def is_prose(cells: list[str]) -> bool:
        first, *others = filter(None, cells)
        return first.startswith("# ") or not (others or is_number(first) or labels.knows(first))

    rows = [row for row in grid.rows if any(row[1])]
    kept = [row for row in rows if not is_prose(row[1])]
    if not kept:
        raise InputError(f"{grid.origin} has no numbers.")
    width = 1 + max(k for _, cells in kept for k, cell in enumerate(cells) if cell)
    return replace(grid, rows=[(number, cells[:width]) for number, cells in kept])


class _ArrayTable:
    def __init__(self, grid: Grid, layout: Layout, labels: Labels, decimal: str | None) -> None:
        self.grid = grid
        self.layout = layout
        self.labels = labels
        self.decimal = decimal
        width = len(grid.rows[0][1])
        self.columns = [k for k in range(width) if any(cells[k] for _, cells in grid.rows)]
        self.header: Row | None = None
        self.body = grid.rows

    def is_long(self) -> bool:
        """Whether every stratum heads a column."""
        heads = [spelling(cell) for cell in self.grid.rows[0][1]]
        return all(
            heads.count(spelling(s)) >= self.layout.strata.count(s) for s in self.layout.strata
        )

    def _take_header(self) -> Row:
        number, cells = self.grid.rows[0]
        self.body = self.grid.rows[1:]
        if not self.body:
            raise InputError(f"{self.grid.origin} has no numbers.")
        # R heads no column of row names.
        if cells[0] and not cells[-1] and self.columns[0] == 0 and all(cells[:-1]):
            cells = ["", *cells[:-1]]
        self.header = number, cells
        return self.header

    def _has_text(self, column: int) -> bool:
        cells = [cells[column] for _, cells in self.body[:_LOOKED_AT]]
        return not all(is_number(cell) or is_missing(cell) for cell in cells)

    def _labels_first(self, count: int) -> None:
        """Put columns of row labels first, and leave out remarks."""
        rows = [cells for _, cells in self.grid.rows[1 : 1 + _LOOKED_AT]]
        texts = [k for k in self.columns if rows and not any(is_number(c[k]) for c in rows)]
        keys = [k for k in texts if any(self.labels.knows(c[k]) for c in rows)]
        if len(keys) == count:
            remarks = {k for k in texts if not self.labels.knows(self.grid.rows[0][1][k])}
            self.columns = keys + [k for k in self.columns if k not in {*keys, *remarks}]

    def wide(self) -> np.ndarray:
        *others, stratum = self.layout.strata
        *dims, across = self.layout.dims
        self._labels_first(len(others))
        top = [self.grid.rows[0][1][k] for k in self.columns][-across:]
        named = self.labels.are_counts(top, -1) or all(self.labels.has(-1, x) for x in top if x)
        worded = any(cell and not is_number(cell) for cell in top[1:])
        header = None
        if worded or (named and len(self.body) > math.prod(dims)):
            header = self._take_header()
        keyed = len(self.columns) >= across + len(others) or self._has_text(self.columns[0])
        if header and self.labels.has(-1, header[1][self.columns[0]]):
            keyed = False  # the first column is already one of values
        key_count = len(others) if keyed else 0
        keys, cells = self.columns[:key_count], self.columns[key_count:]
        columns_labelled = False
        if header and not self.labels.are_counts([header[1][k] for k in cells], -1):
            cells = self._by_heading(header, cells)
            columns_labelled = True
        if len(cells) != across:
            raise InputError(
                f"{self.grid.origin} has {len(cells):,} columns of numbers, "
                f"but {stratum} has {across:,} labels."
            )
        rows = self._ordered(keys, len(others))
        if stratum in others:
            rows = self._square(rows, keys, cells, columns_labelled)
        return self._numbers(rows, cells)

    def _square(
        self, rows: list[Row], keys: list[int], cells: list[int], columns_labelled: bool
    ) -> list[Row]:
        """The rows of a square matrix. If one side has no labels, it has the other's order.

        `array_values._square` holds a DataFrame to the same rule.
        """
        *others, stratum = self.layout.strata
        origin = self.grid.origin
        rows_labelled = self._has_labels(keys, len(others))
        if rows_labelled and not columns_labelled:
            down = keys[others.index(stratum)]
            labels = dict.fromkeys(c[down] for _, c in self.body)
            order = [self.labels.position(-1, x) for x in labels]
            if order != sorted(order):
                raise InputError(f"{origin} has its rows in another order. Head its columns too.")
        elif columns_labelled and not rows_labelled and cells != sorted(cells):
            if len(others) > 1:
                raise InputError(f"{origin} has its columns in another order. Label its rows too.")
            notify(f"{origin} has no row labels, so its rows are taken in its columns' order.")
            return [rows[sorted(cells).index(k)] for k in cells]
        return rows

    def _by_heading(self, header: Row, columns: Sequence[int]) -> list[int]:
        places: dict[int, int] = {}
        for k in columns:
            with self.grid.at(header, k):
                if places.setdefault(self.labels.position(-1, header[1][k]), k) != k:
                    raise InputError("This label heads two columns.")
        for k, label in enumerate(self.layout.labels[-1]):
            if k not in places:
                raise InputError(f"{self.grid.origin} has no column for '{label}'.")
        return [places[k] for k in sorted(places)]

    def long(self, column: str | None) -> np.ndarray:
        top = self.grid.rows[0][1]
        origin = self.grid.origin
        strata = self.layout.strata
        worded = not is_number(top[-1]) and not any(map(self.labels.knows, top))
        if column is not None or worded or (not top[0] and top[-1] == "0"):  # pandas' heading
            self._take_header()
        heads = self.header[1] if self.header else [""] * len(top)
        self.columns = [k for k in self.columns if heads[k] or any(c[k] for _, c in self.body)]
        if column is not None and column not in heads:
            raise InputError(f"{origin}: {unknown('column', column, list(filter(None, heads)))}")
        keys = self._label_columns(heads, column) if len(self.columns) > len(strata) else []
        spare = [k for k in self.columns if heads[k] != column and k not in keys]
        if 0 < len(keys) < len(strata):
            raise InputError(f"{origin} needs a column of labels for each of {', '.join(strata)}.")
        wanted = column or self.layout.name.partition("[")[0]
        chosen = [k for k in self.columns if heads[k] == wanted and k not in keys]
        spare = [k for k in spare if heads[k] or not self.header or k == self.columns[-1]]
        chosen = chosen or [k for k in spare if not self._has_text(k)] or spare[-1:]
        if len(chosen) != 1:
            if last := heads[self.columns[-1]]:
                fix = f'Choose one, as in column = "{last}".'
            else:
                fix = "Is a decimal comma unquoted?"
            raise InputError(f"{origin} has {len(chosen)} columns of numbers. {fix}")
        return self._numbers(self._ordered(keys, len(strata)), chosen)

    def _label_columns(self, heads: list[str], column: str | None) -> list[int]:
        """In a long table, the column that best fits each stratum, where any does."""
        spare = [k for k in self.columns if heads[k] != column]
        keys = []
        for axis in range(len(self.layout.strata)):
            signs = {k: self._signs_of_labels(k, heads[k], axis) for k in spare}
            best = max(spare, key=signs.__getitem__)
            if any(signs[best]) or (column is None and not heads[best]):
                keys.append(best)
                spare.remove(best)
        return keys

    def _signs_of_labels(self, column: int, heading: str, axis: int) -> tuple[bool, ...]:
        """Whether each sign holds that the column has this stratum's labels, the surest first."""
        known = [self.labels.has(axis, cells[column]) for _, cells in self.body]
        has_text = self._has_text(column)
        is_named = spelling(heading) == spelling(self.layout.strata[axis])
        return is_named, has_text and any(known), all(known), has_text

    def _has_labels(self, keys: Sequence[int], count: int) -> bool:
        """Whether the columns `keys` label the rows, and do not merely number them."""
        unheaded = count == len(keys) == 1 and not (self.header and self.header[1][keys[0]])
        return bool(keys) and not (
            unheaded and self.labels.are_counts([cells[keys[0]] for _, cells in self.body], 0)
        )

    def _ordered(self, keys: Sequence[int], count: int) -> list[Row]:
        """The body's rows, in the order of the first `count` strata, whose labels `keys` hold."""
        dims = self.layout.dims[:count]
        origin = self.grid.origin
        if not self._has_labels(keys, count):
            if len(self.body) != math.prod(dims):
                raise InputError(
                    f"{origin} has {len(self.body):,} rows of numbers, but needs "
                    f"{math.prod(dims):,}: one for each {' and '.join(self.layout.strata[:count])}."
                )
            return self.body
        by_place: dict[tuple[int, ...], Row] = {}
        for row in self.body:
            place = []
            for axis, k in enumerate(keys):
                with self.grid.at(row, k):
                    place.append(self.labels.position(axis, row[1][k]))
            earlier = by_place.setdefault(tuple(place), row)
            if earlier[1] != row[1]:
                with self.grid.at(row, keys[0]):
                    raise InputError("Another row has this label too. Keep one of them.")
        for wanted in itertools.product(*map(range, dims)):
            if wanted not in by_place:
                absent = (self.layout.labels[axis][k] for axis, k in enumerate(wanted))
                raise InputError(f"{origin} has no row for '{', '.join(absent)}'.")
        return [by_place[place] for place in sorted(by_place)]

    def _numbers(self, rows: Sequence[Row], columns: Sequence[int]) -> np.ndarray:
        values = self.grid.numbers(rows, columns, self.decimal, gaps=True)
        gaps = np.flatnonzero(np.isnan(values)).tolist()
        if gaps:
            row, column = divmod(gaps[0], len(columns))
            with self.grid.at(rows[row], columns[column]):
                raise InputError("There is no value here. Write 0 if that is meant.")
        return values

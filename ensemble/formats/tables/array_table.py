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


def read_array(path: Path, entry: Entry, layout: Layout) -> np.ndarray:
    """The table's values, in the layout's shape and order."""
    column = entry.column
    if not layout.strata:
        raise InputError(f'{layout.name} has no strata. For a table, declare them: "x[age]".')
    labels = Labels(layout)
    grid = _trimmed(read_grid(path, labels.knows, "labels"), labels)
    height, width, size = len(grid.rows), len(grid.rows[0][1]), math.prod(layout.dims)
    if len(layout.dims) == 1 and 1 < size <= width:
        top = sum(map(labels.knows, grid.rows[0][1]))
        if height == 1 or top > sum(labels.knows(cells[0]) for _, cells in grid.rows) + (size > 2):
            grid = _trimmed(grid.transpose(0), labels)
    table = _ArrayTable(grid, layout, labels, entry.decimal)
    # In a wide table the last stratum runs across. In a long one each element has a row.
    wide = len(layout.dims) > 1 and column is None
    wide &= abs(height - size // layout.dims[-1]) <= abs(height - size) and not table.is_long()
    return (table.wide() if wide else table.long(column)).reshape(layout.dims)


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
        self.grid, self.layout, self.labels, self.decimal = grid, layout, labels, decimal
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
        (number, cells), self.body = self.grid.rows[0], self.grid.rows[1:]
        if not self.body:
            raise InputError(f"{self.grid.origin} has no numbers.")
        # R heads no column of row names.
        if cells[0] and not cells[-1] and self.columns[0] == 0 and all(cells[:-1]):
            cells = ["", *cells[:-1]]
        self.header = number, cells
        return self.header

    def _has_text(self, column: int) -> bool:
        return not all(is_number(c[column]) or is_missing(c[column]) for _, c in self.body[:3])

    def _labels_first(self, count: int) -> None:
        """Put columns of row labels first, and leave out remarks."""
        rows = [cells for _, cells in self.grid.rows[1:4]]
        texts = [k for k in self.columns if rows and not any(is_number(c[k]) for c in rows)]
        keys = [k for k in texts if any(self.labels.knows(c[k]) for c in rows)]
        if len(keys) == count:
            remarks = {k for k in texts if not self.labels.knows(self.grid.rows[0][1][k])}
            self.columns = keys + [k for k in self.columns if k not in {*keys, *remarks}]

    def wide(self) -> np.ndarray:
        (*others, stratum), (*dims, across) = self.layout.strata, self.layout.dims
        self._labels_first(len(others))
        top, origin = [self.grid.rows[0][1][k] for k in self.columns][-across:], self.grid.origin
        named = self.labels.are_counts(top, -1) or all(self.labels.has(-1, x) for x in top if x)
        worded = any(cell and not is_number(cell) for cell in top[1:])
        header = (
            self._take_header() if worded or (named and len(self.body) > math.prod(dims)) else None
        )
        keyed = len(self.columns) >= across + len(others) or self._has_text(self.columns[0])
        keyed &= not header or not self.labels.has(-1, header[1][self.columns[0]])
        keys, cells = self.columns[: len(others) * keyed], self.columns[len(others) * keyed :]
        columns_labelled = False
        if header and not self.labels.are_counts([header[1][k] for k in cells], -1):
            cells, columns_labelled = self._by_heading(header, cells), True
        if len(cells) != across:
            found = f"{origin} has {len(cells):,} columns of numbers"
            raise InputError(f"{found}, but {stratum} has {across:,} labels.")
        rows = self._ordered(keys, len(others))
        # Where only one side of a square matrix has labels, the other is in the same order.
        if stratum in others and not columns_labelled:
            down = keys[others.index(stratum)] if self._has_labels(keys, len(others)) else None
            labels = dict.fromkeys(c[down] for _, c in self.body) if down is not None else {}
            order = [self.labels.position(-1, x) for x in labels]
            if order != sorted(order):
                raise InputError(f"{origin} has its rows in another order. Head its columns too.")
        elif (
            stratum in others and not self._has_labels(keys, len(others)) and cells != sorted(cells)
        ):
            if len(others) > 1:
                raise InputError(f"{origin} has its columns in another order. Label its rows too.")
            notify(f"{origin} has no row labels, so its rows are taken in its columns' order.")
            rows = [rows[sorted(cells).index(k)] for k in cells]
        return self._numbers(rows, cells)

    def _by_heading(self, header: Row, columns: Sequence[int]) -> list[int]:
        places: dict[int, int] = {}
        for k in columns:
            with self.grid.at(header, k):
                if places.setdefault(self.labels.position(-1, header[1][k]), k) != k:
                    raise InputError("This label heads two columns.")
        for label in (x for k, x in enumerate(self.layout.labels[-1]) if k not in places):
            raise InputError(f"{self.grid.origin} has no column for '{label}'.")
        return [places[k] for k in sorted(places)]

    def long(self, column: str | None) -> np.ndarray:
        top, origin, strata = self.grid.rows[0][1], self.grid.origin, self.layout.strata
        worded = not is_number(top[-1]) and not any(map(self.labels.knows, top))
        if column is not None or worded or (not top[0] and top[-1] == "0"):  # pandas' heading
            self._take_header()
        heads = self.header[1] if self.header else [""] * len(top)
        self.columns = [k for k in self.columns if heads[k] or any(c[k] for _, c in self.body)]
        if column is not None and column not in heads:
            raise InputError(f"{origin}: {unknown('column', column, list(filter(None, heads)))}")
        spare, keys = [k for k in self.columns if heads[k] != column], []
        for axis, stratum in enumerate(strata if len(self.columns) > len(strata) else ()):

            def fit(k: int, axis: int = axis, stratum: str = stratum) -> tuple[bool, ...]:
                known = [self.labels.has(axis, cells[k]) for _, cells in self.body]
                return (
                    spelling(heads[k]) == spelling(stratum),
                    self._has_text(k) and any(known),
                    all(known),
                    self._has_text(k),
                )

            if any(fit(best := max(spare, key=fit))) or (column is None and not heads[best]):
                keys.append(best)
                spare.remove(best)
        if 0 < len(keys) < len(strata):
            raise InputError(f"{origin} needs a column of labels for each of {', '.join(strata)}.")
        wanted = column or self.layout.name.partition("[")[0]
        chosen = [k for k in self.columns if heads[k] == wanted and k not in keys]
        spare = [k for k in spare if heads[k] or not self.header or k == self.columns[-1]]
        chosen = chosen or [k for k in spare if not self._has_text(k)] or spare[-1:]
        if len(chosen) != 1:
            fix = f'Choose one, as in column = "{heads[self.columns[-1]]}".'
            fix = fix if heads[self.columns[-1]] else "Is a decimal comma unquoted?"
            raise InputError(f"{origin} has {len(chosen)} columns of numbers. {fix}")
        return self._numbers(self._ordered(keys, len(strata)), chosen)

    def _has_labels(self, keys: Sequence[int], count: int) -> bool:
        """Whether the columns `keys` label the rows, and do not merely number them."""
        unheaded = count == len(keys) == 1 and not (self.header and self.header[1][keys[0]])
        return bool(keys) and not (
            unheaded and self.labels.are_counts([cells[keys[0]] for _, cells in self.body], 0)
        )

    def _ordered(self, keys: Sequence[int], count: int) -> list[Row]:
        """The body's rows, in the order of the first `count` strata, whose labels `keys` hold."""
        dims, origin = self.layout.dims[:count], self.grid.origin
        if not self._has_labels(keys, count):
            if len(self.body) != math.prod(dims):
                raise InputError(
                    f"{origin} has {len(self.body):,} rows of numbers, but needs "
                    f"{math.prod(dims):,}: one for each {' and '.join(self.layout.strata[:count])}."
                )
            return self.body
        found: dict[tuple[int, ...], Row] = {}
        for row in self.body:
            place = []
            for axis, k in enumerate(keys):
                with self.grid.at(row, k):
                    place.append(self.labels.position(axis, row[1][k]))
            earlier = found.setdefault(tuple(place), row)
            if earlier[1] != row[1]:
                with self.grid.at(row, keys[0]):
                    raise InputError("Another row has this label too. Keep one of them.")
        for absent in (x for x in itertools.product(*map(range, dims)) if x not in found):
            own = (labels[k] for labels, k in zip(self.layout.labels, absent, strict=False))
            raise InputError(f"{origin} has no row for '{', '.join(own)}'.")
        return [found[place] for place in sorted(found)]

    def _numbers(self, rows: Sequence[Row], columns: Sequence[int]) -> np.ndarray:
        found = self.grid.numbers(rows, columns, self.decimal, gaps=True)
        for place in np.flatnonzero(np.isnan(found)).tolist():
            with self.grid.at(rows[place // len(columns)], columns[place % len(columns)]):
                raise InputError("There is no value here. Write 0 if that is meant.")
        return found

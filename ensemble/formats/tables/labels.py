"""The labels of strata, as spreadsheets, R and pandas write them."""

import re
from collections.abc import Sequence

from ensemble.errors import InputError, unknown
from ensemble.expressions.parser import plain
from ensemble.formats.tables.cells import DECIMAL
from ensemble.model.values.age_bands import AgeBands
from ensemble.model.values.array_values import Layout


def spelling(text: str) -> str:
    """One spelling for a label, whatever its case, spaces, dashes and emphasis."""
    text = "".join(plain(text).casefold().strip("'\"*`").split())
    return f"{float(text):.15g}" if DECIMAL.fullmatch(text) else text


def are_row_numbers(cells: Sequence[str]) -> bool:
    """Whether the cells count up from 0, as pandas numbers its rows, or from 1, as R does."""
    return any(list(cells) == [str(k + first) for k in range(len(cells))] for first in (0, 1))


class Labels:
    """Finds the label that a cell holds, in each of a layout's strata."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._places = []
        self._bands = list(map(AgeBands, layout.labels))
        for labels in layout.labels:
            loose = {spelling(label): k for k, label in enumerate(labels)}
            exact = {label: k for k, label in enumerate(labels)}
            self._places.append((exact, loose if len(loose) == len(labels) else {}))

    def _find(self, axis: int, cell: str) -> int | None:
        exact, loose = self._places[axis]
        place = exact[cell] if cell in exact else loose.get(spelling(cell))
        return self._bands[axis].position(cell) if place is None else place

    def has(self, axis: int, cell: str) -> bool:
        """Whether the cell is a label of this stratum."""
        return self._find(axis, cell) is not None

    def knows(self, cell: str) -> bool:
        """Whether the cell is a label of any stratum."""
        return any(self.has(axis, cell) for axis in range(len(self._places)))

    def position(self, axis: int, cell: str) -> int:
        """The position of the cell's label in this stratum. Anything else is refused."""
        place = self._find(axis, cell)
        if place is not None:
            return place
        if re.search("^the date|^[0-9]+-[A-Za-z]{3}$|^[A-Za-z]{3}-[0-9]+$", cell):
            raise InputError("A spreadsheet has made a date of this label. Format it as text.")
        kind = f"label of {self.layout.strata[axis]}"
        raise InputError(unknown(kind, cell, self.layout.labels[axis]))

    def are_counts(self, cells: Sequence[str], axis: int) -> bool:
        """Whether the cells only count, as R's V1, V2 and pandas' 0, 1 do, and are not labels."""
        numbers = [re.sub("^[VX]", "", cell) for cell in cells]
        return are_row_numbers(numbers) and not all(self.has(axis, cell) for cell in cells)

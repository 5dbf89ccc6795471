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


class Labels:
    """Finds the label that a cell holds, in each of a layout's strata."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self._places = layout, []
        self._bands = list(map(AgeBands, layout.labels))
        for own in layout.labels:
            loose = {spelling(label): k for k, label in enumerate(own)}
            exact = {label: k for k, label in enumerate(own)}
            self._places.append((exact, loose if len(loose) == len(own) else {}))

    def _find(self, axis: int, cell: str) -> int | None:
        exact, loose = self._places[axis]
        found = exact[cell] if cell in exact else loose.get(spelling(cell))
        return self._bands[axis].position(cell) if found is None else found

    def has(self, axis: int, cell: str) -> bool:
        """Whether the cell is a label of this stratum."""
        return self._find(axis, cell) is not None

    def knows(self, cell: str) -> bool:
        """Whether the cell is a label of any stratum."""
        return any(self.has(axis, cell) for axis in range(len(self._places)))

    def position(self, axis: int, cell: str) -> int:
        """The position of the cell's label in this stratum. Anything else is refused."""
        if (found := self._find(axis, cell)) is not None:
            return found
        if re.search("^the date|^[0-9]+-[A-Za-z]{3}$|^[A-Za-z]{3}-[0-9]+$", cell):
            raise InputError("A spreadsheet has made a date of this label. Format it as text.")
        kind = f"label of {self.layout.strata[axis]}"
        raise InputError(unknown(kind, cell, self.layout.labels[axis]))

    def are_counts(self, cells: Sequence[str], axis: int) -> bool:
        """Whether the cells only count, as R's V1, V2 and pandas' 0, 1 do, and are not labels."""
        counts = [re.sub("^[VX]", "", cell) for cell in cells]
        counted = any(counts == [str(k + first) for k in range(len(cells))] for first in (0, 1))
        return counted and not all(self.has(axis, cell) for cell in cells)

"""Rows of text in columns that fit a terminal. Nothing is cut: half a number is a wrong one."""

import itertools
import textwrap
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rich.cells import cell_len

_GAP = 2
_NARROWEST = 24  # to which a column of prose is wrapped


class PrintedColumn(NamedTuple):
    """A heading and its cells."""

    heading: str
    cells: Sequence[str]
    numeric: bool

    @property
    def full(self) -> int:
        """The width at which nothing is wrapped."""
        return max(map(cell_len, [self.heading, *self.cells]))

    @property
    def least(self) -> int:
        """The width with its heading wrapped, and its cells too if they are prose."""
        longest = max(map(cell_len, self.cells), default=0)
        words = (cell_len(x) for text in (self.heading, *self.cells) for x in text.split())
        return max(longest if self.numeric else min(longest, _NARROWEST), *words, 1)


def lines(columns: Sequence[PrintedColumn], width: int, keys: int = 1) -> Iterator[str]:
    """The table. If it is too wide even when wrapped, it comes in parts that repeat its `keys`."""
    least = [column.least for column in columns]
    if sum(least) + len(least) - 1 <= width:  # better close than in parts
        gap = _GAP if sum(least) + _GAP * (len(least) - 1) <= width else 1
        yield from _part(columns, least, width, gap)
        return
    while keys and sum(least[:keys]) + _GAP * keys > width * 2 / 3:
        keys -= 1
    parts = [list(range(keys))]
    for k in range(keys, len(columns)):
        if len(parts[-1]) > keys and sum(least[i] + _GAP for i in parts[-1]) + least[k] > width:
            parts.append(list(range(keys)))
        parts[-1].append(k)
    for number, part in enumerate(parts):
        if number > 0:
            yield ""
        yield from _part([columns[k] for k in part], [least[k] for k in part], width, _GAP)


def _part(
    columns: Sequence[PrintedColumn], widths: list[int], width: int, gap: int
) -> Iterator[str]:
    spare = max(0, width - sum(widths) - gap * (len(widths) - 1))
    wanted = [column.full - least for column, least in zip(columns, widths, strict=True)]
    for k in sorted(range(len(widths)), key=wanted.__getitem__):
        more = min(spare, wanted[k])
        widths[k] += more
        spare -= more
    rule = ["-" * x for x in widths]
    for row in ([x.heading for x in columns], rule, *zip(*(x.cells for x in columns), strict=True)):
        wrapped = (
            [text] if len(text) <= room else textwrap.wrap(text, room, break_on_hyphens=False)
            for text, room in zip(row, widths, strict=True)
        )
        for line in itertools.zip_longest(*wrapped, fillvalue=""):
            cells = zip(line, widths, columns, strict=True)
            padded = [_padded(text, room, column) for text, room, column in cells]
            yield (" " * gap).join(padded).rstrip()


def _padded(text: str, width: int, column: PrintedColumn) -> str:
    padding = " " * (width - cell_len(text))  # a Chinese letter is two cells wide
    return padding + text if column.numeric else text + padding

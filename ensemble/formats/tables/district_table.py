"""A table with a row for each district: its name, and a column for each thing that differs."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np

from ensemble.errors import InputError, nearest, notify, unknown
from ensemble.formats.tables.cells import Numbers, Spellings, is_missing
from ensemble.formats.tables.csv_and_excel import Grid, Row, grid_of, read_grid
from ensemble.model.layout.document import Sections
from ensemble.model.model import Model

MAX_DISTRICTS = 1_000
NAME = "district"  # the heading of the names, in what is read and in a result's tables
ALL = "(all)"  # in a result, the sum over the districts
_ABOVE = 50  # rows, among which the headings are looked for
_OF_NAMES = re.compile(r"(?i).*(district|name|nom|place|region|province|county|unit|adm).*")
_OF_ROW_NUMBERS = re.compile(r"(?i)(|#|no\.?|index|row|unnamed.*)")
_A_TOTAL = re.compile(r"(?i)(grand )?total|\(?all\)?|sum|national")


def read_districts(model: Model, source: Path | Sections, of_targets: Collection[str]) -> Sections:
    """The names, and a list of numbers for each quantity and each column `of_targets`.

    A cell that has no value is "".
    """
    spellings = Spellings(model)
    targets = {heading.casefold(): heading for heading in of_targets}

    def is_wanted(cell: str) -> bool:
        return cell.casefold() in targets or spellings.knows(cell)

    if isinstance(source, Path):
        grid = read_grid(source, is_wanted, kind="districts")
    else:
        grid = grid_of(source, "`districts`")
    top = max(
        grid.rows[:_ABOVE], key=lambda row: (sum(map(is_wanted, row[1])), sum(map(bool, row[1])))
    )
    body = [
        (line, cells)
        for line, cells in grid.rows
        if line > top[0] and cells != top[1] and not cells[0].startswith("# ")
    ]
    if not 1 <= len(body) <= MAX_DISTRICTS:
        raise InputError(
            f"{grid.origin} needs a row of headings, and then 1 to {MAX_DISTRICTS:,} districts. "
            f"It has {len(body):,}."
        )
    others = [k for k, heading in enumerate(top[1]) if not is_wanted(heading)]
    of_names = _column_of_names(grid, top, body, among=others)
    columns: Sections = {NAME: _names(grid, body, of_names)}
    for k, heading in enumerate(top[1]):
        if k == of_names:
            continue
        if k in others:
            _unused(model, grid, top, body, k)
            continue
        with grid.at(top, k):
            name = targets.get(heading.casefold()) or spellings.name(heading)
            if name in columns:
                raise InputError(f"Another column is for {name} too. Keep one of them.")
        numbers = grid.numbers(body, [k], decimal=None, gaps=True)
        columns[name] = ["" if np.isnan(x) else x for x in numbers.tolist()]
    for heading in of_targets:
        if heading not in columns:
            raise InputError(f"{grid.origin}: {unknown('column', heading, top[1])}")
    if len(columns) == 1:
        raise InputError(f"{grid.origin} has no column named after a parameter or a state.")
    return columns


def _holds_numbers(body: list[Row], k: int) -> bool:
    filled = [cells[k] for _, cells in body if not is_missing(cells[k])]
    return bool(filled) and all(map(Numbers(()).is_numeric, filled))


def _column_of_names(grid: Grid, top: Row, body: list[Row], among: list[int]) -> int:
    """The column that tells the rows apart. One of text, or a fitting heading, comes first."""

    def fitness(k: int) -> tuple[bool, ...]:
        heading, cells = top[1][k], [row[1][k] for row in body]
        return (
            heading.casefold() == NAME,
            len(set(cells)) == len(cells) and not _holds_numbers(body, k),
            bool(_OF_NAMES.fullmatch(heading)),
            not _holds_numbers(body, k),
        )

    filled = [k for k in among if any(cells[k] for _, cells in body)]
    if not filled or not (any(fitness(best := max(filled, key=fitness))) or best == 0):
        raise InputError(f"{grid.origin} needs a column of names. Head it {NAME}.")
    return best


def _names(grid: Grid, body: list[Row], k: int) -> list[str]:
    names: dict[str, None] = {}
    for row in body:
        name = row[1][k]
        with grid.at(row, k):
            if not name:
                raise InputError("This district has no name.")
            if name in names:
                raise InputError("An earlier district has this name. Give each its own.")
            if _A_TOTAL.fullmatch(name):
                raise InputError("This row looks like a total. Remove it, or rename the district.")
        names[name] = None
    return list(names)


def _unused(model: Model, grid: Grid, top: Row, body: list[Row], k: int) -> None:
    """Tell of a column that nothing reads."""
    heading = top[1][k]
    filled = [row for row in body if row[1][k]]
    if filled and not heading and k:
        with grid.at(filled[0], k):
            raise InputError("This column has no heading. Is a decimal comma unquoted?")
    if not filled or _OF_ROW_NUMBERS.fullmatch(heading):
        return
    match = nearest(heading, model.quantities) if _holds_numbers(body, k) else None
    hint = f" Did you mean '{match}'?" if match else ""
    notify(f"{grid.origin}: the column '{heading}' is not used.{hint}")

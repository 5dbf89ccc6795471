"""The cells of an Excel workbook, as its reader sees them."""

import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

import openpyxl

from ensemble.errors import InputError
from ensemble.formats.encodings import read_bytes

Cells = list[list[object]]


def sheets(path: Path) -> dict[str, Cells]:
    """Each sheet that shows, by its title. A merged range has its value all through."""
    content = read_bytes(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results = _shown(content, data_only=True)
            formulas = _shown(content, data_only=False)
            by_title = {title: _values(results[title], formulas[title]) for title in results}
            for title, bounds in _merged(content):
                if title in by_title:
                    _spread(by_title[title], *bounds)
    except Exception:  # openpyxl passes on the errors of zip and XML readers
        raise InputError(f"{path} cannot be read as a workbook. Save it as .xlsx or CSV.") from None
    if not by_title:
        raise InputError(f"{path} has no sheet of cells that is not hidden.")
    return by_title


def _shown(content: bytes, data_only: bool) -> dict[str, Any]:
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
    for sheet in book.worksheets:
        sheet.reset_dimensions()
    return {sheet.title: sheet for sheet in book.worksheets if sheet.sheet_state == "visible"}


def _values(results: Any, formulas: Any) -> Cells:
    """What each cell shows. A formula that was never calculated is given as it is written."""

    def value(result: Any, formula: object) -> object:
        gives_empty_text = result.data_type == "str"
        return formula if result.value is None and not gives_empty_text else result.value

    rows = zip(results.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    return [[value(*cell) for cell in zip(*row, strict=True)] for row in rows]


def _merged(content: bytes) -> list[tuple[str, tuple[int, int, int, int]]]:
    """Each merged range with its sheet. Only a slower way of reading gives them."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if "worksheets/" in name]
        if not any(b"mergeCell" in archive.read(name) for name in names):
            return []
    book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    return [(sheet.title, x.bounds) for sheet in book.worksheets for x in sheet.merged_cells.ranges]


def _spread(cells: Cells, left: int, top: int, right: int, bottom: int) -> None:
    """Copy the first cell over a range. Text goes only down, since across it is a title."""
    if top > len(cells) or left > len(cells[top - 1]):
        return
    value = cells[top - 1][left - 1]
    last = right if isinstance(value, int | float) else left
    for row in cells[top - 1 : bottom]:
        row += [None] * (last - len(row))
        row[left - 1 : last] = [value] * (last - left + 1)

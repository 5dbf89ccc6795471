"""A result's tables in one file: a workbook, LaTeX, Markdown or JSON."""

import io
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import pandas as pd

from ensemble.display.sentences import worded
from ensemble.errors import InputError, require
from ensemble.report import cautions, findings, methods_paragraph
from ensemble.report.answer import decision
from ensemble.report.export import latex
from ensemble.storage import atomic_write, manifest
from ensemble.storage.saved_result import Saved
from ensemble.study.analyses.economics import MONEY
from ensemble.study.analyses.fit import how_to_read

_SHEET = 1_048_575, 16_384  # Excel's rows and columns


def write(result: Saved, path: Path) -> Path:
    """Write the tables in the format that the path's suffix names, and return the path."""
    writers: dict[str, Callable[[Saved], str | bytes]] = {
        ".xlsx": _workbook,
        ".tex": latex.document,
        ".md": _markdown,
        ".json": _json,
    }
    suffix = require("kind of file", path.suffix.lower() or path.name, writers)
    if path.resolve() == (result.path / manifest.MANIFEST).resolve():
        raise InputError(f"{path} is part of the result. Choose another name.")
    atomic_write.write(path, writers[suffix](result))
    return path


def _rows(table: pd.DataFrame) -> Iterator[list[object]]:
    for row in table.itertuples(index=False):
        yield [None if pd.isna(x) or x in (float("inf"), float("-inf")) else x for x in row]


def _json(result: Saved) -> str:
    records = {
        name: [dict(zip(table.columns, row, strict=True)) for row in _rows(table)]
        for name, table in result.tables.items()
    }
    return json.dumps({"manifest": result.manifest, "tables": records}, indent=1, allow_nan=False)


def _workbook(result: Saved) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.utils import get_column_letter

    book = Workbook(write_only=True)
    about = pd.DataFrame(
        {"about": [result.name, *result.notices, methods_paragraph.describe(result)[0]]}
    )
    for name, table in {**result.tables, "about": about}.items():
        if len(table) > _SHEET[0] or table.shape[1] > _SHEET[1]:
            raise InputError(f"The table {name} is too large for a sheet. Use its CSV, or JSON.")
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        for k, heading in enumerate(table.columns, 1):
            sheet.column_dimensions[get_column_letter(k)].width = max(16, len(heading) + 2)

        is_money = [name in findings.OF_THE_DECISION and column in MONEY for column in table]

        def cell(value: object, is_money: bool, sheet: object = sheet) -> object:
            if is_money and isinstance(value, float):
                money = WriteOnlyCell(sheet, value)
                money.number_format = "#,##0.00" if abs(value) >= 1 else "0.00####"
                return money
            if not isinstance(value, str):
                return value
            text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", value))
            text.data_type = "s"  # never a formula, whatever it starts with
            return text if value else None

        for row in [list(table.columns), *_rows(table)]:
            sheet.append(list(map(cell, row, is_money)))
    book.save(content := io.BytesIO())
    return content.getvalue()


def _plain(text: str) -> str:
    """An underscore within a word means nothing to Markdown, and is left readable."""
    text = re.sub(
        r"[\\`*\[\]|#$~]|(?<!\w)_|_(?![^\W_])", lambda m: "\\" + m.group(), " ".join(text.split())
    )
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def markdown_table(headings: list[str], rows: list[list[str]], numeric: list[bool]) -> list[str]:
    """The lines of a Markdown table, in which text stays text."""
    head, *body = ("| " + " | ".join(map(_plain, row)) + " |" for row in [headings, *rows])
    return [head, "|" + "|".join("---:" if right else "---" for right in numeric) + "|", *body]


def _markdown(result: Saved) -> str:
    lines = [
        f"# {_plain(result.name)}",
        "",
        *(f"> {_plain(notice)}\n" for notice in result.notices),
    ]
    if decided := decision(result):
        sentences = [
            *(x.sentence for x in decided if x.sentence),
            *findings.of_the_decision(result),
        ]
        lines += ["## The decision", "", *(f"- {_plain(worded(x))}" for x in sentences), ""]
    if fit := result.manifest.get("fit"):
        lines += [how_to_read(fit["log_likelihood"], fit["converged"]), ""]
    for output in findings.outputs_of(result):
        sentences = [*findings.findings(result, output), *cautions.cautions(result, output)]
        lines += [f"## Findings: {_plain(output)}", ""]
        lines += [*(f"- {_plain(worded(sentence))}" for sentence in sentences), ""]
    for view in findings.views(result):
        title = f"{view.title}: {_plain(view.output)}" if view.output else view.title
        lines += [f"## {title}", ""]
        lines += [*markdown_table(view.headings, view.cells(), view.numeric), ""]
        lines += [f"Note: {_plain(note)}\n" for note in view.notes]
    paragraph, references = methods_paragraph.describe(result)
    return "\n".join(
        [
            *lines,
            "## Methods",
            "",
            _plain(paragraph),
            "",
            *(f"- {_plain(r)}" for r in references),
            "",
        ]
    )

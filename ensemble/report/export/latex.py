"""The tables as a LaTeX document, from which any one can be lifted into a paper."""

import re
from collections.abc import Callable, Iterator

from ensemble.display import tables
from ensemble.display.symbols import Symbols
from ensemble.display.tables import Shown, View
from ensemble.display.tex import UNKNOWN, tex_text
from ensemble.errors import notify, shorten
from ensemble.report import findings
from ensemble.storage.saved_result import Saved

_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=18mm,landscape]{geometry}
\usepackage{booktabs,longtable}
\begin{document}
"""
_ACROSS = 8  # outputs side by side
_PROSE = ("description", "reason", "why")


def document(result: Saved) -> str:
    """A LaTeX document with every table of the result."""
    symbols = tables.symbols_of(result)
    parts = [_PREAMBLE + f"\\section*{{{tex_text(result.name)}}}", *map(tex_text, result.notices)]
    parts += [_table(view, symbols) for view in (*_by_output(result), *findings.views(result))]
    text = "\n\n".join([*parts, "\\end{document}\n"])
    lacking = "".join(dict.fromkeys(chr(int(x, 16)) for x in UNKNOWN.findall(text)))
    if lacking:
        notify(
            f"pdflatex has no letters for {shorten(lacking, 20)}, so each is written as its number "
            "in Unicode. The .md and .xlsx exports keep them."
        )
    return text


def _by_output(result: Saved) -> Iterator[View]:
    """A row for each parameter and a column for each output, as the papers print them."""
    for name, column, title in (
        ("local", "index", "Local indices"),
        ("sobol", "ST", "Total indices"),
        ("shapley", "effect", "Shapley effects"),
        ("prcc", "prcc", "PRCC"),
    ):
        table = result.tables.get(name)
        if table is None or "district" in table:  # districts have tables of their own
            continue
        table = table[table["time"].isna()] if "time" in table else table
        grid = table.pivot(index="parameter", columns="output", values=column)
        grid = grid.loc[table["parameter"].unique(), table["output"].unique()]
        for start in range(0, grid.shape[1], _ACROSS):
            part = grid.iloc[:, start : start + _ACROSS].reset_index()
            shown = Shown("by output", title, cell=lambda column, x: tables.number(x))
            yield View(table=shown, output="", frame=part, notes=tables.notes_of(table))


def _number(text: str) -> str:
    if "–" in text or text.startswith(("under", "over")):
        return tex_text(text)
    text = re.sub(r"e(-?\d+)", r"\\times 10^{\1}", text).replace(",", "{,}")
    return "$" + text.replace(" %", r"\,\%") + "$"


def _table(view: View, symbols: Symbols) -> str:
    columns = list(view.frame.columns)
    headings = [tex_text(heading) for heading in view.headings]
    if view.name in ("by output", "sweep"):
        headings = [symbols.tex(column) for column in columns]
    writers: list[Callable[[str], str]] = []
    layout = ""
    for column, is_numeric in zip(columns, view.numeric, strict=True):
        if is_numeric:
            writers.append(_number)
            layout += "r"
        else:
            writers.append(symbols.tex if column in tables.NAMES else tex_text)
            layout += "p{7cm}" if column in _PROSE else "l"
    caption = tex_text(view.title)
    if view.output:
        caption += f": {symbols.tex(view.output)}"
    caption += "".join(f". Note: {tex_text(note.rstrip('.'))}" for note in view.notes)
    rows = (
        " & ".join(w(x) for w, x in zip(writers, row, strict=True)) + r" \\" for row in view.cells()
    )
    return "\n".join(
        [
            f"\\begin{{longtable}}{{{layout}}}",
            f"\\caption{{{caption}.}} \\\\",
            "\\toprule",
            " & ".join(headings) + r" \\",
            "\\midrule\n\\endhead",
            *rows,
            "\\bottomrule\n\\end{longtable}",
        ]
    )

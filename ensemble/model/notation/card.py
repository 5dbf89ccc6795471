"""A model as a notebook shows it: its diagram, its equations and its values."""

from collections.abc import Sequence

from markupsafe import Markup

from ensemble.model.layout.schema import ModelFile
from ensemble.model.notation import overview
from ensemble.model.notation.diagram import diagram
from ensemble.model.notation.names import Names
from ensemble.model.values.inputs import Baseline

_ROWS = 100  # of each part


def card(
    model: Baseline, *, file: ModelFile, names: Names, label: str, notes: Sequence[str]
) -> Markup:
    """The HTML, in which all that the model's author wrote stays text."""
    about = list(notes)
    if file.description:
        about.insert(0, file.description.rstrip(".") + ".")
    parts = [
        Markup("<p><b>{}</b> {}</p>").format(label, " ".join(about)),
        Markup('<div style="overflow-x: auto">{}</div>').format(diagram(model.system, names) or ""),
    ]
    for title, lines in overview.sections(model.system, file).items():
        if len(lines) > _ROWS:
            lines = [*lines[:_ROWS], "..."]
        parts.append(_folded(title, Markup("<pre>{}</pre>").format("\n".join(lines))))
    parts.append(_values(model, names))
    return Markup("").join(parts)


def _values(model: Baseline, names: Names) -> Markup:
    """The table of parameters and start values, without its empty columns."""
    table = overview.quantities(model, list(model.quantities)).drop(columns="symbol")
    table = table.astype(object).where(table.notna(), "")
    table = table.loc[:, table.ne("").any()]
    rows = [Markup("<th>{}</th>" * table.shape[1]).format(*table.columns)]
    for name, *cells in table.head(_ROWS).itertuples(index=False):
        shown = (x if isinstance(x, str) else f"{x:.6g}" for x in cells)
        first = Markup('<td title="{}">{}</td>').format(name, names.html(name))
        rows.append(first + Markup("<td>{}</td>" * len(cells)).format(*shown))
    body = Markup("").join(Markup("<tr>{}</tr>").format(row) for row in rows)
    title = "Parameters and start values"
    if len(table) > _ROWS:
        title += f" (the first {_ROWS})"
    return _folded(title, Markup("<table>{}</table>").format(body))


def _folded(title: str, body: Markup) -> Markup:
    return Markup("<details><summary>{}</summary>{}</details>").format(title, body)

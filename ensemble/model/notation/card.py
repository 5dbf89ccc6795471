"""A model as a notebook shows it: its diagram, its equations and its values."""

from markupsafe import Markup

from ensemble.model.model import Model
from ensemble.model.notation import overview
from ensemble.model.notation.diagram import diagram
from ensemble.model.notation.names import Names

_ROWS = 100


def card(model: Model) -> Markup:
    """The HTML, in which all that the model's author wrote stays text."""
    written = model.written()
    names = Names.of(written)
    about = " ".join(
        filter(
            None,
            [model.file.description.rstrip(".") + "." * bool(model.file.description), *model.notes],
        )
    )
    parts = [Markup("<p><b>{}</b> {}</p>").format(model.label, about)]
    parts.append(Markup('<div style="overflow-x: auto">{}</div>').format(diagram(written) or ""))
    for title, lines in overview.sections(model).items():
        text = "\n".join(lines[:_ROWS] + ["..."] * (len(lines) > _ROWS))
        parts.append(_folded(title, Markup("<pre>{}</pre>").format(text)))
    table = overview.quantities(model, list(model.quantities)).drop(columns="symbol")
    table = table.astype(object).where(table.notna(), "")
    table = table.loc[:, table.ne("").any()]
    rows = [Markup("<th>{}</th>" * table.shape[1]).format(*table.columns)]
    for name, *cells in table.head(_ROWS).itertuples(index=False):
        shown = (x if isinstance(x, str) else f"{x:.6g}" for x in cells)
        first = Markup('<td title="{}">{}</td>').format(name, names.html(name))
        rows.append(first + Markup("<td>{}</td>" * len(cells)).format(*shown))
    body = Markup("").join(Markup("<tr>{}</tr>").format(row) for row in rows)
    title = "Parameters and start values" + f" (the first {_ROWS})" * (len(table) > _ROWS)
    return Markup("").join([*parts, _folded(title, Markup("<table>{}</table>").format(body))])


def _folded(title: str, body: Markup) -> Markup:
    return Markup("<details><summary>{}</summary>{}</details>").format(title, body)

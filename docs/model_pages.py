"""Rewrite each model's page from its equations on: python docs/model_pages.py"""

from pathlib import Path

from ensemble.display.tables import number
from ensemble.formats.loading import builtin_names, load_model
from ensemble.model.notation import overview
from ensemble.report.export.writers import markdown_table


def path(name: str) -> Path:
    return Path(__file__).parent / "models" / f"{name}.md"


def page(name: str) -> str:
    model = load_model(name)
    sections = overview.sections(model.system, model.file)
    written, _, _ = path(name).read_text(encoding="utf-8").partition(f"## {next(iter(sections))}")
    lines = [written.rstrip()]
    for title, own in sections.items():
        lines += ["", f"## {title}", "", *(f"    {line}" for line in own)]
    cases = {key: load_model(name, key) for key in model.scenarios} or {"value": model}
    rows = [
        [
            q.name,
            *(number(case.quantities[q.name].value, 6) for case in cases.values()),
            "±{percent:g} %".format(**q.spread)
            if "percent" in q.spread
            else str(q.distribution or ""),
            "assumed" * q.assumed,
            q.unit,
            q.description,
        ]
        for q in model.quantities.values()
    ]
    headings = ["name", *cases, "range", "", "unit", "meaning"]
    table = markdown_table(headings, rows, [heading in cases for heading in headings])
    return "\n".join([*lines, "", "## Parameters and start values", "", *table, ""])


if __name__ == "__main__":
    for name in builtin_names():
        path(name).write_text(page(name), encoding="utf-8")

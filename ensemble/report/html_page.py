"""report.html, which is one file with no script and no request; and a result in a notebook."""

import base64
import functools
import re
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup, escape

from ensemble.display import precision, tables
from ensemble.display.sentences import unbroken, worded
from ensemble.errors import shorten
from ensemble.model.notation.diagram import diagram
from ensemble.model.notation.names import Names
from ensemble.report import cautions, findings, methods_paragraph, pictures
from ensemble.report.answer import answer, in_brief
from ensemble.storage import atomic_write
from ensemble.storage.saved_model import model_of
from ensemble.storage.saved_result import Saved
from ensemble.study.analyses.fit import BestFit, how_to_read
from ensemble.study.analyses.optimum import KINDS as PLAN_FIGURES

_ROWS = 300
_WRITTEN = {"flows": ":", "equations": "′ =", "definitions": " ="}  # each section, with its sign


def write(result: Saved) -> Path:
    """Write the page and its figures, and return the page's path."""
    every, about = pictures.write(result), result.manifest
    drawn = {(p.output, p.kind): p for p in every}
    outputs = list(
        dict.fromkeys([*findings.outputs_of(result), *(p.output for p in every if p.output)])
    )
    fit = about.get("fit")
    text = _rendered(
        "page.html",
        result,
        lead=next((drawn[key] for key in answer(result).figures if key in drawn), None),
        diagram=diagram(model_of(about).system, Names.of(about["model"])),
        equations=[
            f"{k}{sign} {shorten(str(x), 600)}"
            for name, sign in _WRITTEN.items()
            for k, x in about["model"].get(name, {}).items()
        ],
        outputs=outputs,
        self_check=cautions.self_check(result),
        precision=precision.reached(about, result.tables),
        findings={output: list(findings.findings(result, output)) for output in outputs},
        briefs={output: in_brief(result, output) for output in outputs},
        cautions={output: list(cautions.cautions(result, output)) for output in outputs},
        fit=fit and how_to_read(fit["log_likelihood"], fit["converged"]),
        pictures=every,
        left_out=cautions.draws_left_out(result),
        of_the_fit=[drawing.kind for drawing in BestFit.figures(result, "")],
        of_the_plan=[*findings.OF_THE_PLAN, *PLAN_FIGURES],
        of_the_decision=findings.OF_THE_DECISION,
        on_the_decision=findings.of_the_decision(result),
        views=list(findings.views(result)),
        methods=methods_paragraph.describe(result),
        repeatable=(result.path / "experiment.toml").exists(),
    )
    atomic_write.write(path := result.path / "report.html", text)
    return path


def card(result: Saved) -> str:
    """The report's answer and its main table, for a notebook."""
    outputs = answer(result).outputs
    views = [view for view in findings.views(result) if view.output in (*outputs, "")]
    count = 2 if "fit" in result.tables else 1
    return _rendered("card.html", result, views=views[:count])


def _rendered(template: str, result: Saved, **values: Any) -> str:
    symbols, words = tables.symbols_of(result), tables.descriptions_of(result)
    opening = answer(result)
    told: set[str] = set()

    def in_words(name: str) -> Markup:
        """A name by its description. An output has that of its state, when it is first named."""
        if name in told and name not in words:
            return symbols.html(name)
        told.add(name)
        subject = re.fullmatch(r"([^@(\[]+)(\[[^]]*\])?@.*", name)
        about = words.get(name) or words.get(subject[1] if subject else "", "")
        if not about[1:2].isupper():  # an abbreviation keeps its capitals
            about = about[:1].lower() + about[1:]
        if name == "R0" and not about:
            about = "the basic reproduction number"
        if not about:
            return Markup("<b>{}</b>").format(symbols.html(name))
        return Markup("<b>{}</b> ({})").format(about, symbols.html(name))

    def kept(text: str) -> Markup:
        return escape(unbroken(text))

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters.update(
        symbol=symbols.html,
        sentence=functools.partial(worded, name=symbols.html, text=kept),
        in_words=functools.partial(worded, name=in_words, text=kept),
        base64=lambda content: base64.b64encode(content).decode(),
    )
    environment.globals.update(names=tables.NAMES, most=_ROWS, words=words)
    doubts = cautions.by_gravity(result, opening.outputs or result.manifest["outputs"][:1])
    return environment.get_template(template).render(
        result=result, about=result.manifest, answer=opening, doubts=doubts, **values
    )

"""A model's formulas written out, as text that a model file would take or as LaTeX."""

import re
import textwrap
from collections.abc import Iterator
from typing import NamedTuple

import sympy
from sympy import Expr, Symbol

from ensemble.display.symbols import Symbols
from ensemble.display.tables import number
from ensemble.display.tex import tex_text
from ensemble.queries.formula import Formulas
from ensemble.report.sympy_printing import as_in_model_files, filled, in_latex
from ensemble.symbolic.abbreviations import needed
from ensemble.symbolic.indices import index_of


class _Part(NamedTuple):
    heading: str
    lines: list[tuple[Symbol, Expr | sympy.Matrix, str]]  # a name, its formula, and its value


def _parts(formulas: Formulas, matrices: bool) -> Iterator[_Part]:
    shown: list[Expr] = list(formulas.positive)
    if formulas.r0 is not None:
        yield _Part(
            "The basic reproduction number",
            [(Symbol("R0"), formulas.r0, number(formulas.value, 8))],
        )
        shown.append(formulas.r0)
    if matrices or formulas.r0 is None:
        heading = f"R0 comes from F and V, over {', '.join(map(str, formulas.infected))}"
        yield _Part(heading, [(Symbol("F"), formulas.f, ""), (Symbol("V"), formulas.v, "")])
        shown += [*formulas.f, *formulas.v]
    states = {name: x for name, x in (formulas.disease_free or {}).items() if x != 0}
    indices = list((formulas.indices or {}).values())
    inner = needed(indices, formulas.inner)
    where = needed([*shown, *states.values(), *indices, *inner.values()], formulas.where)
    where = {
        name: x for name, x in (formulas.where | states).items() if name in where or name in states
    }
    general = [(name, x, "") for name, x in where.items() if name not in formulas.resting]
    if general:
        yield _Part("where", general)
    resting = [(name, x, "") for name, x in where.items() if name in formulas.resting]
    if resting:
        heading = "At the disease-free state"
        if len(states) < len(formulas.disease_free or ()):
            heading += ", where the other states are 0"
        yield _Part(heading, resting)
    if formulas.indices:
        each = [
            (index_of(Symbol("R0"), name), x, number(formulas.values[name], 4))
            for name, x in formulas.indices.items()
        ]
        yield _Part("The local index of R0 to each parameter", each)
    if inner:
        yield _Part("where, in the same way", [(name, x, "") for name, x in inner.items()])


def _remarks(formulas: Formulas) -> list[str]:
    remarks = []
    if formulas.why:
        missing = "R0" if formulas.r0 is None else "the indices"
        remarks.append(f"There is no formula for {missing}: {formulas.why}.")
    return remarks + formulas.caveats


def as_text(formulas: Formulas, width: int, matrices: bool = False) -> str:
    """For a terminal of this width."""
    write = as_in_model_files
    blocks = [textwrap.fill(text, width) for text in _remarks(formulas)]
    for heading, lines in _parts(formulas, matrices):
        block = [textwrap.fill(heading, width)]
        for name, x, value in lines:
            if isinstance(x, sympy.Matrix):
                each = (
                    (formulas.infected[i], formulas.infected[j], y)
                    for (i, j), y in sorted(x.todok().items())
                )
                block += [filled(f"{name}[{a}, {b}] = {write(y)}", width, "  ") for a, b, y in each]
            else:
                worth = f" = {value}" if value and x.free_symbols else ""
                block.append(filled(f"{name} = {write(x)}{worth}", width, "  "))
        blocks.append("\n".join(block))
    holds = " and ".join(f"{write(x)} > 0" for x in formulas.positive)
    if holds:
        blocks.append(filled(f"These hold where {holds}.", width))
    return "\n\n".join([*blocks, textwrap.fill(_checked(formulas), width)])


def _checked(formulas: Formulas) -> str:
    at = "" if formulas.r0 is None else " Values are at the baseline."
    return f"Each formula shown agrees with the numerical result.{at}"


def as_latex(formulas: Formulas, symbols: Symbols, matrices: bool = False) -> str:
    """For a document that uses amsmath. A star marks a value at the disease-free state."""

    def symbol(name: str) -> str:
        if index := re.fullmatch(r"index\((.*?), (.*)\)", name):
            return rf"{{\Upsilon^{symbol(index[1])}_{symbol(index[2])}}}"
        plain = f"{{{symbols.math(name)}}}"
        return f"{{{plain}^*}}" if Symbol(name) in formulas.resting else plain

    def write(x: Expr | sympy.Matrix) -> str:
        return in_latex(x, symbol)

    blocks = list(map(tex_text, _remarks(formulas)))
    for heading, lines in _parts(formulas, matrices):
        rows = [f"{write(name)} &= {write(x)}" for name, x, _ in lines]
        blocks.append(
            f"{tex_text(heading)}:\n\\begin{{align*}}\n" + " \\\\\n".join(rows) + "\n\\end{align*}"
        )
    if formulas.positive:
        blocks.append(
            f"These hold where {' and '.join(f'${write(x)} > 0$' for x in formulas.positive)}."
        )
    return "\n\n".join(blocks)

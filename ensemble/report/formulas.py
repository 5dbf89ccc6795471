"""A model's formulas written out, as text that a model file would take or as LaTeX."""

import re
import textwrap
from collections.abc import Iterator
from typing import NamedTuple

import sympy
from sympy import Expr, Symbol
from sympy.printing.latex import LatexPrinter
from sympy.printing.printer import Printer
from sympy.printing.str import StrPrinter

from ensemble.display.symbols import Symbols
from ensemble.display.tables import number
from ensemble.display.tex import tex_text
from ensemble.queries.formula import Formulas
from ensemble.symbolic.abbreviations import needed
from ensemble.symbolic.indices import index_of


class _Part(NamedTuple):
    heading: str
    lines: list[tuple[Symbol, Expr | sympy.Matrix, str]]  # a name, its formula, and its value


class _PlusFirst(Printer):
    """b - a, where SymPy would print -a + b."""

    def _as_ordered_terms(self, x: Expr, order: str | None = None) -> list[Expr]:
        return sorted(
            super()._as_ordered_terms(x, order), key=lambda t: bool(t.as_coeff_Mul()[0] < 0)
        )


class _Latex(_PlusFirst, LatexPrinter): ...


class _AsInModelFiles(_PlusFirst, StrPrinter):
    def _print_Pow(self, x: Expr, rational: bool = False) -> str:
        return str(super()._print_Pow(x, rational)).replace("**", "^")

    def _print_Max(self, x: Expr) -> str:
        return f"{type(x).__name__.lower()}({self.stringify(x.args, ', ')})"

    _print_Min = _print_Abs = _print_LatticeOp = _print_Max

    def _print_Piecewise(self, x: Expr) -> str:
        (value, test), *others = x.args
        rest = sympy.Piecewise(*others) if others else sympy.S.Zero
        return f"if({self.stringify([test, value, rest], ', ')})"

    def _print_And(self, x: Expr) -> str:
        return f"({self.stringify(x.args, f' {type(x).__name__.lower()} ')})"

    _print_Or = _print_And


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
    write = _AsInModelFiles().doprint

    def filled(text: str, indent: str = "") -> str:
        # Lines break after any operator, and never within a name.
        spaced = text.replace("*", "*\0 ").replace("/", "/\0 ").split(" ")
        lines = [indent]
        for word in spaced:
            piece = word.removesuffix("\0") if word.endswith("\0") else f"{word} "
            if len(lines[-1] + piece) > width and lines[-1].strip():
                lines.append(indent + "    ")
            lines[-1] += piece
        return "\n".join(line.rstrip() for line in lines)

    blocks = [textwrap.fill(text, width) for text in _remarks(formulas)]
    for heading, lines in _parts(formulas, matrices):
        block = [textwrap.fill(heading, width)]
        for name, x, value in lines:
            if isinstance(x, sympy.Matrix):
                each = (
                    (formulas.infected[i], formulas.infected[j], y)
                    for (i, j), y in sorted(x.todok().items())
                )
                block += [filled(f"{name}[{a}, {b}] = {write(y)}", "  ") for a, b, y in each]
            else:
                worth = f" = {value}" if value and x.free_symbols else ""
                block.append(filled(f"{name} = {write(x)}{worth}", "  "))
        blocks.append("\n".join(block))
    holds = " and ".join(f"{write(x)} > 0" for x in formulas.positive)
    if holds:
        blocks.append(filled(f"These hold where {holds}."))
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
        names = {s: symbol(s.name) for s in x.free_symbols}
        return str(_Latex({"symbol_names": names, "ln_notation": True}).doprint(x))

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

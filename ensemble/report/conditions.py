"""Pontryagin's conditions written out, as text or as LaTeX."""

import re
import textwrap
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol

from ensemble.display.symbols import Symbols
from ensemble.display.tables import number
from ensemble.display.tex import tex_text
from ensemble.queries.planning.conditions import Principle
from ensemble.report.sympy_printing import as_in_model_files, filled, in_latex
from ensemble.symbolic.pontryagin import adjoint

_LINE = 16  # symbols, beyond which a sum in LaTeX goes on in a new line


class _Section(NamedTuple):
    heading: str
    lines: list[tuple[Symbol, Expr]]
    ending: str = ""  # of each left side


def _parts(principle: Principle) -> Iterator[_Section]:
    conditions = principle.conditions
    verb = "minimises" if principle.minimises else "maximises"
    heading = f"The Hamiltonian, which the best plan {verb} at each time"
    yield _Section(heading, [(Symbol("H"), conditions.hamiltonian)])
    if conditions.where:
        yield _Section("where", list(conditions.where.items()))
    rates = [(adjoint(state), x) for state, x in conditions.adjoints.items()]
    yield _Section("The adjoint equations", rates, ending="'")
    last = [(adjoint(state), x) for state, x in conditions.at_the_end.items() if x != 0]
    if last:
        others = ", where the others are 0" if len(last) < len(rates) else ""
        yield _Section(f"The adjoints at time {principle.end:g}{others}", last)
    else:
        yield _Section(f"Every adjoint is 0 at time {principle.end:g}.", [])

    controls = conditions.controls
    if best := [(name, x.best) for name, x in controls.items() if x.best is not None]:
        yield _Section("The best controls", best)
    for name, control in controls.items():
        low, high = (f"{float(x):g}" for x in (control.low, control.high))
        above, below = (low, high) if principle.minimises else (high, low)
        if control.kind == "switch":
            heading = (
                f"{name} is {above} while its switching function is above 0, and {below} while it "
                "is below. It can lie between them only while that stays at 0"
            )
            yield _Section(heading, [(Symbol(f"slope({name})"), control.slope)])
        elif control.kind == "root":
            heading = f"{name} is where this slope of H is 0, or else at {low} or {high}"
            yield _Section(heading, [(Symbol(f"slope({name})"), control.slope)])
    for nu, (constraint, value) in principle.multipliers.items():
        heading = f"The multiplier of {constraint} is, at the baseline"
        yield _Section(heading, [(nu, sympy.Float(f"{value + 0:.5g}"))])


def _checked(principle: Principle) -> str:
    text = "Solved along the best plan, these adjoints give the slopes that the numbers give."
    if np.isnan(principle.apart):
        return f"{text} The plan meets the conditions on its controls."
    share = number(100 * principle.apart, 2)
    return f"{text} On average, the plan is within {share} % of a range of the best controls."


def as_text(principle: Principle, width: int) -> str:
    """For a terminal of this width."""
    blocks = []
    for heading, lines, ending in _parts(principle):
        each = (filled(f"{x}{ending} = {as_in_model_files(y)}", width, "  ") for x, y in lines)
        blocks.append("\n".join([textwrap.fill(heading, width), *each]))
    remarks = (textwrap.fill(text, width) for text in [*principle.caveats, _checked(principle)])
    return "\n\n".join([*blocks, *remarks])


def as_latex(principle: Principle, symbols: Symbols) -> str:
    """For a document that uses amsmath."""

    def symbol(name: str) -> str:
        match = re.fullmatch(r"(lambda|nu|total|slope)\((.*)\)", name)
        if not match:
            return f"{{{symbols.math(name)}}}"
        kind, of = match.groups()
        if kind == "slope":
            return rf"\frac{{\partial H}}{{\partial {symbol(of)}}}"
        letter = {"lambda": r"\lambda", "nu": r"\nu", "total": "Z"}[kind]
        return f"{{{letter}_{{{of if of.isdigit() else symbol(of)}}}}}"

    def in_lines(x: Expr) -> str:
        lines, length = [""], 0
        terms = sorted(x.as_ordered_terms(), key=lambda term: bool(term.as_coeff_Mul()[0] < 0))
        for term in terms:
            if length and length + len(term.free_symbols) > _LINE:
                lines.append("")
                length = 0
            written = in_latex(term, symbol)
            lines[-1] += written if term is terms[0] or written.startswith("-") else f" + {written}"
            length += len(term.free_symbols)
        return " \\\\\n&\\quad {}".join(lines)

    blocks = [r"\allowdisplaybreaks"]
    for heading, lines, ending in _parts(principle):
        rows = " \\\\\n".join(f"{symbol(x.name)}{ending} &= {in_lines(y)}" for x, y in lines)
        formulas = f":\n\\begin{{align*}}\n{rows}\n\\end{{align*}}" if lines else ""
        blocks.append(tex_text(heading) + formulas)
    return "\n\n".join([*blocks, *map(tex_text, principle.caveats)])

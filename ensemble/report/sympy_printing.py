"""SymPy's expressions as text that a model file would take, or as LaTeX."""

from collections.abc import Callable

import sympy
from sympy import Expr
from sympy.printing.latex import LatexPrinter
from sympy.printing.printer import Printer
from sympy.printing.str import StrPrinter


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


def as_in_model_files(x: Expr) -> str:
    """The expression on one line."""
    return str(_AsInModelFiles({"full_prec": False}).doprint(x))


def in_latex(x: Expr | sympy.Matrix, symbol: Callable[[str], str]) -> str:
    """The expression as mathematics, in which `symbol` writes each name."""
    names = {s: symbol(s.name) for s in x.free_symbols}
    return str(_Latex({"symbol_names": names, "ln_notation": True}).doprint(x))


def filled(text: str, width: int, indent: str = "") -> str:
    """A formula in lines, which break after any operator and never within a name."""
    spaced = text.replace("*", "*\0 ").replace("/", "/\0 ").split(" ")
    lines = [indent]
    for word in spaced:
        piece = word.removesuffix("\0") if word.endswith("\0") else f"{word} "
        if len(lines[-1] + piece) > width and lines[-1].strip():
            lines.append(indent + "    ")
        lines[-1] += piece
    return "\n".join(line.rstrip() for line in lines)

"""Names and text for LaTeX and for figures. Only a known shape becomes mathematics."""

import unicodedata

from ensemble.model.notation.names import GREEK, NAMED, Names, Symbol

_TEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}", "*": "{*}", "−": "$-$", "–": "--",
    "—": "---", "≤": r"$\leq$", "≥": r"$\geq$", "±": r"$\pm$", "×": r"$\times$", "·": r"$\cdot$",
    "’": "'", "‘": "`", "“": "``", "”": "''", "µ": r"$\mu$", '"': "''", "`": r"\`{}",
}  # fmt: skip


def _math(symbol: Symbol) -> str:
    text = "\\" * (symbol.base in GREEK) + symbol.base
    text = f"\\{symbol.accent}{{{text}}}" if symbol.accent else text
    sub = f"\\mathrm{{{symbol.sub}}}" if len(symbol.sub) > 3 else symbol.sub
    return f"${text}" + f"_{{{sub}}}" * bool(sub) + f"^{{{symbol.sup}}}" * bool(symbol.sup) + "$"


def tex_text(text: str) -> str:
    """The text, safe for pdflatex, which knows few characters beyond Latin."""

    def one(c: str) -> str:
        if c in _TEX or c in NAMED:
            return _TEX.get(c) or f"$\\{NAMED[c]}$"
        if " " <= c <= "~" or ("À" <= c <= "ÿ" and c not in "ÐðÞþ÷"):
            return c
        simple = unicodedata.normalize("NFKD", c)
        if simple != c:
            return "".join(one(x) for x in simple if not unicodedata.combining(x))
        return " " if c.isspace() else f"(U+{ord(c):04X})"

    return "".join(map(one, text))


def figure_text(text: str) -> str:
    """The text, safe from matplotlib's mathematics."""
    return text.replace("$", r"\$")


class Symbols(Names):
    """How to show the names of one model, in figures and LaTeX too."""

    def figure(self, name: str) -> str:
        """The name for a figure."""
        return "".join(figure_text(p) if isinstance(p, str) else _math(p) for p in self.parts(name))

    def tex(self, name: str) -> str:
        """The name in LaTeX."""
        return "".join(tex_text(p) if isinstance(p, str) else _math(p) for p in self.parts(name))

    def math(self, name: str) -> str:
        """The name within a LaTeX formula."""
        each = self.parts(name)
        return "".join(
            rf"\text{{{tex_text(p)}}}" if isinstance(p, str) else _math(p)[1:-1] for p in each
        )

"""Names and text for LaTeX and for figures. Only a known shape becomes mathematics."""

from ensemble.display.tex import tex_text
from ensemble.model.notation.names import GREEK, Names, Symbol

_LONGEST_ITALIC = 3  # letters of a subscript; a longer one is set upright, as a word


def _math(symbol: Symbol) -> str:
    text = f"\\{symbol.base}" if symbol.base in GREEK else symbol.base
    if symbol.accent:
        text = f"\\{symbol.accent}{{{text}}}"
    if len(symbol.sub) > _LONGEST_ITALIC:
        text += f"_{{\\mathrm{{{symbol.sub}}}}}"
    elif symbol.sub:
        text += f"_{{{symbol.sub}}}"
    if symbol.sup:
        text += f"^{{{symbol.sup}}}"
    return f"${text}$"


def _without_maths(symbol: Symbol) -> str:
    lowered = f"_{symbol.sub}" if symbol.sub else ""
    raised = f"^{symbol.sup}" if symbol.sup else ""
    return symbol.letter + lowered + raised


def figure_text(text: str) -> str:
    """The text, safe from matplotlib's mathematics. A letter in no font is given by number."""
    from ensemble.display.figures import fonts  # which imports matplotlib

    drawable = "".join(c if fonts.can_draw(c) else f"(U+{ord(c):04X})" for c in text)
    return drawable.replace("$", r"\$")


class Symbols(Names):
    """How to show the names of one model, in figures and LaTeX too."""

    def figure(self, name: str, description: str = "") -> str:
        """The name for a figure, after any description that can be drawn."""
        from ensemble.display.figures import fonts

        parts = self.parts(name)
        if description and fonts.can_draw(description):
            parts = [f"{description} (", *parts, ")"]
        text = figure_text("".join(part for part in parts if isinstance(part, str)))
        symbol = _without_maths if fonts.needs_others(text) else _math
        return "".join(figure_text(p) if isinstance(p, str) else symbol(p) for p in parts)

    def tex(self, name: str) -> str:
        """The name in LaTeX."""
        return "".join(tex_text(p) if isinstance(p, str) else _math(p) for p in self.parts(name))

    def math(self, name: str) -> str:
        """The name within a LaTeX formula."""
        each = self.parts(name)
        return "".join(
            rf"\text{{{tex_text(p)}}}" if isinstance(p, str) else _math(p)[1:-1] for p in each
        )

"""Names as mathematical symbols. Only a known shape becomes markup; all else stays text."""

import re
from collections.abc import Mapping
from typing import NamedTuple, Self

from markupsafe import Markup, escape

from ensemble.model.equations.strata import split
from ensemble.model.layout.document import Sections
from ensemble.model.outputs import by_suffix

_LOWER = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu "
    "nu xi pi rho sigma tau upsilon phi chi psi omega"
)
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
GREEK = dict(zip(_LOWER.split(), "αβγδεζηθικλμνξπρστυφχψω", strict=True))
GREEK |= dict(zip(_UPPER.split(), "ΓΔΘΛΞΠΣΥΦΨΩ", strict=True))
GREEK |= {"vartheta": "ϑ", "varphi": "ϕ", "varepsilon": "ϵ"}
NAMED = {letter: name for name, letter in GREEK.items()}
_ACCENTS = {"tilde": "\u0303", "hat": "\u0302", "bar": "\u0304"}
_BASE = rf"\\?(?P<base>{'|'.join(GREEK)}|[A-Za-z{''.join(NAMED)}])"
_SHAPES = (
    rf"(?:\\(?P<accent>tilde|hat|bar)\{{)?{_BASE}(?(accent)\}})"
    r"(?:_?(?P<digits>[0-9]+)|_\{?(?P<sub>[A-Za-z0-9,]{1,12})\}?)?"
    r"(?:\^\{?(?P<sup>[A-Za-z0-9*]{1,6})\}?)?(?:_(?P<suffix>tilde|hat|bar))?"
)


class Symbol(NamedTuple):
    """A letter with an accent, a subscript and a superscript."""

    base: str
    accent: str
    sub: str
    sup: str

    @property
    def letter(self) -> str:
        """The letter itself, with its accent."""
        return GREEK.get(self.base, self.base) + _ACCENTS.get(self.accent, "")


def _read(text: str) -> Symbol | None:
    match = re.fullmatch(_SHAPES, text.strip("$"))
    if not match:
        return None
    return Symbol(
        base=NAMED.get(match["base"], match["base"]),
        accent=match["accent"] or match["suffix"] or "",
        sub=match["digits"] or match["sub"] or "",
        sup=match["sup"] or "",
    )


def labels(model: Sections, key: str) -> dict[str, str]:
    """The symbol or the description of each quantity in a model's sections that has one."""
    sections = (model.get(name, {}) for name in ("states", "parameters", "joint"))
    entries = (item for section in sections for item in section.items())
    return {split(k)[0]: x[key] for k, x in entries if isinstance(x, Mapping) and x.get(key)}


class Names:
    """How to show the states, parameters and outputs of one model."""

    def __init__(self, given: dict[str, str] | None = None) -> None:
        self.given = given or {}

    @classmethod
    def of(cls, model: Sections) -> Self:
        """With the symbols that a model's sections give."""
        return cls(labels(model, "symbol"))

    def parts(self, name: str) -> list[Symbol | str]:
        """An output or a group is shown piece by piece, as in i_h at equilibrium."""
        if name in self.given and (self.given[name] or "[" not in name):
            pieces = [name]
        else:
            pieces = re.split(r"(\[[^][]*\]|@.*?(?=\)|\s*[<>]|$)|[+()]|\s*[<>].*)", name)
        parts: list[Symbol | str] = []
        for piece in filter(None, pieces):
            when = piece[1:]
            if piece.startswith("@"):
                kind = by_suffix().get(when)
                parts.append(kind.words if kind else f" at time {when}")
            else:
                parts.append(_read(self.given.get(piece, "")) or _read(piece) or piece)
        return parts

    def html(self, name: str) -> Markup:
        """The name in HTML."""

        def one(part: Symbol | str) -> Markup:
            if isinstance(part, str):
                return escape(part)
            marks = "<i>{0}</i>"
            if part.sub:
                marks += "<sub>{1}</sub>"
            if part.sup:
                marks += "<sup>{2}</sup>"
            return Markup(marks).format(part.letter, part.sub, part.sup)

        return Markup("").join(map(one, self.parts(name)))

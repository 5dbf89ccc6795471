"""Users' text for LaTeX. No letter becomes another: one that TeX lacks is given by its number."""

import itertools
import re
import unicodedata

from ensemble.model.notation.names import NAMED

UNKNOWN = re.compile(r"\(U\+([0-9A-F]{4,5})\)")
_TEXT = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "[": "{[}", "]": "{]}", "*": "{*}", "–": "--", "—": "---", "‐": "-", "‑": "-", "’": "'",
    "‘": "`", "“": "``", "”": "''", '"': "''", "`": r"\`{}", "…": r"\dots{}", "§": r"\S{}",
    "°": r"\textdegree{}", "‰": r"\textperthousand{}", "€": r"\texteuro{}", "£": r"\pounds{}",
    "¥": r"\textyen{}", "¢": r"\textcent{}", "₦": r"\textnaira{}", "†": r"\dag{}",
    "•": r"\textbullet{}", "©": r"\copyright{}", "¿": "?`", "¡": "!`", "⁄": "/", "ß": r"\ss{}",
    "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}", "ø": r"\o{}", "Ø": r"\O{}",
    "ł": r"\l{}", "Ł": r"\L{}", "ı": r"\i{}", "«": "``", "»": "''",
}  # fmt: skip
_MATHS = {letter: f"\\{name}" for letter, name in NAMED.items()} | {
    "<": "<", ">": ">", "|": "|", "−": "-", "≤": r"\leq", "≥": r"\geq", "≠": r"\neq",
    "≈": r"\approx", "≡": r"\equiv", "∼": r"\sim", "≃": r"\simeq", "∝": r"\propto", "≪": r"\ll",
    "≫": r"\gg", "±": r"\pm", "∓": r"\mp", "×": r"\times", "÷": r"\div", "·": r"\cdot",
    "⋅": r"\cdot", "∞": r"\infty", "∂": r"\partial", "∇": r"\nabla", "∑": r"\sum", "∏": r"\prod",
    "∫": r"\int", "√": r"\surd", "∈": r"\in", "∉": r"\notin", "→": r"\rightarrow",
    "←": r"\leftarrow", "↔": r"\leftrightarrow", "⇒": r"\Rightarrow", "↑": r"\uparrow",
    "↓": r"\downarrow", "′": "'", "µ": r"\mu", "∆": r"\Delta", "ς": r"\varsigma", "ℓ": r"\ell",
}  # fmt: skip
# Each combining accent, with its command in text and in mathematics.
_ACCENTS = {
    "\u0300": ("`", "grave"), "\u0301": ("'", "acute"), "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"), "\u0304": ("=", "bar"), "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"), "\u0308": ('"', "ddot"), "\u030c": ("v", "check"),
    "\u030a": ("r", ""), "\u030b": ("H", ""), "\u0323": ("d", ""), "\u0327": ("c", ""),
    "\u0331": ("b", ""), "\u0338": ("", "not"),
}  # fmt: skip
_RAISED = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}


def tex_text(text: str) -> str:
    """The text, safe for pdflatex, which knows few characters beyond Latin."""
    letters: list[str] = []
    for c in unicodedata.normalize("NFC", text):
        if letters and unicodedata.combining(c):
            letters[-1] += c
        else:
            letters.append(c)
    parts = []
    for command, run in itertools.groupby(letters, lambda x: _RAISED.get(_kind(x[0]))):
        if command:
            parts.append(f"{command}{{{tex_text(unicodedata.normalize('NFKC', ''.join(run)))}}}")
        else:
            parts += map(_letter, run)
    return "".join(parts)


def _kind(c: str) -> str:
    """How Unicode derives the character from plainer ones, as <super> or <fraction>."""
    return unicodedata.decomposition(c).partition(" ")[0]


def _letter(letter: str) -> str:
    """One character with any accents on it."""
    if letter in _TEXT:
        return _TEXT[letter]
    if letter in _MATHS:
        return f"${_MATHS[letter]}$"
    if letter.isspace():
        return " "
    if len(letter) == 1 and (
        " " <= letter <= "~" or ("À" <= letter <= "ÿ" and letter not in "ÐðÞþ")
    ):
        return letter
    if _kind(letter[0]) == "<fraction>":  # set apart, so that 1½ does not become 11/2
        above, _, below = unicodedata.normalize("NFKC", letter[0]).partition("⁄")
        return rf"$\frac{{{above}}}{{{below}}}$"
    if _kind(letter[0]) in ("<compat>", "<font>", "<wide>"):
        return tex_text(unicodedata.normalize("NFKC", letter))
    return _accented(letter) or "".join(f"(U+{ord(c):04X})" for c in letter)


def _accented(letter: str) -> str:
    """The letter by TeX's accents, or "" if TeX lacks it or one of those."""
    base, *marks = list(unicodedata.normalize("NFD", letter))
    is_maths = base in _MATHS or base == "="
    commands = []
    for mark in marks:
        in_text, in_maths = _ACCENTS.get(mark, ("", ""))
        commands.append(in_maths if is_maths else in_text)
    if not (marks and all(commands) and (is_maths or (base.isascii() and base.isalpha()))):
        return ""
    text = _MATHS.get(base, base)
    for command in commands:
        text = f"\\{command}{{{text}}}"
    return f"${text}$" if is_maths else text

"""Letters that matplotlib's own font lacks, such as Chinese or Amharic, from installed fonts."""

import functools
from contextlib import suppress

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

OWN = "DejaVu Sans"


def _has(path: str, letter: str) -> bool:
    with suppress(OSError, RuntimeError):  # a font that is damaged, or has been removed
        font = font_manager.get_font(path)
        return font.scalable and bool(font.get_char_index(ord(letter)))
    return False


@functools.cache
def _installed() -> list[font_manager.FontEntry]:
    """Upright fonts, the plainest first. matplotlib's own list lacks any that are new."""
    manager = font_manager.fontManager
    for path in sorted(set(font_manager.findSystemFonts()) - {x.fname for x in manager.ttflist}):
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    # "Last Resort" has a box for every letter.
    fonts = [x for x in manager.ttflist if x.style == "normal" and "Last Resort" not in x.name]
    return sorted(fonts, key=lambda x: (x.weight != 400, "Mono" in x.name, x.name))


@functools.cache
def family_of(letter: str) -> str | None:
    """The font that draws this letter, if any does."""
    if letter.isascii() or _has(font_manager.findfont(OWN), letter):
        return OWN
    return next((font.name for font in _installed() if _has(font.fname, letter)), None)


def can_draw(text: str) -> bool:
    """Whether some font has each letter."""
    return all(map(family_of, text))


def needs_others(text: str) -> bool:
    """Whether our own font lacks a letter. Mathematics can be mixed only with that font."""
    return any(family_of(letter) != OWN for letter in text)


def apply(figure: Figure) -> None:
    """Give each text the further fonts that its letters need."""
    for text in figure.findobj(Text):
        needed = {family for family in map(family_of, text.get_text()) if family} - {OWN}
        if needed:
            text.set_fontfamily([OWN, *sorted(needed)])

"""What all figures share: colours, size and file formats."""

import io
import logging
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ensemble.display.figures import fonts
from ensemble.display.symbols import figure_text
from ensemble.errors import InputError
from ensemble.storage import atomic_write

# Okabe and Ito's palette, which survives the common kinds of colour blindness.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#999999"
LINES = [
    (colour, dash) for dash in ("-", "--") for colour in (BLUE, ORANGE, GREEN, RED, PURPLE, SKY)
]
_STYLE: Any = {
    "font.size": 9,
    "font.family": fonts.OWN,
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
}


_given: ContextVar[Axes | None] = ContextVar("axes", default=None)


class Sheet(Figure):
    """A figure that a notebook shows, though pyplot does not know of it."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        content = io.BytesIO()
        with styled():
            self.savefig(content, format="png", dpi=200)
        return content.getvalue(), {"width": round(100 * self.get_figwidth())}


@contextmanager
def styled(axes: Axes | None = None) -> Iterator[None]:
    """Our style, for the figures that are drawn within; with `axes`, they are drawn there."""
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)
    if axes is not None and not isinstance(axes, Axes):
        raise InputError("`ax` is one matplotlib Axes, as from `figure, ax = plt.subplots()`.")
    with matplotlib.rc_context(_STYLE):
        token = _given.set(axes)
        try:
            yield
        finally:
            _given.reset(token)


def sheet(title: str, width: float, height: float) -> Figure:
    """A titled figure with no axes yet."""
    if _given.get():
        raise InputError("This figure has several panels, and cannot go in one `ax`.")
    figure = Sheet((width, height))
    figure.text(0.12 / width, 1 - 0.1 / height, title, va="top", size=10)
    return figure


def figure_of(axes: Axes) -> Figure:
    """The whole figure that holds these axes."""
    figure = axes.figure.figure
    assert isinstance(figure, Figure)
    return figure


def figure_and_axes(
    title: str, height: float = 3.4, left: float = 0.9, right: float = 0.25, width: float = 6.4
) -> tuple[Figure, Axes]:
    """A titled figure. Margins are in inches, and fixed: fitting them would draw it twice."""
    if axes := _given.get():
        axes.set_title(title, loc="left")
        return figure_of(axes), axes
    figure = sheet(title, width, height)
    axes = figure.add_axes(
        (left / width, 0.5 / height, 1 - (left + right) / width, 1 - 0.9 / height)
    )
    return figure, axes


def label_width(labels: Sequence[str]) -> float:
    """Inches for the longest of these labels."""
    lengths = (len(text) if "$" not in text else 5 * text.count("$") // 2 for text in labels)
    return min(0.25 + 0.075 * max(lengths, default=0), 2.8)


def save(figure: Figure, stem: Path, notes: Sequence[str] = ()) -> bytes:
    """Write PNG and PDF, with any caveats underneath, and return the PNG."""
    options: dict[str, Any] = {}
    lines = textwrap.wrap(" ".join(notes), int(figure.get_figwidth() * 18))[:4]
    if lines:
        width, height = figure.get_size_inches()
        figure.text(
            0.12 / width, 0, figure_text("\n".join(lines)), va="top", size=7, color="#555555"
        )
        bottom = -0.06 - 0.12 * len(lines)
        options["bbox_inches"] = matplotlib.transforms.Bbox([[0, bottom], [width, height]])
    fonts.apply(figure)
    for kind, of_kind in (("pdf", {"metadata": {"CreationDate": None}}), ("png", {"dpi": 150})):
        content = io.BytesIO()
        figure.savefig(content, format=kind, **options, **of_kind)
        atomic_write.write(stem.with_name(f"{stem.name}.{kind}"), content.getvalue())
    return content.getvalue()

"""Drawing the figures that a result's analyses give it."""

import re
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ensemble.display import saved_rows
from ensemble.display.figures import canvas, fonts, timeline
from ensemble.errors import InputError, require
from ensemble.report.answer import answer
from ensemble.report.findings import outputs_of
from ensemble.storage import figure_files
from ensemble.storage.saved_result import Saved
from ensemble.study.analyses import ANALYSES, showing
from ensemble.study.analyses.analysis import Drawing

_LONGEST_STEM = 80  # characters of an output's name, in that of a file


class Picture(NamedTuple):
    """A figure that has been drawn."""

    output: str  # or "" for the whole study
    kind: str
    png: bytes


def write(result: Saved) -> list[Picture]:
    """Write every figure of the result, and return them."""
    pictures, places = [], []
    stems: set[str] = set()
    with canvas.styled():
        for output in ["", *outputs_of(result, every=True)]:
            stem = _stem(output, taken=stems)
            stems.add(stem.lower())
            for drawing in _drawings(result, output):
                figure = drawing.draw()
                _mark(figure.axes, result, output)
                name = f"{drawing.kind}_{stem}" if output else drawing.kind
                places.append(figure_files.place(result.path, name))
                png = canvas.save(figure, places[-1], _notes(result))
                pictures.append(Picture(output, drawing.kind, png))
    figure_files.keep_only(result.path, places)
    return pictures


def plot(result: Saved, kind: str | None, output: str | None, axes: Axes | None) -> Figure:
    """One figure. By default it is the report's first, and of the first output that has it."""
    shown = outputs_of(result, every=True)
    if output is None:
        outputs = ["", *shown]
    else:
        folded = [member for members in saved_rows.folded(result).values() for member in members]
        outputs = [require("output", output, [*shown, *folded])]
    drawings = {(name, x.kind): x for name in outputs for x in _drawings(result, name)}
    if kind is None:
        keys = [key for key in (*answer(result).figures, *drawings) if key in drawings]
    else:
        require("figure", kind, list(dict.fromkeys(x.kind for x in drawings.values())))
        keys = [key for key, drawing in drawings.items() if drawing.kind == kind]
    if not keys:
        raise InputError("There is nothing to draw: no draw gives this output a value.")
    chosen_output, _ = keys[0]
    with canvas.styled(axes):
        figure = drawings[keys[0]].draw()
        _mark([axes] if axes else figure.axes, result, chosen_output)
        fonts.apply(figure)
    return figure


def _drawings(result: Saved, output: str) -> list[Drawing]:
    drawings = (
        drawing
        for analysis in showing(result, ANALYSES)
        for drawing in analysis.figures(result, output)
    )
    return sorted(drawings, key=lambda drawing: drawing.rank)


def _stem(output: str, taken: set[str]) -> str:
    """The output's name as part of a file's."""
    stem = re.sub(r"[^\w.]+", "_", output.replace(">", "above").replace("<", "below"))
    stem = stem.strip("_")[:_LONGEST_STEM]
    while output and stem.lower() in taken:  # I@max and i@max, where files ignore case
        stem += "_"
    return stem


def _notes(result: Saved) -> list[str]:
    """The caveats that go under every figure."""
    parameters, note = result.tables["parameters"], result.manifest["model"].get("note", "")
    notes = [note] if note else []
    if len(parameters) and parameters["range"].eq("assumed").any() and "assumed" not in note:
        notes.append("Ranges are assumed.")
    return notes


def _mark(panels: list[Axes], result: Saved, output: str) -> None:
    """Put dates, and the baseline's events, on any axis of time."""
    # A compared scenario has events of its own.
    is_the_models = output and not output.startswith(("averted[", "averted("))
    firings = result.manifest.get("events", {}) if is_the_models else {}
    timeline.mark(panels, result.manifest["model"].get("start_date"), firings)

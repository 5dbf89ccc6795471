"""The flow diagram, as SVG. Each population is a row; arrows that skip a box pass above it."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from markupsafe import Markup, escape

from ensemble.errors import shorten
from ensemble.model.equations.system import System
from ensemble.model.notation.arrows import Arrow, arrows
from ensemble.model.notation.names import Names

MOST = 30  # compartments
_LETTER, _HEIGHT, _LEVEL, _DROP, _LINE = 8.2, 36, 30, 34, 20  # pixels
_LONGEST = 170  # a longer rate is written underneath, and its arrow gets a number
_EVENTS = 8  # that are told of underneath
_TOKEN = re.compile(r"(\[[^][]*\]|\b\d[\d.]*(?:e[-+]?\d+)?|\w+)")
_INK = "#1a1a1a"


class Label(NamedTuple):
    """Text for an SVG, with a generous guess at its width."""

    svg: Markup = Markup("")
    width: float = 0


def _plain(text: str) -> Label:
    return Label(escape(text), _LETTER * len(text))


def _formula(text: str, names: Names) -> Label:
    """An expression, with its names as symbols and plain products without a sign."""
    svg, width = Markup(""), 0.0
    # A bare space would make a / b c ambiguous, and run two words together.
    words = (x for x in _TOKEN.findall(text) if x[0].isalpha() and names.parts(x) == [x])
    times = "·" if re.search(r"/.*\*", text) or any(words) else "\u2009"
    for k, token in enumerate(_TOKEN.split(text)):
        for part in names.parts(token) if k % 2 and token[0] != "[" else [token]:
            if isinstance(part, str):
                if not k % 2:
                    part = part.replace(" * ", times).replace(" / ", "/").replace("-", "−")
                svg, width = (
                    svg + part,
                    width
                    + _LETTER * (len(part) - 0.55 * part.count(" ") - 0.6 * part.count("\u2009")),
                )
                continue
            svg += Markup('<tspan font-style="italic">{}</tspan>').format(part.letter)
            for small, shift in ((part.sub, 4), (part.sup, -6)):
                marks = '<tspan dy="{0}" font-size="10">{1}</tspan><tspan dy="{2}">\u200b</tspan>'
                svg += Markup(marks).format(shift, small, -shift) if small else ""
            width += _LETTER * (1.1 + 0.75 * len(part.sub + part.sup))
    return Label(svg, width)


def _text(label: Label, x: float, y: float, anchor: str = "middle") -> Markup:
    halo = 'stroke="white" stroke-width="3" paint-order="stroke"'
    return Markup(
        f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" {halo}>{{}}</text>'
    ).format(label.svg)


def _arrow(points: Sequence[tuple[float, float]], dashed: bool) -> Markup:
    """A line along the axes. Its head is drawn, since the id of a marker could clash in a page."""
    (u, v), (x, y) = points[-2:]
    dx, dy = (x > u) - (x < u), (y > v) - (y < v)
    head = [(x, y), *((x - 8 * dx + s * dy, y - 8 * dy + s * dx) for s in (-3.5, 3.5))]
    line, tip = (" ".join(f"{a:.1f},{b:.1f}" for a, b in path) for path in (points, head))
    dash = ' stroke-dasharray="4 3"' if dashed else ""
    return Markup(
        f'<polyline points="{line}" fill="none" stroke="#444"{dash}/>'
        f'<polygon points="{tip}" fill="#444"/>'
    )


def _rows(states: Sequence[str], every_arrow: Sequence[Arrow]) -> list[list[str]]:
    """The states that arrows connect, each in the order in which people pass through them."""
    links = [
        (x.source, x.target)
        for x in sorted(every_arrow, key=lambda x: x.event)
        if x.source and x.target
    ]
    order: list[str] = []

    def follow(state: str) -> None:
        if state not in order:
            order.append(state)
            for target in (b for a, b in links if a == state):
                follow(target)

    for state in states:
        follow(state)
    rows = [[state] for state in order]
    for pair in links:
        first, *others = (row for row in rows if set(row) & set(pair))
        for other in others:
            first += other
            rows.remove(other)
    return [sorted(row, key=order.index) for row in rows]


class _Row:
    """One population. Boxes are centred on y = 0, and spaced so that no two rates overlap."""

    def __init__(self, boxes: dict[str, Label], labelled: Sequence[tuple[Arrow, Label]]) -> None:
        self.boxes, place = boxes, {state: k for k, state in enumerate(boxes)}
        self.beside: dict[tuple[str, str], tuple[Arrow, Label]] = {}  # straight on, in or out
        self.over: list[tuple[Arrow, Label]] = []
        for arrow, label in (x for x in labelled if x[0].source in boxes or x[0].target in boxes):
            ends = arrow.source, arrow.target
            plain = "" in ends or place[arrow.target] == place[arrow.source] + 1
            if plain and ends not in self.beside:
                self.beside[ends] = arrow, label
            elif "" in ends:  # an event, beside a flow with the same ends
                first, before = self.beside[ends]
                self.beside[ends] = (
                    first,
                    Label(before.svg + "; " + label.svg, before.width + label.width + 10),
                )
            else:
                self.over.append((arrow, label))
        self.half = {state: max(26, box.width / 2 + 10) for state, box in boxes.items()}
        self.x: dict[str, float] = {}
        edge, below, last = 0.0, 0.0, ""
        for state, half in self.half.items():
            gap = max(36, self._width(last, state) + 22) if last else 0
            self.x[state] = max(edge + gap + half, below + self._width("", state) + 24)
            edge, below, last = (
                self.x[state] + half,
                self.x[state] + self._width(state, "") + 20,
                state,
            )
        self.over.sort(key=lambda x: abs(self.x[x[0].source] - self.x[x[0].target]))
        self.arcs = list(self._arcs())
        self.above = _HEIGHT / 2 + 4 + max((_LEVEL * arc[-1] + 16 for arc in self.arcs), default=0)
        self.below = _HEIGHT / 2 + 18
        if any("" in ends for ends in self.beside):
            self.below += _DROP
        self.width = max(
            edge,
            below,
            *(arc[2] + x.width / 2 for arc, (_, x) in zip(self.arcs, self.over, strict=True)),
        )

    def _width(self, source: str, target: str) -> float:
        return self.beside[source, target][1].width if (source, target) in self.beside else 0

    def _arcs(self) -> Iterator[tuple[float, float, float, int]]:
        """Where each starts and ends, the middle of its rate, and its level above shorter ones."""
        taken: list[tuple[float, float, int]] = []
        used = {(state, side): 0 for state in self.x for side in (-1, 1)}

        def foot(state: str, side: int) -> float:
            used[state, side] += 1
            return self.x[state] + side * max(2, self.half[state] - 7 * used[state, side])

        for arrow, label in self.over:
            way = 1 if self.x[arrow.target] > self.x[arrow.source] else -1
            start, end = foot(arrow.source, way), foot(arrow.target, -way)
            middle = max((start + end) / 2, label.width / 2)
            low = min(start, end, middle - label.width / 2 - 4)
            high = max(start, end, middle + label.width / 2 + 4)
            level = 1 + max((k for a, b, k in taken if a < high and low < b), default=0)
            taken.append((low, high, level))
            yield start, end, middle, level

    def drawn(self, infected: Sequence[str]) -> Markup:
        """The lines, then the boxes, then the text, so that nothing crosses a rate."""
        lines, shapes, texts, top = [], [], [], _HEIGHT / 2
        for (arrow, label), (start, end, middle, level) in zip(self.over, self.arcs, strict=True):
            y = -top + 8 - _LEVEL * level
            lines.append(_arrow([(start, -top), (start, y), (end, y), (end, -top)], arrow.event))
            texts.append(_text(label, middle, y - 7))
        for (source, target), (arrow, label) in self.beside.items():
            if source and target:
                a, b = self.x[source] + self.half[source], self.x[target] - self.half[target]
                lines.append(_arrow([(a, 0), (b, 0)], arrow.event))
                texts.append(_text(label, (a + b) / 2 - 2, -9))
                continue
            side = 1 if source else -1
            x = self.x[source or target] + 9 * side
            lines.append(_arrow([(x, top), (x, top + _DROP)][::side], arrow.event))
            texts.append(_text(label, x + 7 * side, top + _DROP - 8, "start" if source else "end"))
        for state, label in self.boxes.items():
            fill, half = "#fbe3cf" if state in infected else "#e4f0f8", self.half[state]
            box = (
                f'x="{self.x[state] - half:.0f}" y="{-top}" width="{2 * half:.0f}" '
                f'height="{_HEIGHT}"'
            )
            shapes.append(Markup(f'<rect {box} rx="5" fill="{fill}" stroke="#444"/>'))
            shapes.append(
                Markup(
                    f'<text x="{self.x[state]:.0f}" y="5" text-anchor="middle">{{}}</text>'
                ).format(label.svg)
            )
        return Markup("").join([*lines, *shapes, *texts])


def diagram(system: System, names: Names) -> Markup | None:
    """The diagram of a system, or None if it has too many compartments to read."""
    if len(system.states) > MOST:
        return None
    every_arrow = arrows(system)
    notes: list[str] = []
    labelled = []
    for arrow in every_arrow:
        label = _plain(shorten(arrow.rate, 30)) if arrow.event else _formula(arrow.rate, names)
        if label.width > _LONGEST and not arrow.event:
            notes.append(f"({len(notes) + 1}) {shorten(arrow.rate, 400)}")
            label = _plain(f"({len(notes)})")
        labelled.append((arrow, label))
    boxes = {state: _formula(system.strata.heading(state), names) for state in system.states}
    rows = [_Row({x: boxes[x] for x in row}, labelled) for row in _rows(system.states, every_arrow)]
    parts, y = [], 4.0
    for row in rows:
        y += row.above
        drawn = row.drawn(system.infected)
        parts.append(Markup(f'<g transform="translate(4 {y:.0f})">{{}}</g>').format(drawn))
        y += row.below
    columns = int(max(380, *(row.width for row in rows)) / 7)
    lines = [_formula(x, names) for note in notes for x in textwrap.wrap(note, columns)]
    lines += [
        _plain(x)._replace(width=7.6 * len(x))
        for note in _remarks(system, every_arrow)
        for x in textwrap.wrap(note, columns)
    ]
    parts += [_text(line, 4, y + _LINE * (k + 0.7), "start") for k, line in enumerate(lines)]
    width = round(12 + max([x.width for x in rows] + [x.width for x in lines]))
    height = round(y + _LINE * len(lines) + 4)
    return Markup(
        f'<svg xmlns="http://www.w3.org/2000/svg" role="img" aria-label="Flow diagram" '
        f'width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-size="14" '
        f'font-family="Georgia, \'DejaVu Serif\', serif" fill="{_INK}" '
        f'style="background: white; width: min(100%, {width}px); min-width: {0.7 * width:.0f}px; '
        f'height: auto">{{}}</svg>'
    ).format(Markup("").join(parts))


def _remarks(system: System, every_arrow: Sequence[Arrow]) -> Iterator[str]:
    """What the boxes and arrows do not show."""
    for name, labels in system.strata.listed:
        yield f"{name}: {shorten(', '.join(labels), 120)}"
    for event in system.every_event[:_EVENTS]:
        moved = {state for ends in event.moves for state in ends}
        if changed := [name for name, _ in event.changes if name not in moved]:
            yield shorten(f"The event {event.name} sets {', '.join(changed)}.")
        if added := dict.fromkeys(lump.count for lump in event.lumps):
            yield shorten(f"The event {event.name} adds to {', '.join(added)}.")
    if not every_arrow:
        yield "No flows can be read from this model's rates."

"""From the [events] of a model file to checked `Event`s."""

from ensemble.errors import InputError, require
from ensemble.expressions.array_nodes import ArrayName, shape_of, spread
from ensemble.expressions.nodes import (
    ZERO,
    Comparison,
    Conditional,
    Logic,
    Name,
    Negative,
    Node,
    Not,
    Number,
    Product,
    Sum,
    has_delay,
)
from ensemble.model.building.flows import ends_of
from ensemble.model.building.indexing import Frame
from ensemble.model.building.placing import Place, existing
from ensemble.model.building.reading import Reader, written
from ensemble.model.equations.strata import split
from ensemble.model.equations.system import FIRING, Event, System
from ensemble.model.layout.schema import EventEntry

MAX_EVENTS, MAX_TIMES = 1_000, 1_000
# A moment after a time: so that t > 5 fires after an output at 5, and t >= 5 before it.
_MOMENT = Product((Number(1e-10), Sum((Name("t"), Number(1e-3)))))


def read_events(reader: Reader, system: System) -> tuple[Event, ...]:
    """The file's events, in its order. `system` has all but them."""
    if len(reader.file.events) > MAX_EVENTS:
        raise reader.document.error(f"A model may have {MAX_EVENTS:,} events.", "events")
    return tuple(
        _Builder(reader, system, name, x).event() for name, x in reader.file.events.items()
    )


class _Builder:
    def __init__(self, reader: Reader, system: System, name: str, entry: EventEntry) -> None:
        self.reader, self.system, self.name, self.entry = reader, system, name, entry
        self.key = "at" if entry.when is None else "when"
        given = getattr(entry, self.key)
        self.moments = given if isinstance(given, list) and self.key == "at" else [given]
        with reader.document.at("events", name, self.key):
            if len(self.moments) > MAX_TIMES:
                raise InputError(f"An event may have {MAX_TIMES:,} times. Use `every`.")
            uses = (use for x in self.moments for use in reader.binder.uses(written(x)))
            self.frame = reader.binder.frame(uses)
        self.shape = shape_of(index.axis for index in self.frame.values())
        self.values: list[Node] = []
        self.changes: dict[str, Node] = {}
        self.moves: list[tuple[str, str]] = []

    def event(self) -> Event:
        entry = self.entry
        for target, given in entry.set.items():
            with self.reader.document.at("events", self.name, "set", target):
                self._set(target, given)
        for arrow, given in entry.move.items():
            with self.reader.document.at("events", self.name, "move", arrow):
                self._move(arrow, given)
        return Event(
            name=self.name,
            shape=self.shape,
            values=tuple(self.values),
            changes=tuple(self.changes.items()),
            times=tuple(self._fixed("at", x) for x in self.moments if entry.when is None),
            every=None if entry.every is None else self._fixed("every", entry.every),
            until=None if entry.until is None else self._fixed("until", entry.until),
            trigger=None if entry.when is None else self._trigger(),
            once=entry.once,
            at_start=entry.at_start,
            delay=None if entry.delay is None else self._per_firing("delay", entry.delay),
            persistent=entry.persistent,
            priority=None
            if entry.priority is None
            else self._per_firing("priority", entry.priority),
            fails_on_tie=entry.ties == "fail",
            remembers=entry.values_from == "trigger",
            moves=tuple(self.moves),
        )

    def _per_firing(self, key: str, given: object) -> Node:
        return spread(
            self.reader.expression(given, self.frame, "events", self.name, key), self.shape
        )

    def _fixed(self, key: str, given: object) -> Node:
        node = self._per_firing(key, given)
        moving = self.system.reads([node]) & {"t", *self.system.states, *self.reader.settable}
        if key == "every":  # which is read anew at each firing
            moving -= self.reader.settable
        with self.reader.document.at("events", self.name, key):
            if moving or any(map(has_delay, self.system.nodes([node]))):
                what = min(moving, default="the past")
                raise InputError(f"`{key}` cannot depend on {what}, which changes. Use `when`.")
            if key == "every" and isinstance(node, Number) and node.value <= 0:
                raise InputError("`every` must be above 0.")
        return node

    def _trigger(self) -> Node:
        node = self.reader.expression(self.entry.when, self.frame, "events", self.name, "when")
        if not isinstance(node, Comparison | Logic | Not):
            node = Comparison("!=", node, ZERO)
        return spread(self._timed(node, False), self.shape)

    def _timed(self, node: Node, negated: bool) -> Node:
        """The condition, in which one on time that turns true only after a time waits a moment."""
        if isinstance(node, Logic | Not):
            return node.map(lambda x: self._timed(x, negated != isinstance(node, Not)))
        reads = self.system.reads([node])
        if not isinstance(node, Comparison) or "t" not in reads or node.operator == "!=":
            return node
        a, b = node.left, node.right
        if "<" in node.operator:
            a, b = b, a
        if node.operator == "==":
            return Logic("and", (Comparison(">=", a, b), Comparison(">=", Sum((b, _MOMENT)), a)))
        if "=" in node.operator:
            return Comparison(">=", Sum((a, _MOMENT)), b) if negated else node
        return node if negated else Comparison(">", a, Sum((b, _MOMENT)))

    def _value(self, given: object, ends: list[Place], *keys: str) -> tuple[Node, Node, Frame]:
        """A right side where the event fires, the 1 or 0 that says where, and their frame."""
        strata, binder = self.reader.strata, self.reader.binder
        indices = [index for end in ends for index in end.indices(strata)]
        binder.frame([*((name, index.stratum) for name, index in self.frame.items()), *indices])
        frame = binder.frame((x for x in indices if x[0] not in self.frame), self.frame)
        shape = shape_of(index.axis for index in frame.values())
        node = self.reader.expression(given, frame, "events", self.name, *keys)
        self.values.append(spread(node, shape))
        firing = existing(ArrayName(FIRING, self.shape), ends, frame)
        return (
            Conditional(firing, ArrayName(f"value {len(self.values) - 1}", shape), ZERO),
            firing,
            frame,
        )

    def _now(self, name: str) -> Node:
        return self.changes.get(name, self.reader.strata.node(name))

    def _set(self, target: str, given: object) -> None:
        reader, name = self.reader, split(target)[0]
        if name in dict(self.system.definitions):
            raise InputError(
                f"{name} is a definition. Set the states or parameters it is made from."
            )
        require("state or parameter", name, [*reader.states, *reader.parameters])
        place = Place.read(reader.binder, target)
        value, firing, frame = self._value(given, [place], "set", target)
        hit, new = (place.receive(x, frame, reader.strata) for x in (firing, value))
        self.changes[name] = Conditional(hit, new, self._now(name))

    def _move(self, arrow: str, given: object) -> None:
        source, target = ends_of(self.reader, arrow)
        self.moves.append((source.name if source else "", target.name if target else ""))
        value, _, frame = self._value(given, [x for x in (source, target) if x], "move", arrow)
        for end, amount in ((source, Negative(value)), (target, value)):
            if end:
                if end.name in (split(key)[0] for key in self.entry.set):
                    raise InputError(f"This event both sets and moves {end.name}. Make it two.")
                moved = end.receive(amount, frame, self.reader.strata)
                self.changes[end.name] = Sum((self._now(end.name), moved))

"""From the [events] of a model file to checked `Event`s."""

from dataclasses import replace

from ensemble.errors import InputError, require
from ensemble.expressions.array_nodes import ArrayName, Spread, shape_of, spread
from ensemble.expressions.nodes import (
    ZERO,
    Comparison,
    Conditional,
    Cumulative,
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
from ensemble.model.equations.system import FIRING, LUMP, Event, Lump, System
from ensemble.model.layout.schema import EventEntry

MAX_EVENTS, MAX_TIMES = 1_000, 1_000
# A moment after a time: so that t > 5 fires after an output at 5, and t >= 5 before it.
_MOMENT = Product((Number(1e-10), Sum((Name("t"), Number(1e-3)))))


def with_events(reader: Reader, system: System) -> System:
    """The system with the file's events, in its order."""
    entries = reader.file.events
    if len(entries) > MAX_EVENTS:
        raise reader.document.error(f"A model may have {MAX_EVENTS:,} events.", "events")
    # Such a count is told apart from any other that is written alike.
    added_to = {split(target)[0] for entry in entries.values() for target in entry.add}
    definitions = tuple(
        (name, _named(node, name) if name in added_to else node)
        for name, node in system.definitions
    )
    system = replace(system, definitions=definitions)
    events = tuple(_Builder(reader, system, name, x).event() for name, x in entries.items())
    changing = tuple(replace(event, lumps=()) for event in events if event.changes)
    return replace(system, events=changing, with_lumps=events if added_to else ())


def _named(definition: Node, name: str) -> Node:
    """The definition's count under that name, with a total for each of its labels."""
    count = definition.operands[0] if isinstance(definition, Spread) else definition
    if not isinstance(count, Cumulative):
        return definition
    return replace(count, quantity=spread(count.quantity, definition.shape), name=name)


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
        lumps = []
        for target, given in entry.add.items():
            with self.reader.document.at("events", self.name, "add", target):
                lumps.append(self._lump(target, given))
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
            lumps=tuple(lumps),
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

    def _amount(self, given: object, ends: list[Place], *keys: str) -> tuple[Node, Node, Frame]:
        """A right side, the 1 or 0 that says where the event fires, and their frame."""
        strata, binder = self.reader.strata, self.reader.binder
        indices = [index for end in ends for index in end.indices(strata)]
        binder.frame([*((name, index.stratum) for name, index in self.frame.items()), *indices])
        frame = binder.frame((x for x in indices if x[0] not in self.frame), self.frame)
        shape = shape_of(index.axis for index in frame.values())
        node = self.reader.expression(given, frame, "events", self.name, *keys)
        return spread(node, shape), existing(ArrayName(FIRING, self.shape), ends, frame), frame

    def _value(self, given: object, ends: list[Place], *keys: str) -> tuple[Node, Node, Frame]:
        """The same, with the right side among the event's values, and 0 where it does not fire."""
        amount, firing, frame = self._amount(given, ends, *keys)
        value = ArrayName(f"value {len(self.values)}", amount.shape)
        self.values.append(amount)
        return Conditional(firing, value, ZERO), firing, frame

    def _lump(self, target: str, given: object) -> Lump:
        reader, name = self.reader, split(target)[0]
        definitions = dict(self.system.definitions)
        if name in reader.states:
            raise InputError(f'{name} is a state. Add to it by move = {{ "-> {name}" = ... }}.')
        count = definitions[require("definition", name, definitions)]
        if not isinstance(count, Cumulative):
            raise InputError(
                f"`add` takes a definition that is one cumulative(...) or discounted(...) in one "
                f"line, and {name} is not. Give that part a definition of its own."
            )
        if count.rate and count.rate.shape:
            raise InputError(f"An event cannot add to {name}, whose rate differs by label.")
        place = Place.read(reader.binder, target)
        amount, firing, frame = self._amount(given, [place], "add", target)
        where_it_fires = Conditional(firing, ArrayName(LUMP, amount.shape), ZERO)
        return Lump(name, amount, received=place.receive(where_it_fires, frame, reader.strata))

    def _now(self, name: str) -> Node:
        return self.changes.get(name, self.reader.strata.node(name))

    def _set(self, target: str, given: object) -> None:
        reader, name = self.reader, split(target)[0]
        if name in dict(self.system.definitions):
            raise InputError(
                f"{name} is a definition. Set the states or parameters it is made from, or "
                "`add` to it if it is a count."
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

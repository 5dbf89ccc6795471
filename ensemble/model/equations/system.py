"""A model's equations without its values: what gets compiled."""

import datetime
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType
from typing import Literal, TypeAlias

import numpy as np

from ensemble.arrays import Value, Values
from ensemble.expressions.array_evaluation import Scaled, filled, unflattened, whole
from ensemble.expressions.array_nodes import Shape, masked, spread
from ensemble.expressions.branches import Locks
from ensemble.expressions.evaluation import Scope
from ensemble.expressions.nodes import Delay, EffectiveNumber, Node, Sum, has_delay, names_in, walk
from ensemble.model.equations.strata import Strata, base
from ensemble.model.equations.transitions import Transition

Named: TypeAlias = tuple[tuple[str, Node], ...]
LookBack: TypeAlias = Callable[[Delay, Callable[[], Value]], Value]  # as `Scope` takes it
TOTAL_INFECTED = "infected"


EFFECTIVE_NUMBER = "Rt"
FIRING = "firing "  # within an event's changes, 1 for the element of the event that fires
LUMP = "lump "  # within a lump's `received`, its amount


@dataclass(frozen=True)
class Lump:
    """What an event adds to a count."""

    count: str  # the name of its definition
    amount: Node  # a right side, as the event's `values` are
    received: Node  # from FIRING and LUMP, in the shape of the count


@dataclass(frozen=True)
class Event:
    """A jump in states or parameters. With indices in its time or trigger, one for each label."""

    name: str
    shape: Shape
    values: tuple[Node, ...]  # its right sides, whose last axes are `shape`
    changes: Named  # each new value, from FIRING and from the right sides as `value k`
    times: tuple[Node, ...] = ()
    every: Node | None = None
    until: Node | None = None
    trigger: Node | None = None
    once: bool = False
    at_start: bool = False  # whether a trigger that holds at time 0 fires
    delay: Node | None = None
    persistent: bool = True  # whether it goes ahead if its trigger turns false before then
    priority: Node | None = None
    fails_on_tie: bool = False  # with another such event, at one moment and of one priority
    remembers: bool = False  # whether its right sides are taken when it is triggered
    # The source and the target of each move, with "" for outside. `changes` has their effect.
    moves: tuple[tuple[str, str], ...] = field(default=(), compare=False)
    lumps: tuple[Lump, ...] = ()  # `with_hidden` turns those that a run needs into `changes`

    @property
    def endless(self) -> bool:
        """Whether it repeats for ever."""
        return bool(self.every and not self.until)

    @property
    def nodes(self) -> list[Node]:
        """The expressions that are computed in a run."""
        return [*self.values, *filter(None, (self.trigger, self.delay, self.priority))]

    def map(self, change: Callable[[Node], Node]) -> "Event":
        """The event with `change` applied to each of its `nodes`."""
        trigger, delay, priority = (
            x and change(x) for x in (self.trigger, self.delay, self.priority)
        )
        values = tuple(map(change, self.values))
        return replace(self, values=values, trigger=trigger, delay=delay, priority=priority)


@dataclass(frozen=True)
class Start:
    """Where each draw begins: where the model had settled before time 0."""

    at: Literal["equilibrium", "cycle"]
    former: Named = ()  # the parameters that had other values then
    period: Node | None = None  # of the cycle


def constant_definitions(definitions: Named, parameters: Iterable[str]) -> Named:
    """The definitions that follow from these parameters alone."""
    fixed = {*parameters, "pi"}
    constants = []
    for name, node in definitions:
        if name != "t" and fixed.issuperset(names_in(node)) and not has_delay(node):
            fixed.add(name)
            constants.append((name, node))
    return tuple(constants)


@dataclass(frozen=True)
class System:
    """The equations. Every method works elementwise: a value may be an array over draws.

    A stratified state, parameter or definition is one name, whose value is [*strata, draw].
    """

    states: tuple[str, ...]
    parameters: tuple[str, ...]
    rates: tuple[Node, ...]  # one for each state
    definitions: Named = ()  # each after those it uses
    derived: Named = ()  # parameters and start values that follow from other parameters
    infected: tuple[str, ...] = ()
    infections: tuple[Node, ...] = ()  # one for each infected state, or none at all
    hosts: tuple[tuple[str, tuple[str, ...]], ...] = ()  # each with its states' elements
    strata: Strata = Strata()
    by_draw: tuple[str, ...] = ()  # the arrays whose elements are inputs; the others are data
    given: tuple[tuple[str, tuple[int, ...]], ...] = ()  # elements not derived, of arrays that are
    # Derived quantities that may be given instead. Which of their elements are is then data.
    optional: tuple[str, ...] = ()
    events: tuple[Event, ...] = ()  # those that change a state or a parameter
    # If any event adds to a count: every event, with its lumps. Only a run that needs one of
    # those counts takes these, so a cost disturbs nothing else.
    with_lumps: tuple[Event, ...] = ()
    period: Node | None = None
    # It is solved apart and handed to a kernel, so no kernel's code depends on it.
    start: Start | None = field(default=None, compare=False)
    former: Named = ()  # in the system as it was before time 0: the parameters' values then
    constants: Named = ()  # definitions that are worked out once, and follow the parameters
    hidden: tuple[str, ...] = ()  # the last states: parameters that events set, and integrals
    empty_groups: bool = False  # whether a share of a group with nobody in it is 0, and not 0 / 0
    start_date: datetime.date | None = field(default=None, compare=False)
    marked: bool = field(default=True, compare=False)  # if not, its new infections are a guess
    # Their gains less their losses are the `rates`, so they need not be compared too.
    # Rates that a Python function gives have none.
    transitions: tuple[Transition, ...] = field(default=(), compare=False)

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """The names of the numbers that make up one draw. An array's own is a factor on it."""
        return self.quantities + self.elements(self.by_draw)

    @cached_property
    def quantities(self) -> tuple[str, ...]:
        """The parameters, and the states that have a start value of their own."""
        return self.parameters + self.states[: len(self.states) - len(self.hidden)]

    @cached_property
    def places(self) -> dict[str, int]:
        """The position of each input."""
        return {name: k for k, name in enumerate(self.inputs)}

    def elements(self, names: Iterable[str]) -> tuple[str, ...]:
        """These names, with its elements in place of each array."""
        return tuple(element for name in names for element in self.strata.elements(name))

    @cached_property
    def compartments(self) -> tuple[str, ...]:
        """The name of each row of the state vector."""
        return self.elements(self.states)

    @cached_property
    def spans(self) -> dict[str, range]:
        """The rows of the state vector that each state takes."""
        ends = np.cumsum([0, *map(self.strata.size, self.states)]).tolist()
        return dict(zip(self.states, map(range, ends, ends[1:]), strict=True))

    def rows(self, states: Iterable[str]) -> list[int]:
        """The rows of the state vector that these states take."""
        return [row for name in states for row in self.spans[name]]

    @cached_property
    def vector(self) -> tuple[Node, ...]:
        """The nodes whose values, laid end to end, are the state vector."""
        return tuple(map(self.strata.node, self.states))

    def split(self, y: Values) -> list[Value]:
        """The state vector [row, draw] as a value for each state."""
        return unflattened(y, map(self.strata.dims, self.states))

    @cached_property
    def data(self) -> tuple[str, ...]:
        """The arrays that all draws share."""
        arrays = (name for name in self.quantities if name in self.strata.axes)
        return tuple(name for name in arrays if name not in self.by_draw)

    def derives(self, name: str) -> np.ndarray:
        """Which elements of a parameter or start value follow from others."""
        follows = np.full(self.strata.size(name), name in dict(self.derived))
        follows[list(dict(self.given).get(name, ()))] = False
        return follows.reshape(self.strata.dims(name))

    @property
    def observables(self) -> tuple[str, ...]:
        """The names that an output may look at: states, definitions and the total infected."""
        names = self.states + tuple(name for name, _ in self.definitions)
        if self.infected and TOTAL_INFECTED not in names + self.parameters:
            names += (TOTAL_INFECTED,)
        return names + self.settable

    @cached_property
    def settable(self) -> tuple[str, ...]:
        """The parameters that events change."""
        changed = {name for event in self.events for name, _ in event.changes}
        return tuple(name for name in self.parameters if name in changed)

    @property
    def every_event(self) -> tuple[Event, ...]:
        """The events as the user wrote them, with those that only add to a count."""
        return self.with_lumps or self.events

    @property
    def has_rt(self) -> bool:
        """Whether Rt means the effective reproduction number, and not a name of the model's own."""
        return EFFECTIVE_NUMBER not in (*self.quantities, *dict(self.definitions))

    @property
    def has_r0(self) -> bool:
        """Whether a study is to give R0 unasked."""
        return bool(self.infections and (self.period or (self.marked and not self.timed)))

    @property
    def computed(self) -> list[Node]:
        """The rates, and whatever else a run must compute."""
        return [*self.rates, *(node for event in self.events for node in event.nodes)]

    def observed(self, names: Iterable[str]) -> tuple[Node, ...]:
        """The expression for each of these observables."""
        declared = {*self.parameters, *self.states, *dict(self.definitions)}
        total = Sum(tuple(map(self.strata.observed, self.infected)))
        special = {TOTAL_INFECTED: total, EFFECTIVE_NUMBER: EffectiveNumber()}
        return tuple(self.strata.observed(x) if base(x) in declared else special[x] for x in names)

    def pinned(self, names: Iterable[str]) -> "System":
        """The system in which these inputs are given, and no longer derived."""
        names = set(names)
        given = {array: set(elements) for array, elements in self.given}
        derived = dict(self.derived)
        for element in (x for x in names if x not in derived and base(x) in derived):
            given.setdefault(base(element), set()).add(self.strata.number(element))
        names |= {array for array in given if len(given[array]) == self.strata.size(array)}
        kept = tuple(item for item in self.derived if item[0] not in names)
        partly = tuple((n, tuple(sorted(given[n]))) for n, _ in kept if n in given)
        same = (kept, partly) == (self.derived, self.given)
        return self if same else replace(self, derived=kept, given=partly)

    @cached_property
    def with_empty_groups(self) -> "System":
        """The system for equilibria, cycles and reproduction numbers, where groups may be empty."""
        return replace(self, empty_groups=True)

    @cached_property
    def groups(self) -> frozenset[str]:
        """The states, and the definitions that depend on them."""
        names = set(self.states) - set(self.settable)
        for name, node in self.definitions:
            if not names.isdisjoint(names_in(node)):
                names.add(name)
        return frozenset(names)

    def with_constants(self) -> "System":
        """The system in which no step of a solver works out again an array that never changes."""
        if not self.strata:
            return self
        fixed = {*self.parameters, *dict(self.constants)} - set(self.settable)
        constants = constant_definitions(self.definitions, fixed)
        names = dict(constants)
        changing = tuple(item for item in self.definitions if item[0] not in names)
        return replace(self, definitions=changing, constants=self.constants + constants)

    def undelayed(self) -> "System":
        """The system with every delay at 0, which has the same equilibria."""

        def now(node: Node) -> Node:
            if isinstance(node, Delay):
                return spread(now(node.quantity), node.shape)
            return node.map(now)

        return self.map(now)

    def map(self, change: Callable[[Node], Node]) -> "System":
        """The system with `change` applied to each expression that is computed in a run."""
        return replace(
            self,
            definitions=tuple((name, change(node)) for name, node in self.definitions),
            rates=tuple(map(change, self.rates)),
            infections=tuple(map(change, self.infections)),
            events=tuple(event.map(change) for event in self.events),
            transitions=tuple(transition.map(change) for transition in self.transitions),
        )

    def resolve(
        self, inputs: "Values | Sequence[Value]", xp: ModuleType = np, data: Sequence[Value] = ()
    ) -> tuple[list["Value | Scaled"], list[Value]]:
        """Parameters and start values, from the inputs [input, draw] and the arrays of `data`.

        A derived one's input is an offset, so that it has a derivative. After the arrays, `data`
        says for each of `optional` which of its elements are derived.
        """
        names = self.quantities
        given: dict[str, Value | Scaled] = {name: inputs[k] for k, name in enumerate(names)}
        arrays = dict(zip(self.data, data[: len(self.data)], strict=True))
        follows = dict(zip(self.optional, data[len(self.data) :], strict=True))
        if self.by_draw:
            rows = xp.asarray(inputs)[len(names) :]
            each = unflattened(rows, map(self.strata.dims, self.by_draw))
            arrays |= dict(zip(self.by_draw, each, strict=True))
        given |= {name: Scaled(whole(given[name]), x) for name, x in arrays.items()}
        scope = self._with_derived(given, follows, xp)
        if self.former:  # whatever is derived from a former value had a former value too
            former = {name: self._filled(scope.value(x), name, xp) for name, x in self.former}
            scope = self._with_derived(given | former, follows, xp, kept=former)
        known = scope.names
        for name, node in self.constants:
            if name not in known:
                known[name] = scope.value(node)
        starts = [whole(known.get(name, np.float64(0))) for name in self.states]
        return [known[name] for name in (*self.parameters, *dict(self.constants))], starts

    def _filled(self, value: Value, name: str, xp: ModuleType) -> Value:
        return filled(value, self.strata.dims(name), xp)

    def _with_derived(
        self,
        given: Mapping[str, "Value | Scaled"],
        follows: Mapping[str, Value],
        xp: ModuleType,
        kept: Collection[str] = (),
    ) -> Scope:
        """The given values and offsets, with all that is derived but for the names `kept`."""
        scope = Scope(given, xp)
        known = scope.names
        for name, node in self.derived:
            if name in kept:
                continue
            if name in self.states:  # a start value may read a definition that never changes
                self._define(scope, [node])
            value = scope.value(masked(node, self.derives(name)))
            if name in follows:
                value = xp.where(follows[name], value, 0)
            offset = known[name]
            if isinstance(offset, Scaled):
                known[name] = offset._replace(elements=offset.elements + value)
            else:
                known[name] = offset + value
        return scope

    def _define(self, scope: Scope, wanted: Sequence[Node]) -> None:
        """Add to the scope each definition or constant that `wanted` reads, and that it lacks."""
        definitions = (*self.constants, *self.definitions)
        used = _reads(definitions, wanted)
        for name, node in definitions:
            if name in used and name not in scope.names:
                scope.names[name] = scope.value(node)

    def compute(
        self,
        wanted: Sequence[Node],
        t: Value,
        y: Iterable[Value] | None,
        p: Iterable["Value | Scaled"],
        lagged: Iterable[Value] | LookBack | None = None,
        xp: ModuleType = np,
        locks: Locks | None = None,
        known: Mapping[Node, Value] | None = None,
    ) -> list[Value]:
        """The values of `wanted` at time t, given a value for each state and parameter.

        `lagged` gives a value to each of `delays`; without it, they have their present values.
        `locks` holds levels fixed, and so chooses the branch of each switch in it.
        `known` gives some nodes their values.
        """
        names = {"t": t, **dict(zip((*self.parameters, *dict(self.constants)), p, strict=True))}
        scope = Scope(names, xp, locks, self.groups if self.empty_groups else frozenset())
        if y is not None:
            scope.names.update(zip(self.states, y, strict=True))
        if callable(lagged):
            scope.look_back = lagged
        elif lagged is not None:
            scope.computed.update(zip(self.delays, lagged, strict=True))
        scope.computed.update(known or {})
        used = self.reads(wanted)
        for name, node in self.definitions:
            if name in used:
                scope.names[name] = scope.value(node)
        return [scope.value(node) for node in wanted]

    def reads(self, wanted: Iterable[Node]) -> set[str]:
        """Every name that `wanted` depends on, through definitions too."""
        return _reads(self.definitions, wanted)

    def nodes(self, wanted: Sequence[Node]) -> list[Node]:
        """Every distinct node that computing `wanted` visits, operands first."""
        used = self.reads(wanted)
        roots = [node for name, node in self.definitions if name in used] + list(wanted)
        return list(dict.fromkeys(node for root in roots for node in walk(root)))

    @cached_property
    def delays(self) -> tuple[Delay, ...]:
        """The distinct delays."""
        roots = [*(node for _, node in self.definitions), *self.computed, *self.infections]
        return tuple(dict.fromkeys(x for root in roots for x in walk(root) if isinstance(x, Delay)))

    @cached_property
    def delayed(self) -> tuple[Node, ...]:
        """The quantity of each delay, in the shape of that delay."""
        return tuple(spread(delay.quantity, delay.shape) for delay in self.delays)

    @cached_property
    def lags(self) -> tuple[Node, ...]:
        """The length of each delay, in the shape of that delay."""
        return tuple(spread(delay.length, delay.shape) for delay in self.delays)

    @cached_property
    def timed(self) -> bool:
        """Whether any rate depends on time, or any event repeats."""
        return "t" in self.reads(self.rates) or any(event.every for event in self.events)


def _reads(definitions: Named, wanted: Iterable[Node]) -> set[str]:
    used = {name for node in wanted for name in names_in(node)}
    for name, node in reversed(definitions):
        if name in used:
            used.update(names_in(node))
    return used

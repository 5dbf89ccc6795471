"""Events within a run: when each is due, and what it does to the state and its derivatives.

A firing is applied at its own moving time: the state is carried there along the rates before it,
and back along the rates after it (Hiskens and Pai 2000).

That only concerns derivatives. A `shift` is 0, but has the derivatives of a firing's time to the
inputs, so that y + rates * shift is y with the derivatives that it has at the moving time.

Each element of an event is a row of the agenda. A row has layers, for the firings that it has
waiting. At one moment, triggers are checked and one firing is applied, in turns, until none is due.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.dynamics.evaluation import changed_by, values_of
from ensemble.dynamics.trajectory.right_hand_side import RightHandSide
from ensemble.dynamics.trajectory.step_memory import Agenda, Args, Memory
from ensemble.expressions.array_nodes import size_of, spread
from ensemble.expressions.branches import levels_of
from ensemble.expressions.nodes import ZERO, Node, Number
from ensemble.model.equations import switches
from ensemble.model.equations.system import Event
from ensemble.numerics import lanes
from ensemble.numerics.integration.loop import Step
from ensemble.numerics.integration.switching import Crossing, Mode
from ensemble.numerics.lanes import Scalar, Vector
from ensemble.status import Code

_SAME = 1e-13  # of a time: what lies closer is at the same moment
_PENDING = 16  # firings of one event that may wait for its delay
_LOWEST_PRIORITY = -1e300  # of an event that has none

# Events that fire without end.
_CASCADE = 1_000  # firings at one moment, beyond one for each
_BURST = 30  # brief moments in a row, beyond one for each row
_BRIEF = 1e-7  # of its time: a moment is brief if it follows the last within this
_BRIEF_INTERVAL = 1e-6  # or if any event repeats at a shorter interval


class _Moment(NamedTuple):
    """The state of things among the firings at one time."""

    y: Vector
    mode: Mode
    rates: Vector  # at y, without derivatives
    agenda: Agenda
    cause: Vector  # for each row, 0 with the derivatives of the time of what may trigger it
    lead: Scalar  # the same, for the first thing that happened here
    area: Vector  # 0, with what the derivatives of the spans' areas gain here
    fired: Scalar  # the count of firings so far
    code: Scalar
    going: Scalar  # whether more may be due


def _layers_needed(event: Event) -> int:
    """How many firings of this event may be waiting at once."""
    return max(len(event.times), _PENDING if event.delay else 1)


class Events:
    """A system's events at given parameters.

    With `cyclic`, the run is one period of many: an event that repeats did so before time 0 too.
    """

    def __init__(
        self, rhs: RightHandSide, spanned: Sequence[Node], cyclic: bool, logged: int
    ) -> None:
        self.rhs = rhs
        self.spanned = spanned
        self.cyclic = cyclic
        self.logged = logged
        self.events = rhs.system.events
        self.sizes = [int(np.prod(event.shape)) for event in self.events]
        ends = np.cumsum(self.sizes)
        self.rows = [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]
        self.layers = max(_layers_needed(event) for event in self.events)
        self.deciding = np.concatenate([self._deciding(event) for event in self.events])
        self.equalities = self._equalities()

    def _equalities(self) -> np.ndarray:
        """Which switches stand for an `==` or a `!=` in a trigger, as [switch, 1]."""
        nodes = switches.equalities_in_triggers(self.rhs.system)
        levels = {level for node in nodes for level, _ in levels_of(node)}
        is_equality = [switch.level in levels for switch in self.rhs.switches.switches]
        sizes = [switch.level.gap.size for switch in self.rhs.switches.switches]
        return np.repeat(is_equality, sizes)[:, None]

    def _deciding(self, event: Event) -> np.ndarray:
        """Which switches can make each row's trigger true, as [row, switch, 1]."""
        in_trigger = switches.find(self.rhs.system, [event.trigger or ZERO])
        levels = {switch.level for switch in in_trigger if switch.kind != "mark"}
        size = int(np.prod(event.shape))
        blocks = []
        for switch in self.rhs.switches.switches:
            gap = switch.level.gap
            if switch.level not in levels:
                blocks.append(np.zeros((size, gap.size), bool))
            elif gap.shape == event.shape:  # each element has a switch to itself
                blocks.append(np.eye(size, dtype=bool))
            else:
                blocks.append(np.ones((size, gap.size), bool))
        return np.hstack(blocks)[:, :, None]

    def _flags(self, field: str) -> np.ndarray:
        """Whether each row's event has this field set, as [row, 1]."""
        is_set = [bool(getattr(event, field)) for event in self.events]
        return np.repeat(is_set, self.sizes)[:, None]

    def _nodes(self, field: str, default: float = 0) -> list[Node]:
        """Each event's expression in this field, or `default` where it has none."""
        return [
            getattr(event, field) or spread(Number(default), event.shape) for event in self.events
        ]

    def _fixed(self, nodes: Sequence[Node], like: Scalar) -> Vector:
        """The values of nodes that read only parameters, with the lanes of `like`."""
        return values_of(self.rhs.system, nodes, t=like, y=None, p=self.rhs.p)

    def _every(self, t: Scalar, y: Vector, default: float = np.inf) -> Vector:
        """Each row's interval, which may read a parameter that an event has set."""
        return values_of(self.rhs.system, self._nodes("every", default), t=t, y=y, p=self.rhs.p)

    def _limited(self, due: Array, like: Scalar) -> Array:
        """These times, with infinity for any that is after its event's `until`."""
        until = self._fixed(self._nodes("until", default=np.inf), like)
        return jnp.where(due > until * (1 + _SAME), jnp.inf, due)

    def start(self, y0: Vector, mode: Mode) -> Agenda:
        """The agenda at time 0."""
        rhs = self.rhs
        zero = jnp.zeros(y0.shape[1:])
        due = self._first_due(y0, zero)
        locks = rhs.switches.locks(mode.level)
        triggers = values_of(rhs.system, self._nodes("trigger"), t=zero, y=y0, p=rhs.p, locks=locks)
        is_true = triggers != 0
        may_fire_at_start = self._flags("at_start") & (not self.cyclic)
        fires_at_start = (is_true & may_fire_at_start).any(0)
        soonest = jnp.where(fires_at_start, 0, lax.stop_gradient(due).min((0, 1)))
        stored: list[Array | None] = []
        for event in self.events:
            size = size_of(event.values)
            if event.remembers and size:
                stored.append(jnp.zeros((self.layers, size, len(zero))))
            else:
                stored.append(None)
        return Agenda(
            due=due,
            soonest=soonest,
            stored=tuple(stored),
            armed=~is_true | may_fire_at_start,
            spent=jnp.zeros_like(is_true),
            latest=zero - 1,
            burst=zero.astype(int),
            log=jnp.full((self.logged, 2, len(zero)), jnp.nan) if self.logged else None,
        )

    def _first_due(self, y0: Vector, zero: Scalar) -> Array:
        """When each of the events' given times first comes up, as [layer, row, lane]."""
        never = Number(np.inf)
        layers = []
        for layer in range(self.layers):
            times = [
                event.times[layer] if layer < len(event.times) else spread(never, event.shape)
                for event in self.events
            ]
            layers.append(self._fixed(times, zero))
        due = jnp.stack(layers)
        every = self._every(zero, y0, default=1)
        # One that repeats comes first at or after time 0; in a cycle, after it and within a period.
        intervals_ago = jnp.where(jnp.isfinite(due), -lax.stop_gradient(due / every), 0)
        if self.cyclic:
            skipped = jnp.floor(intervals_ago + _SAME) + 1
        else:
            skipped = jnp.maximum(jnp.ceil(intervals_ago), 0)
        due = self._limited(jnp.where(self._flags("every"), due + skipped * every, due), zero)
        return jnp.where(due < 0, jnp.inf, due)

    def fire(
        self, step: Step[Memory], crossing: Crossing, way: Vector, mask: Scalar
    ) -> tuple[Step[Memory], Vector]:
        """The step after any events at its end, and what the spans' areas gain there."""
        memory = step.memory
        assert memory.agenda and memory.now
        t = step.resume
        args = self.rhs.args_after(memory, until=t)
        crossed = (way != 0).any(0)
        may_fire = (self.deciding.any(0) & (way != 0)).any(0)
        may_fire |= memory.agenda.soonest <= t * (1 + _SAME)
        # A switch within a trigger's gap can change the trigger too.
        may_fire |= (self.deciding.any(0) & (crossing.mode.level != memory.now.mode.level)).any(0)

        def one_turn(old: _Moment) -> _Moment:
            new = self._schedule(old, t=t, args=args, way=way)
            new = self._execute(new, t=t, args=args, crossed=crossed)
            return lanes.pick(old.going, new, old)

        def fire_all(moment: _Moment) -> _Moment:
            cause = self._causes(crossing, way)
            rates = self._rates(t, y=moment.y, args=args, mode=moment.mode)
            moment = moment._replace(rates=rates, cause=cause)
            moment = lax.while_loop(lambda moment: moment.going.any(), one_turn, moment)
            return self._closed(moment, t)

        zero = jnp.zeros_like(step.code)
        start = _Moment(
            y=step.y1,
            mode=crossing.mode,
            rates=jnp.zeros_like(step.y1),
            agenda=memory.agenda,
            cause=jnp.zeros(memory.agenda.armed.shape),
            lead=crossing.shift,
            area=crossing.area,
            fired=zero,
            code=zero,
            going=mask & may_fire,
        )
        after = lanes.only_if(start.going, fire_all, start)
        return self._step_after(step, after), after.area

    def _causes(self, crossing: Crossing, way: Vector) -> Vector:
        """For each row, the shift of its trigger's first switch that changed, or the crossing's."""
        changed = self.deciding & (way != 0)
        first = changed
        if changed.shape[1] > 1:
            first = changed & (jnp.cumsum(changed, axis=1) == 1)
        any_changed = changed.any(1)
        shift_of_first = jnp.where(first, crossing.shifts, 0).sum(1)
        return jnp.where(any_changed, shift_of_first, crossing.shift)

    def _step_after(self, step: Step[Memory], moment: _Moment) -> Step[Memory]:
        """The step, with the state, the memory and the code that the firings at its end left."""
        rhs = self.rhs
        memory = step.memory
        assert memory.next
        fired = moment.fired > 0
        following = memory.next._replace(
            mode=moment.mode, shift=moment.lead, streak=jnp.maximum(memory.next.streak, 1)
        )
        memory = memory._replace(
            agenda=moment.agenda,
            next=lanes.pick(fired, following, memory.next),
        )
        # Where no rate switches on the state, only firings can make a switch flip without end.
        chatters = step.code == Code.CHATTERS
        in_rates = switches.branches(rhs.system, rhs.system.rates)
        only_firings_can = not any(switch.on_state for switch in in_rates)
        code = jnp.where(chatters & only_firings_can, Code.EVENT_CHATTERS, step.code)
        code = jnp.where((moment.code != 0) & ((step.code == 0) | chatters), moment.code, code)
        steps = step.steps - fired  # a step that ends in a firing is not counted
        return step._replace(y1=moment.y, memory=memory, code=code, steps=steps)

    def _rates(self, t: Scalar, y: Vector, args: Args, mode: Mode) -> Vector:
        """The rates in this mode, without derivatives, and with 0 for any that is not finite."""
        rates = lax.stop_gradient(self.rhs.at_a_jump(t, y, args._replace(mode=mode)))
        return jnp.where(jnp.isfinite(rates), rates, 0)

    def _at(
        self,
        nodes: Sequence[Node],
        moment: _Moment,
        t: Scalar,
        args: Args,
        shift: Scalar | float = 0,
    ) -> Vector:
        """The nodes' values at a time that moves by `shift`."""
        values = self.rhs.branch(nodes, args)
        return values(t + shift, moment.y + moment.rates * shift, moment.mode.level)

    def _schedule(self, moment: _Moment, t: Scalar, args: Args, way: Vector) -> _Moment:
        """The moment, with a firing due for each trigger that has turned true."""
        if not self._flags("trigger").any():
            return moment
        agenda = moment.agenda
        triggers = self._nodes("trigger")
        is_true = self._at(triggers, moment, t=t, args=args) != 0
        has_been_true = is_true
        if self.equalities.any():  # two sides are equal only for the instant in which they cross
            crossing_now = self.equalities & (way != 0) & (moment.fired == 0)
            level = jnp.where(crossing_now, 0, moment.mode.level)
            instant = moment._replace(mode=moment.mode._replace(level=level))
            has_been_true = is_true | (self._at(triggers, instant, t=t, args=args) != 0)
        rising = has_been_true & agenda.armed & ~agenda.spent

        # A waiting firing that is not persistent is dropped once its trigger is false.
        due = jnp.where(~is_true & ~self._flags("persistent"), jnp.inf, agenda.due)
        # A new firing takes its row's first vacant layer.
        vacant = jnp.isinf(due)
        chosen = rising & vacant
        is_first = jnp.cumsum(vacant, axis=0) == 1 if self.layers > 1 else True
        chosen &= is_first
        when, stored = self._new_firings(moment, t=t, args=args, rising=rising, chosen=chosen)

        no_room = (rising & ~vacant.any(0) & self._flags("delay")).any(0)
        code = jnp.where(no_room, Code.TOO_MANY_PENDING, moment.code)
        code = jnp.where((rising & ~(when >= t)).any(0), Code.NEGATIVE_DELAY, code)
        spent = agenda.spent | (rising & self._flags("once") & self._flags("persistent"))
        agenda = agenda._replace(
            due=jnp.where(chosen, when, due), stored=stored, armed=~is_true, spent=spent
        )
        return moment._replace(agenda=agenda, code=code)

    def _new_firings(
        self, moment: _Moment, t: Scalar, args: Args, rising: Vector, chosen: Array
    ) -> tuple[Vector, tuple[Array | None, ...]]:
        """When each row would fire if triggered now, and the right sides that events remember.

        `rising` marks the rows that are triggered, and `chosen` the layer that each of them takes.
        """
        times = []
        stored = []
        for event, rows, kept in zip(self.events, self.rows, moment.agenda.stored, strict=True):
            # One shift serves a whole event: the mean over its rows that are triggered.
            total_shift = lanes.total(jnp.where(rising[rows], moment.cause[rows], 0))
            shift = total_shift / jnp.maximum(rising[rows].sum(0), 1)
            wait: Vector | int = 0
            if event.delay:
                wait = self._at([event.delay], moment, t=t, args=args, shift=shift)
            time = t + moment.cause[rows] + wait
            times.append(time)
            if kept is not None:
                values_per_row = kept.shape[1] // len(time)
                is_new = jnp.tile(chosen[:, rows], (1, values_per_row, 1))
                values = self._at(event.values, moment, t=t, args=args, shift=shift)
                kept = jnp.where(is_new, values, kept)
            stored.append(kept)
        return jnp.concatenate(times), tuple(stored)

    def _next(self, moment: _Moment, t: Scalar, args: Args) -> tuple[Array, Scalar]:
        """The firing to go next, by priority and then in the file's order; and any fatal tie.

        The firing is marked in [layer, row, lane].
        """
        due = lax.stop_gradient(moment.agenda.due)
        ready = (due <= t * (1 + _SAME)) & (moment.code == 0)
        if self._flags("priority").any():
            nodes = self._nodes("priority", default=_LOWEST_PRIORITY)
            priority = jnp.nan_to_num(self._at(nodes, moment, t=t, args=args), nan=_LOWEST_PRIORITY)
            highest = jnp.where(ready, priority, -jnp.inf).max((0, 1))
            ready &= priority == highest
        row = np.arange(due.shape[1])[:, None]
        layer = np.arange(self.layers)[:, None, None]
        order = row * self.layers + layer
        tied = (ready.any(0) & self._flags("fails_on_tie")).sum(0) > 1
        first = jnp.where(ready, order, order.size).min((0, 1))
        return order == first, tied

    def _execute(self, moment: _Moment, t: Scalar, args: Args, crossed: Scalar) -> _Moment:
        """The moment after the next firing. If none is due, it is over.

        `crossed` says whether the step ended at a switch.
        """
        agenda = moment.agenda
        chosen, tied = self._next(moment, t, args)
        firing = chosen.any(0)  # as [row, lane]
        going = chosen.any((0, 1))
        shift = lanes.slope_of(jnp.where(chosen, agenda.due, 0).sum((0, 1)))
        y = self._changed_state(moment, t=t, args=args, chosen=chosen, firing=firing, shift=shift)
        mode = self._mode_after(moment, t=t, args=args, y=y)
        rates = self._rates(t, y=y, args=args, mode=mode)
        lead = jnp.where(crossed | (moment.fired > 0), moment.lead, shift)
        after = moment._replace(y=y - rates * shift, mode=mode, rates=rates, lead=lead)
        if self.spanned:  # a later firing would leave the old values in force for longer
            old = lax.stop_gradient(self._at(self.spanned, moment, t=t, args=args))
            new = lax.stop_gradient(self._at(self.spanned, after, t=t, args=args))
            after = after._replace(area=moment.area + jnp.nan_to_num(old - new) * (shift - lead))

        again = agenda.due + self._every(t, y)
        due = jnp.where(chosen, self._limited(again, t), agenda.due)
        agenda = agenda._replace(due=due, spent=agenda.spent | (firing & self._flags("once")))
        if agenda.log is not None:
            agenda = agenda._replace(log=self._logged(agenda.log, t, firing))

        endless = moment.fired > _CASCADE + chosen[..., 0].size
        code = jnp.where(endless, Code.EVENT_CHATTERS, moment.code)
        code = jnp.where(tied, Code.EVENTS_TIE, code)
        code = jnp.where(jnp.isfinite(y).all(0), code, Code.NOT_FINITE)
        after = after._replace(
            agenda=agenda,
            cause=jnp.broadcast_to(shift, moment.cause.shape),
            fired=moment.fired + 1,
            code=code,
        )
        return lanes.pick(going, after, moment._replace(going=going))

    def _changed_state(
        self, moment: _Moment, t: Scalar, args: Args, chosen: Array, firing: Vector, shift: Scalar
    ) -> Vector:
        """The state at the firing's moving time, once the firing has changed it.

        Every event's changes are worked out. They leave the state as it is where FIRING is 0.
        """
        system = self.rhs.system
        y = moment.y + moment.rates * shift
        state = dict(zip(system.states, system.split(y), strict=True))
        for event, rows, kept in zip(self.events, self.rows, moment.agenda.stored, strict=True):
            if kept is None:
                values = self._at(event.values, moment, t=t, args=args, shift=shift)
            else:
                in_chosen_layer = chosen[:, rows].any(1)[:, None]
                values = jnp.where(in_chosen_layer, kept, 0).sum(0)
            state |= changed_by(event, state, values, firing[rows])
        return values_of(system, system.vector, t=t, y=list(state.values()), p=self.rhs.p)

    def _mode_after(self, moment: _Moment, t: Scalar, args: Args, y: Vector) -> Mode:
        """The branch that each switch is in, once the state has jumped to y."""

        def gaps(y: Vector, mode: Mode) -> Vector:
            return lax.stop_gradient(self.rhs.gaps(t, y, args._replace(mode=mode)))

        before = gaps(moment.y, moment.mode)
        mode, _ = self.rhs.switches.flip(
            gaps=lambda mode: gaps(y, mode),
            mode=moment.mode,
            gap=before,
            way=jnp.zeros_like(before),
        )
        return mode

    def _logged(self, log: Array, t: Scalar, firing: Vector) -> Array:
        """The log, with this firing's time and row in its first empty place, if it has one."""
        row = lanes.total(firing * np.arange(len(firing))[:, None])
        entry = jnp.stack([t, row])
        filled = jnp.isfinite(log[:, 0]).sum(0)
        is_next = np.arange(self.logged)[:, None] == filled
        return jnp.where(is_next[:, None], entry, log)

    def _closed(self, moment: _Moment, t: Scalar) -> _Moment:
        """The moment once all its firings are done, with the next time and any chatter noted."""
        agenda = moment.agenda
        fired = moment.fired > 0
        soonest = lax.stop_gradient(agenda.due).min((0, 1))
        shortest_interval = lax.stop_gradient(self._every(t, moment.y)).min(0)
        brief = (t - agenda.latest < _BRIEF * t) | (shortest_interval < _BRIEF_INTERVAL)
        burst = jnp.where(fired, brief * (agenda.burst + 1), agenda.burst)
        agenda = agenda._replace(
            soonest=soonest,
            burst=burst,
            latest=jnp.where(fired, lax.stop_gradient(t), agenda.latest),
        )
        chatters = (burst > _BURST + len(agenda.armed)) & (moment.code == 0)
        return moment._replace(
            agenda=agenda, code=jnp.where(chatters, Code.EVENT_CHATTERS, moment.code)
        )

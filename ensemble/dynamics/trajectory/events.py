"""Events within a run: when each is due, and what it does to the state and its derivatives.

A firing is applied at its own moving time: the state is carried there along the rates before it,
and back along the rates after it (Hiskens and Pai 2000).
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.dynamics.evaluation import values_of
from ensemble.dynamics.trajectory.right_hand_side import RightHandSide
from ensemble.dynamics.trajectory.step_memory import Agenda, Args, Memory
from ensemble.expressions.array_evaluation import unflattened
from ensemble.expressions.array_nodes import size_of, spread
from ensemble.expressions.branches import levels_of
from ensemble.expressions.evaluation import Scope
from ensemble.expressions.nodes import ZERO, Comparison, Node, Number
from ensemble.model.equations import switches
from ensemble.model.equations.system import FIRING, Event
from ensemble.numerics import lanes
from ensemble.numerics.integration.loop import Step
from ensemble.numerics.integration.switching import Crossing, Mode
from ensemble.numerics.lanes import Scalar, Vector
from ensemble.status import Code

_SAME = 1e-13  # of a time: what lies closer is at the same moment
_PENDING = 16  # firings of one event that may wait for its delay
_BURST = 30  # moments in a row, each within 1e-7 of its time from the last
_CASCADE = 1_000  # firings at one moment, beyond one for each


class _Moment(NamedTuple):
    """The state of things among the firings at one time."""

    y: Vector
    mode: Mode
    rates: Vector
    agenda: Agenda
    cause: Vector  # for each row, 0 with the derivatives of the time of what may trigger it
    lead: Scalar  # the same, for the first thing that happened here
    area: Vector
    fired: Scalar
    code: Scalar
    going: Scalar


class Events:
    """A system's events at given parameters. With `cyclic`, those that repeat always have."""

    def __init__(
        self, rhs: RightHandSide, spanned: Sequence[Node], cyclic: bool, logged: int
    ) -> None:
        self.rhs, self.spanned, self.cyclic, self.logged = rhs, spanned, cyclic, logged
        self.events = rhs.system.events
        self.sizes = [int(np.prod(event.shape)) for event in self.events]
        self.spans = [
            slice(end - n, end) for end, n in zip(np.cumsum(self.sizes), self.sizes, strict=True)
        ]
        self.layers = max(max(len(e.times), _PENDING if e.delay else 1) for e in self.events)
        self.deciding = np.concatenate([self._deciding(event) for event in self.events])
        self.equalities = self._equalities()

    def _equalities(self) -> np.ndarray:
        """Which switches stand for an `==` or a `!=` in a trigger, as [switch, 1]."""
        nodes = self.rhs.system.nodes(self._nodes("trigger"))
        equal = (x for x in nodes if isinstance(x, Comparison) and x.operator in ("==", "!="))
        levels = {level for x in equal for level, _ in levels_of(x)}
        each = self.rhs.switches.switches
        return np.repeat([s.level in levels for s in each], [s.level.gap.size for s in each])[
            :, None
        ]

    def _deciding(self, event: Event) -> np.ndarray:
        """Which switches can make each row's trigger true, as [row, switch, 1]."""
        own = {
            s.level
            for s in switches.find(self.rhs.system, [event.trigger or ZERO])
            if s.kind != "mark"
        }
        size, blocks = int(np.prod(event.shape)), []
        for switch in self.rhs.switches.switches:
            gap = switch.level.gap
            block = np.eye(size) if gap.shape == event.shape else np.ones((size, gap.size))
            blocks.append(block * (switch.level in own))
        return np.hstack(blocks)[:, :, None] > 0

    def _flags(self, name: str) -> np.ndarray:
        return np.repeat([bool(getattr(event, name)) for event in self.events], self.sizes)[:, None]

    def _nodes(self, name: str, default: float = 0) -> list[Node]:
        return [getattr(e, name) or spread(Number(default), e.shape) for e in self.events]

    def _fixed(self, nodes: Sequence[Node], like: Scalar) -> Vector:
        return values_of(self.rhs.system, nodes, like, None, self.rhs.p)

    def _every(self, t: Scalar, y: Vector, default: float = np.inf) -> Vector:
        """Each row's interval, which may read a parameter that an event has set."""
        return values_of(self.rhs.system, self._nodes("every", default), t, y, self.rhs.p)

    def start(self, y0: Vector, mode: Mode) -> Agenda:
        """The agenda at time 0."""
        zero, never = jnp.zeros(y0.shape[1:]), Number(np.inf)
        layers = (
            [e.times[k] if k < len(e.times) else spread(never, e.shape) for e in self.events]
            for k in range(self.layers)
        )
        due = jnp.stack([self._fixed(nodes, zero) for nodes in layers])
        every = self._every(zero, y0, default=1)
        # One that repeats comes first at or after time 0; in a cycle, after it and within a period.
        late = jnp.where(jnp.isfinite(due), -lax.stop_gradient(due / every), 0)
        turns = jnp.floor(late + _SAME) + 1 if self.cyclic else jnp.maximum(jnp.ceil(late), 0)
        due = self._limited(jnp.where(self._flags("every"), due + turns * every, due), zero)
        due = jnp.where(due < 0, jnp.inf, due)
        locks = self.rhs.switches.locks(mode.level)
        true = (
            values_of(self.rhs.system, self._nodes("trigger"), zero, y0, self.rhs.p, None, locks)
            != 0
        )
        early = self._flags("at_start") & (not self.cyclic)
        sizes = (size_of(event.values) * event.remembers for event in self.events)
        return Agenda(
            due=due,
            soonest=jnp.where((true & early).any(0), 0, lax.stop_gradient(due).min((0, 1))),
            stored=tuple(jnp.zeros((self.layers, n, len(zero))) if n else None for n in sizes),
            armed=~true | early,
            spent=jnp.zeros_like(true),
            latest=zero - 1,
            burst=zero.astype(int),
            log=jnp.full((self.logged, 2, len(zero)), jnp.nan) if self.logged else None,
        )

    def _limited(self, due: Array, like: Scalar) -> Array:
        until = self._fixed(self._nodes("until", np.inf), like)
        return jnp.where(due > until * (1 + _SAME), jnp.inf, due)

    def fire(
        self, step: Step[Memory], crossing: Crossing, way: Vector, mask: Scalar
    ) -> tuple[Step[Memory], Vector]:
        """The step after any events at its end, and what the spans' areas gain there."""
        memory, t, rhs = step.memory, step.resume, self.rhs
        assert memory.agenda and memory.now and memory.next
        args, crossed = rhs.args_after(memory), (way != 0).any(0)
        stirred = (self.deciding.any(0) & (way != 0)).any(0) | (
            memory.agenda.soonest <= t * (1 + _SAME)
        )
        # A switch within a trigger's gap can change the trigger too.
        stirred |= (self.deciding.any(0) & (crossing.mode.level != memory.now.mode.level)).any(0)

        def settle(moment: _Moment) -> _Moment:
            own = self.deciding & (way != 0)
            first = own & (jnp.cumsum(own, 1) == 1) if own.shape[1] > 1 else own
            cause = jnp.where(
                own.any(1), jnp.where(first, crossing.shifts, 0).sum(1), crossing.shift
            )
            moment = moment._replace(rates=self._rates(t, moment.y, args, moment.mode), cause=cause)

            def turn(old: _Moment) -> _Moment:
                new = self._execute(self._schedule(old, t, args, way), t, args, crossed)
                return lanes.pick(old.going, new, old)

            return self._closed(lax.while_loop(lambda m: m.going.any(), turn, moment), t)

        none = jnp.zeros_like(step.code)
        start = _Moment(
            y=step.y1,
            mode=crossing.mode,
            rates=jnp.zeros_like(step.y1),
            agenda=memory.agenda,
            cause=jnp.zeros(memory.agenda.armed.shape),
            lead=crossing.shift,
            area=crossing.area,
            fired=none,
            code=none,
            going=mask & stirred,
        )
        after = lanes.only_if(start.going, settle, start)
        fired, no_derivative = after.fired > 0, memory.no_derivative
        if rhs.delayed:  # the echo of a jump does not carry the derivative of its time
            old, new = (values_of(rhs.system, rhs.delayed, t, y, rhs.p) for y in (step.y1, after.y))
            no_derivative |= fired & (jnp.abs(new - old) > 1e-9 * jnp.abs(old)).any(0)
        following = memory.next._replace(
            mode=after.mode, shift=after.lead, streak=jnp.maximum(memory.next.streak, 1)
        )
        memory = memory._replace(
            agenda=after.agenda,
            next=lanes.pick(fired, following, memory.next),
            no_derivative=no_derivative,
        )
        # Where no rate switches on the state, only firings can make a switch flip without end.
        flips = step.code == Code.CHATTERS
        slides = any(s.on_state for s in switches.branches(rhs.system, rhs.system.rates))
        code = jnp.where(flips & (not slides), Code.EVENT_CHATTERS, step.code)
        code = jnp.where((after.code != 0) & ((step.code == 0) | flips), after.code, code)
        return step._replace(
            y1=after.y, memory=memory, code=code, steps=step.steps - fired
        ), after.area

    def _rates(self, t: Scalar, y: Vector, args: Args, mode: Mode) -> Vector:
        rates = lax.stop_gradient(self.rhs.field(t, y, args._replace(mode=mode)))
        return jnp.where(jnp.isfinite(rates), rates, 0)

    def _at(
        self, nodes: Sequence[Node], m: _Moment, t: Scalar, args: Args, shift: Scalar | float = 0
    ) -> Vector:
        """The nodes' values at a time that moves by `shift`."""
        return self.rhs.branch(nodes, args)(t + shift, m.y + m.rates * shift, m.mode.level)

    def _schedule(self, m: _Moment, t: Scalar, args: Args, way: Vector) -> _Moment:
        """The moment, with a firing due for each trigger that has turned true."""
        if not self._flags("trigger").any():
            return m
        agenda, true = m.agenda, self._at(self._nodes("trigger"), m, t, args) != 0
        turns = true
        if self.equalities.any():  # two sides are equal only for the instant in which they cross
            level = jnp.where(self.equalities & (way != 0) & (m.fired == 0), 0, m.mode.level)
            instant = m._replace(mode=m.mode._replace(level=level))
            turns |= self._at(self._nodes("trigger"), instant, t, args) != 0
        rising = turns & agenda.armed & ~agenda.spent
        due = jnp.where(~true & ~self._flags("persistent"), jnp.inf, agenda.due)
        free = jnp.isinf(due)
        chosen = rising & free & (jnp.cumsum(free, 0) == 1 if self.layers > 1 else True)
        times, stored = [], []
        for event, rows, kept in zip(self.events, self.spans, agenda.stored, strict=True):
            shift = lanes.total(jnp.where(rising[rows], m.cause[rows], 0)) / jnp.maximum(
                rising[rows].sum(0), 1
            )
            wait = self._at([event.delay], m, t, args, shift) if event.delay else 0
            times.append(t + m.cause[rows] + wait)
            if kept is not None:
                own = jnp.tile(chosen[:, rows], (1, kept.shape[1] // len(times[-1]), 1))
                kept = jnp.where(own, self._at(event.values, m, t, args, shift), kept)
            stored.append(kept)
        when = jnp.concatenate(times)
        code = jnp.where(
            (rising & ~free.any(0) & self._flags("delay")).any(0), Code.TOO_MANY_PENDING, m.code
        )
        code = jnp.where((rising & ~(when >= t)).any(0), Code.NEGATIVE_DELAY, code)
        spent = agenda.spent | (rising & self._flags("once") & self._flags("persistent"))
        agenda = agenda._replace(
            due=jnp.where(chosen, when, due), stored=tuple(stored), armed=~true, spent=spent
        )
        return m._replace(agenda=agenda, code=code)

    def _next(self, m: _Moment, t: Scalar, args: Args) -> tuple[Array, Scalar]:
        """The firing to go next, by priority and then in the file's order; and any fatal tie."""
        due = lax.stop_gradient(m.agenda.due)
        ready = (due <= t * (1 + _SAME)) & (m.code == 0)
        if self._flags("priority").any():
            priority = jnp.nan_to_num(
                self._at(self._nodes("priority", -1e300), m, t, args), nan=-1e300
            )
            ready &= priority == jnp.where(ready, priority, -jnp.inf).max((0, 1))
        order = (
            np.arange(due.shape[1])[:, None] * self.layers + np.arange(self.layers)[:, None, None]
        )
        tied = (ready.any(0) & self._flags("fails_on_tie")).sum(0) > 1
        return order == jnp.where(ready, order, order.size).min((0, 1)), tied

    def _execute(self, m: _Moment, t: Scalar, args: Args, crossed: Scalar) -> _Moment:
        """The moment after the next firing. If none is due, it is over."""
        rhs, system, agenda = self.rhs, self.rhs.system, m.agenda
        chosen, tied = self._next(m, t, args)
        firing, going = chosen.any(0), chosen.any((0, 1))
        shift = lanes.slope_of(jnp.where(chosen, agenda.due, 0).sum((0, 1)))
        there = m.y + m.rates * shift
        state = dict(zip(system.states, system.split(there), strict=True))
        for event, rows, kept in zip(self.events, self.spans, agenda.stored, strict=True):
            if kept is None:
                values = self._at(event.values, m, t, args, shift)
            else:
                values = jnp.where(chosen[:, rows].any(1)[:, None], kept, 0).sum(0)
            each = unflattened(values, (node.shape for node in event.values))
            given = {f"value {k}": x for k, x in enumerate(each)}
            scope = Scope(
                {**state, **given, FIRING: firing[rows].reshape(*event.shape, -1) * 1.0}, jnp
            )
            state |= {name: scope.value(node) for name, node in event.changes}
        there = values_of(system, system.vector, t, list(state.values()), rhs.p)

        def gaps(y: Vector, mode: Mode) -> Vector:
            return lax.stop_gradient(rhs.gaps(t, y, args._replace(mode=mode)))

        before = gaps(m.y, m.mode)
        mode = rhs.switches.flip(
            lambda mode: gaps(there, mode), m.mode, before, jnp.zeros_like(before)
        )[0]
        rates = self._rates(t, there, args, mode)
        lead = jnp.where(crossed | (m.fired > 0), m.lead, shift)
        after = m._replace(y=there - rates * shift, mode=mode, rates=rates, lead=lead)
        if self.spanned:
            old, new = (lax.stop_gradient(self._at(self.spanned, x, t, args)) for x in (m, after))
            after = after._replace(area=m.area + jnp.nan_to_num(old - new) * (shift - lead))
        again = agenda.due + self._every(t, there)
        due = jnp.where(chosen, self._limited(again, t), agenda.due)
        agenda = agenda._replace(due=due, spent=agenda.spent | (firing & self._flags("once")))
        if agenda.log is not None:
            entry = jnp.stack([t, lanes.total(firing * np.arange(len(firing))[:, None])])
            place = np.arange(self.logged)[:, None] == jnp.isfinite(agenda.log[:, 0]).sum(0)
            agenda = agenda._replace(log=jnp.where(place[:, None], entry, agenda.log))
        code = jnp.where(m.fired > _CASCADE + chosen[..., 0].size, Code.EVENT_CHATTERS, m.code)
        code = jnp.where(tied, Code.EVENTS_TIE, code)
        code = jnp.where(jnp.isfinite(there).all(0), code, Code.NOT_FINITE)
        after = after._replace(
            agenda=agenda,
            cause=jnp.broadcast_to(shift, m.cause.shape),
            fired=m.fired + 1,
            code=code,
        )
        return lanes.pick(going, after, m._replace(going=going))

    def _closed(self, m: _Moment, t: Scalar) -> _Moment:
        """The moment once all its firings are done, with the next time and any chatter noted."""
        agenda, fired = m.agenda, m.fired > 0
        soonest = lax.stop_gradient(agenda.due).min((0, 1))
        every = lax.stop_gradient(self._every(t, m.y)).min(0)
        brief = (t - agenda.latest < 1e-7 * t) | (every < 1e-6)
        burst = jnp.where(fired, brief * (agenda.burst + 1), agenda.burst)
        agenda = agenda._replace(
            soonest=soonest,
            burst=burst,
            latest=jnp.where(fired, lax.stop_gradient(t), agenda.latest),
        )
        code = jnp.where(
            (burst > _BURST + len(agenda.armed)) & (m.code == 0), Code.EVENT_CHATTERS, m.code
        )
        return m._replace(agenda=agenda, code=code)

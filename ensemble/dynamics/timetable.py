"""The events of an adjoint or stochastic run. They fire one at a time, in the file's order.

The timetable has an entry for each of an event's times, or for its trigger, and for each label.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from ensemble.dynamics.evaluation import changed_by
from ensemble.expressions.array_nodes import spread
from ensemble.expressions.nodes import ZERO, Node, Number
from ensemble.model.equations.system import Event, System
from ensemble.numerics import lanes
from ensemble.numerics.lanes import Scalar, Vector

_SAME = 1e-13  # of a time: what lies closer is at the same moment
_NEVER = Number(np.inf)


def is_plain(event: Event) -> bool:
    """Whether a timetable can hold this event."""
    return not (event.delay or event.priority or event.fails_on_tie)


class Timetable:
    """A system's events. `values` gives nodes at a time and a state, and in some branches."""

    def __init__(self, system: System, values: Callable[..., Vector]) -> None:
        self.system, self._values = system, values
        self._entries = [(x, time) for x in system.events for time in x.times or (_NEVER,)]
        self.once = self._flags("once")
        self.triggers = self._nodes("trigger", ZERO)
        self._triggered, self._repeats = self._flags("trigger"), self._flags("every")

    def _flags(self, field: str) -> np.ndarray:
        """Whether each entry's event has this field set, as [entry, 1]."""
        sizes = [int(np.prod(event.shape)) for event, _ in self._entries]
        is_set = [bool(getattr(event, field)) for event, _ in self._entries]
        return np.repeat(np.array(is_set, bool), sizes)[:, None]

    def _nodes(self, field: str, default: Node) -> list[Node]:
        return [spread(getattr(x, field) or default, x.shape) for x, _ in self._entries]

    def _limited(self, due: Vector, t: Scalar, y: Vector) -> Vector:
        until = lax.stop_gradient(self._values(self._nodes("until", _NEVER), t, y))
        return jnp.where((due < 0) | (due > until * (1 + _SAME)), jnp.inf, due)

    def first_due(self, zero: Scalar, y0: Vector) -> Vector:
        """When each entry first comes up, at or after time 0."""
        due = self._values([spread(time, x.shape) for x, time in self._entries], zero, y0)
        every = self._values(self._nodes("every", Number(1.0)), zero, y0)
        skipped = jnp.ceil(-lax.stop_gradient(due) / lax.stop_gradient(every))
        skipped = jnp.where(self._repeats & (due < 0), skipped, 0)
        return self._limited(due + skipped * every, zero, y0)

    def holding(self, t: Scalar, y: Vector, level: Vector | None = None) -> Vector:
        """Whether each entry has a trigger that holds."""
        return self._values(self.triggers, t, y, level) != 0

    def first_armed(self, zero: Scalar, y0: Vector, level: Vector | None = None) -> Vector:
        """Whether each entry is to fire as soon as its trigger holds."""
        return self._flags("at_start") | ~self.holding(zero, y0, level)

    def next(self, t: Scalar, due: Vector, rising: Vector, end: Scalar) -> tuple[Scalar, Vector]:
        """The time of the next firing, or else `end`; and the entry that fires, if any does."""
        if not self._entries:
            return end, rising
        due = jnp.where(rising, t, due)
        soonest = jnp.minimum(due.min(0), end)
        ready = due <= soonest * (1 + _SAME)
        return soonest, ready & (jnp.cumsum(ready, axis=0) == 1)

    def time_of(self, firing: Vector, t: Scalar, due: Vector, end: Scalar) -> Scalar:
        """`end`, with the derivatives of the time of what fires there. A leg began at `t`."""
        if not self._entries:
            return end
        when = jnp.where(firing, jnp.where(self._triggered, t, due), 0)
        return end + lanes.slope_of(lanes.total(when))

    def fired(
        self,
        firing: Vector,
        t: Scalar,
        y: Vector,
        due: Vector,
        level: Vector | None,
        amounts: Callable[[Event, Vector], Vector] = lambda event, values: values,
    ) -> tuple[Vector, Vector]:
        """The state and the due times after this firing. `amounts` may change its right sides."""
        if not self._entries:
            return y, due
        system, start = self.system, 0
        state = dict(zip(system.states, system.split(y), strict=True))
        for event in system.events:
            times, labels = max(len(event.times), 1), int(np.prod(event.shape))
            fires = firing[start : start + times * labels].reshape(times, labels, -1).any(0)
            values = amounts(event, self._values(event.values, t, y, level))
            state |= changed_by(event, state, values, fires)
            start += times * labels
        y = self._values(system.vector, t, list(state.values()))
        again = jnp.where(self._repeats, due + self._values(self._nodes("every", ZERO), t, y), -1)
        return y, jnp.where(firing, self._limited(again, t, y), due)

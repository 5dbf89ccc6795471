"""One leg of a run: from a point of a mesh, a jump or an event to whichever of them comes next.

`decided` finds where a leg ends, without derivatives. `advance` then takes it as a smooth function
of where it began, so it can be differentiated in reverse.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ensemble.arrays import Value
from ensemble.dynamics.evaluation import Parameters, values_of
from ensemble.dynamics.timetable import Timetable
from ensemble.expressions.array_evaluation import unflattened
from ensemble.expressions.array_nodes import Shape, size_of
from ensemble.expressions.nodes import Node
from ensemble.model.equations import switches
from ensemble.model.equations.system import System
from ensemble.numerics import lanes
from ensemble.numerics.integration.switching import Mode, Switches
from ensemble.numerics.lanes import Scalar, Vector


@dataclass(frozen=True, eq=False)
class Supplied(Node):
    """A control, whose value at any time comes from the mesh."""

    time: Node
    name: str
    dims: Shape

    @cached_property
    def shape(self) -> Shape:
        """The sizes of its strata."""
        return self.dims


class Stretch(NamedTuple):
    """One step of the mesh, along which each control runs straight."""

    times: Array  # its two ends
    controls: Array  # [end, control, lane]


class Carried(NamedTuple):
    """All that a leg hands on that has derivatives."""

    t: Scalar
    y: Vector
    seen: Vector  # what is observed here; for a peak, the highest so far in this step of the mesh
    due: Vector  # when each of the timetable's entries comes up next


class Branches(NamedTuple):
    """All else that it hands on."""

    level: Vector  # of each switch
    armed: Vector  # whether each of the timetable's entries fires once its trigger holds
    spent: Vector


class Leg(NamedTuple):
    """How a leg goes."""

    end: Scalar
    arrives: Scalar  # whether that is the end of the mesh's step
    level: Vector
    slowness: Vector  # for a switch that ends it, 1 over the rate of its gap; for the others 0
    firing: Vector  # the timetable's entry that fires at its end, if any


def jumps(system: System) -> Switches:
    """The switches that a leg ends at. It passes over a kink, where the rates do not jump."""
    triggers = [event.trigger for event in system.events if event.trigger]
    found = switches.find(system, [*system.rates, *triggers])
    followed = [replace(switch, on_state=True) for switch in found if switch.kind == "jump"]
    return Switches(followed, slides=False)


class Legs:
    """The legs within one step of the mesh. The last `peaks` of `observed` are peaks."""

    def __init__(
        self, system: System, p: Parameters, stretch: Stretch, observed: Sequence[Node], peaks: int
    ) -> None:
        self.system, self.p, self.stretch = system, p, stretch
        self.observed, self.peaks = observed, peaks
        self.switches = jumps(system)
        self.timetable = Timetable(system, self.values)
        self.has_breaks = bool(self.switches.switches or system.events)
        self._gaps = [switch.level.gap for switch in self.switches.switches]
        self._controls = [node for _, node in system.definitions if isinstance(node, Supplied)]

    def values(
        self, wanted: Sequence[Node], t: Scalar, y: Vector | list, level: Vector | None = None
    ) -> Vector:
        """`wanted` as [value, lane], in the branches of `level` if it is given."""
        (start, end), (first, last) = self.stretch
        per_time = jnp.where(end > start, 1 / (end - start), 0)
        now = first + (t - start) * per_time * (last - first)
        each = unflattened(now, (node.shape for node in self._controls))
        known: dict[Node, Value] = dict(zip(self._controls, each, strict=True))
        locks = None if level is None or not self._gaps else self.switches.locks(level)
        return values_of(self.system, wanted, t=t, y=y, p=self.p, locks=locks, known=known)

    def first_place(self, y0: Vector) -> Carried:
        """The place at time 0."""
        zero = jnp.zeros(y0.shape[1:])
        seen = jnp.zeros((size_of(self.observed), len(zero)))
        return Carried(t=zero, y=y0, seen=seen, due=self.timetable.first_due(zero, y0))

    def first_branches(self, place: Carried) -> Branches:
        """The branches at time 0."""
        level = self.switches.natural(self.values(self._gaps, place.t, place.y))
        armed = self.timetable.first_armed(place.t, place.y, level)
        return Branches(level=level, armed=armed, spent=jnp.zeros_like(armed))

    def _stepped(self, t0: Scalar, t1: Scalar, y: Vector, level: Vector) -> Vector:
        """The state at t1, by the classical Runge-Kutta method."""
        h, rates = t1 - t0, self.system.rates
        k1 = self.values(rates, t0, y, level)
        k2 = self.values(rates, t0 + h / 2, y + h / 2 * k1, level)
        k3 = self.values(rates, t0 + h / 2, y + h / 2 * k2, level)
        k4 = self.values(rates, t1, y + h * k3, level)
        return y + h / 6 * (k1 + 2 * (k2 + k3) + k4)

    def decided(self, place: Carried, branches: Branches) -> tuple[Leg, Branches]:
        """The next leg, and the branches at its end, before any firing."""
        level = branches.level
        end = jnp.broadcast_to(self.stretch.times[1], place.t.shape)
        holds = self.timetable.holding(place.t, place.y, level)
        armed = branches.armed | ~holds
        end, firing = self.timetable.next(place.t, place.due, holds & armed & ~branches.spent, end)
        leg = Leg(end, ~firing.any(0), level, slowness=jnp.zeros_like(level), firing=firing)
        if self._gaps:
            leg, level = self._cut_at_a_jump(place, leg)
        spent = branches.spent | (leg.firing & self.timetable.once)
        return leg, Branches(level=level, armed=armed & ~leg.firing, spent=spent)

    def _cut_at_a_jump(self, place: Carried, leg: Leg) -> tuple[Leg, Vector]:
        """The leg as far as the first jump on its way, and the levels after that."""
        t0, y0, mode = place.t, place.y, Mode.free(leg.level)
        h = leg.end - t0
        y1 = self._stepped(t0, leg.end, y0, leg.level)
        f0 = self.values(self.system.rates, t0, y0, leg.level)
        f1 = self.values(self.system.rates, leg.end, y1, leg.level)

        def path(t: Scalar) -> Vector:
            """Hermite's cubic through the two ends."""
            s = jnp.where(h > 0, (t - t0) / h, 0)
            bend = (1 - 2 * s) * (y1 - y0) + h * ((s - 1) * f0 + s * f1)
            return y0 + s * (y1 - y0) + s * (s - 1) * bend

        def gaps(t: Scalar, y: Vector, mode: Mode) -> Vector:
            return self.values(self._gaps, t, y, mode.level)

        leaves, _, end = self.switches.exit(gaps, path, mode, span=(t0, leg.end), wanted=h > 0)
        gap, speed = jax.jvp(lambda t: gaps(t, path(t), mode), (end,), (jnp.ones_like(end),))
        way = jnp.where(leaves, self.switches.crossed(mode, gaps(t0, y0, mode), gap), 0)
        is_first = (way != 0) & (jnp.cumsum(way != 0, axis=0) == 1)
        after, _ = self.switches.flip(lambda new: gaps(end, path(end), new), mode, gap, way)
        cut = leg._replace(
            end=end,
            arrives=leg.arrives & ~leaves,
            slowness=jnp.where(is_first & (speed != 0), 1 / speed, 0),
            firing=leg.firing & ~leaves,
        )
        return cut, after.level

    def advance(self, place: Carried, leg: Leg, is_first: Array) -> tuple[Carried, Vector]:
        """The place at the leg's end, and the state there before any firing.

        `is_first` says whether the leg begins a step of the mesh.
        """
        if self.has_breaks:
            t0, t1 = place.t, self.timetable.time_of(leg.firing, place.t, place.due, leg.end)
        else:
            t0, t1 = (jnp.broadcast_to(t, place.t.shape) for t in self.stretch.times)
        before = self._stepped(t0, t1, place.y, leg.level)
        if self._gaps:
            # The shift is 0, and has the derivatives of the time at which the gap closes.
            gap = jnp.where(leg.slowness != 0, self.values(self._gaps, t1, before, leg.level), 0)
            shift = -lanes.total(lanes.slope_of(gap) * leg.slowness)
            rates = lax.stop_gradient(self.values(self.system.rates, t1, before, leg.level))
            t1, before = t1 + shift, before + rates * shift
        y, due = self.timetable.fired(leg.firing, t1, before, place.due, leg.level)
        seen = self.values(self.observed, t1, y)
        if self.peaks and self.has_breaks:
            earlier = self.values(self.observed[-self.peaks :], t1, before, leg.level)
            earlier = lanes.larger(
                jnp.where(is_first, -jnp.inf, place.seen[-self.peaks :]), earlier
            )
            seen = jnp.concatenate(
                [seen[: -self.peaks], lanes.larger(earlier, seen[-self.peaks :])]
            )
        return Carried(t=t1, y=y, seen=seen, due=due), before

    def settled(self, branches: Branches, before: Vector, place: Carried) -> Branches:
        """The branches once a firing has moved the state from `before`."""
        if not (self._gaps and self.system.events):
            return branches
        gap = self.values(self._gaps, place.t, before, branches.level)
        mode, _ = self.switches.flip(
            lambda new: self.values(self._gaps, place.t, place.y, new.level),
            Mode.free(branches.level),
            gap,
            way=jnp.zeros_like(gap),
        )
        return branches._replace(level=mode.level)

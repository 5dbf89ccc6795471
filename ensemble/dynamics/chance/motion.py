"""What every way of stepping a stochastic run shares: its rates, its clocks and its transitions.

Each channel has a clock, which runs at the channel's rate and rings after a waiting time of its
own (Anderson 2007). The n-th waiting time of a channel is the same in every scenario, which keeps
their runs close together.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ensemble.dynamics.evaluation import Parameters, values_of
from ensemble.expressions.nodes import Node
from ensemble.model.equations.jump_process import JumpProcess
from ensemble.numerics import lanes, random_numbers, sparse_rows
from ensemble.numerics.integration.switching import Switches
from ensemble.numerics.lanes import Scalar, Vector
from ensemble.status import Code

AT_ONCE = 1e-300  # what is left on a clock that rounding has taken to 0
_ROUNDING = 1e-9  # a rate may lie this far below 0, as 1 + cos(x) does
_SHORT_OF = 1e-3  # the share of the way to a switch that a step leaves, so as not to cross it


class Stream(IntEnum):
    """The uses of a run's random numbers, each of which has a stream of its own."""

    CLOCKS, LEAPS, START, EVENTS = range(4)


class Walk(NamedTuple):
    """Where each run has got to."""

    t: Scalar
    y: Vector
    left: Vector  # on each channel's clock
    rings: Vector  # of each clock so far
    code: Scalar  # as a double, since mixed widths slow the lanes
    # These are None where every rate holds still between transitions.
    h: Scalar | None = None  # the step that the error allows
    cap: Scalar | None = None  # on the next step alone
    steps: Scalar | None = None


class Motion:
    """A process with its parameters, and a key for each run."""

    def __init__(self, process: JumpProcess, p: Parameters, key: Array, span: Array) -> None:
        self.process, self.p, self.key = process, p, key
        self.instant = 1e-10 * span  # a step that is taken whatever it crosses
        self.channels, self.system = process.channels, process.system
        self.numbers = np.arange(len(self.channels), dtype=float)[:, None]
        self._changes = self.channels.changes(len(self.system.compartments))
        self._switches = Switches(process.switches, slides=False)
        self._of_clocks = self.stream(Stream.CLOCKS)

    def stream(self, use: Stream) -> Array:
        """The key of each run for one use."""
        return random_numbers.mixed(self.key, jnp.uint64(use))

    def values(
        self, wanted: Sequence[Node], t: Scalar, y: Vector | list, level: None = None
    ) -> Vector:
        """`wanted` as [value, lane]. No switch is held at a level."""
        return values_of(self.system, wanted, t=t, y=y, p=self.p)

    def first_walk(self, y0: Vector) -> Walk:
        """At time 0. A start that is not whole is rounded at random, in a way that keeps totals."""
        zero, is_whole = jnp.zeros(y0.shape[1:]), self.process.is_whole[:, None]
        offset = random_numbers.uniform(self.stream(Stream.START), zero)
        so_far = jnp.cumsum(jnp.where(is_whole, y0, 0), axis=0)
        floors = jnp.floor(jnp.concatenate([zero[None], nearly_whole(so_far)]) + offset)
        y = jnp.where(is_whole, floors[1:] - floors[:-1], y0)
        return Walk(
            t=zero,
            y=y,
            left=random_numbers.exponential(self._of_clocks, self.numbers + zero),
            rings=jnp.zeros((len(self.channels), len(zero))),
            code=self.unless_negative(y, zero),
        )

    def unless_negative(self, y: Vector, code: Scalar) -> Scalar:
        """The code, or that of a number of individuals below 0."""
        is_negative = (self.process.is_whole[:, None] & (y < 0)).any(0)
        return jnp.where((code == 0) & is_negative, float(Code.TAKES_TOO_MANY), code)

    def rates(self, t: Scalar, y: Vector) -> tuple[Vector, Scalar]:
        """Each channel's rate, and any code for them. None takes more than there are."""
        system = self.system.with_empty_groups
        rates = values_of(system, self.channels.rates, t=t, y=y, p=self.p)
        for rows, counts in sparse_rows.layers(self.channels.takes):
            needed = np.where(counts > 0, counts, -np.inf)
            rates = jnp.where(lanes.take(y, rows) >= needed, rates, 0)
        code = jnp.where(rates.min(0) < -_ROUNDING, float(Code.NEGATIVE_RATE), 0.0)
        code = jnp.where(jnp.isfinite(lanes.total(rates)), code, float(Code.NOT_FINITE))
        return lanes.larger(rates, jnp.zeros_like(rates)), code

    def drift(self, t: Scalar, y: Vector) -> Vector:
        """The rate of each state between transitions."""
        return values_of(self.system.with_empty_groups, self.system.rates, t=t, y=y, p=self.p)

    def moved(self, t: Scalar, y: Vector, transitions: Vector) -> Vector:
        """The state after so many transitions of each channel, with what they add to any count."""
        after = y + sparse_rows.times(self._changes, transitions)
        for tally in self.process.tallies:
            gain = sparse_rows.times(tally.channels, transitions)
            gain = jnp.where(gain > 0, gain * self.values([tally.weight], t, y), 0)
            after += lanes.embed(gain, self.system.spans[tally.state], len(y))
        return after

    def rung(self, walk: Walk, rings: Vector, run_down: Vector) -> Walk:
        """The walk once its clocks have run down by so much, and at most one of them has rung."""
        count = walk.rings + rings
        place = lanes.total(rings * (count * len(self.channels) + self.numbers))
        left = walk.left - run_down + rings * random_numbers.exponential(self._of_clocks, place)
        return walk._replace(
            y=self.moved(walk.t, walk.y, rings),
            left=lanes.larger(left, jnp.full_like(left, AT_ONCE)),
            rings=count,
        )

    def before_a_switch(self, t: Scalar, y: Vector, h: Scalar, y1: Vector) -> Scalar:
        """A shorter step, if this one would cross a switch; and otherwise infinity."""
        switches = self._switches
        if not switches.switches:
            return jnp.full_like(h, jnp.inf)
        gaps = [switch.level.gap for switch in switches.switches]
        first, last = self.values(gaps, t, y), self.values(gaps, t + h, y1)
        level = switches.natural(first)
        edge = jnp.where(switches.whole, level + (last > first), 0)
        share = jnp.where(switches.natural(last) != level, (edge - first) / (last - first), jnp.inf)
        shorter = jnp.maximum(h * (1 - _SHORT_OF) * share.min(0), self.instant)
        return jnp.where((h > self.instant) & (shorter < h), shorter, jnp.inf)


def nearly_whole(x: Array) -> Array:
    """x, or the whole number from which only rounding parts it."""
    return jnp.where(jnp.abs(x - jnp.round(x)) <= 1e-12 * jnp.abs(x), jnp.round(x), x)


def first_of(waits: Vector, soonest: Scalar, rings: Scalar) -> Vector:
    """1 for the channel whose wait is the soonest, in the lanes where one `rings`."""
    places = np.arange(len(waits), dtype=float)[:, None]
    chosen = jnp.where(waits <= soonest, places, np.inf).min(0)  # the first, if two tie
    return jnp.where(places == jnp.where(rings, chosen, -1), 1.0, 0.0)

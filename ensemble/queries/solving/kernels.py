"""Which kernels a request needs, and where each of its readings lies among their columns."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ensemble.dynamics.at_state import AtState
from ensemble.dynamics.periodic.kernel import CYCLE_STATISTICS, PeriodicReproduction
from ensemble.dynamics.reproduction import attempts as when_disease_free
from ensemble.dynamics.retries import Attempt
from ensemble.dynamics.trajectory import attempts as in_time
from ensemble.dynamics.trajectory.kernel import STATISTICS
from ensemble.expressions.array_nodes import Pick, rows_of, size_of
from ensemble.expressions.nodes import Cumulative, Delay, EffectiveNumber, Node
from ensemble.model.equations.hidden_states import with_hidden
from ensemble.model.equations.system import System
from ensemble.model.model import Model
from ensemble.model.outputs.readings import (
    AtEquilibrium,
    AtTimes,
    Course,
    Firings,
    OverCycle,
    OverSpan,
    PartOfR0,
    ReproductionNumber,
    TimeBelowZero,
    Timed,
)
from ensemble.numerics.linear_algebra import LARGE
from ensemble.numerics.solvers import choice
from ensemble.queries.solving import by_diffrax
from ensemble.queries.solving.request import Request
from ensemble.queries.solving.ways.at_state import at_state
from ensemble.queries.solving.ways.choice import Ways, structure_of
from ensemble.queries.solving.ways.way import ByKernels, Way

_FEW = 2  # elements of an array, beyond which a kernel gives the whole array
_SPARE = 2**17  # numbers that one draw may compute in vain, to save a compilation
_FEWEST_TIMES, _MOST_TIMES = 128, 4096  # that this makes room for
_NEAR_THE_END = 0.99  # of a span: a time that is saved to tell a plateau from a peak


class Spot(NamedTuple):
    """Where a reading lies among what a kernel gives."""

    columns: np.ndarray | None  # in the reading's own shape; or None, if it is the whole array
    array: str = "value"


@dataclass(frozen=True)
class Solve:
    """One solve of every draw, and the readings that it gives."""

    way: Way
    spots: dict[Hashable, Spot]  # by the reading's name, which for an output is that output
    # If the model must repeat with its period: what must repeat beside its rates.
    periodic: Sequence[Node] | None = None
    starts_on_cycle: bool = False  # if so, the model must repeat before time 0
    by_chance: bool = False  # if so, each row ends with its draw's number


def solves(
    model: Model,
    system: System,
    request: Request,
    wrt: Sequence[int],
    data: Sequence[np.ndarray] = (),
) -> Iterator[Solve]:
    """The fewest solves that give every reading, and its derivatives to the inputs at `wrt`."""
    readings = request.readings(system)

    def of_kind(kind: Any) -> dict[Hashable, Any]:
        return {name: reading for name, reading in readings.items() if isinstance(reading, kind)}

    planner = _Planner(Ways(model, request, wrt=wrt, data=data), system)
    # R0 goes first, since it takes the longest to compile and the others are traced meanwhile.
    if numbers := of_kind(ReproductionNumber | PartOfR0):
        yield planner.reproduction(numbers)
    if settled := of_kind(AtEquilibrium):
        yield planner.equilibrium(settled)
    if cyclic := of_kind(OverCycle):
        yield planner.cycle(cyclic)
    timed = of_kind(Timed)
    if request.chance:
        if timed:
            yield planner.runs(timed)
        return
    if timed and all(_is_the_start(system, reading) for reading in timed.values()):
        yield planner.start(timed)
        return
    later = {}
    if of_kind(OverSpan):  # a span ends where its solve does, so a later time needs another
        until = request.until or 0
        later = {name: x for name, x in of_kind(AtTimes).items() if x.times[-1] > until}
    if sooner := {name: reading for name, reading in timed.items() if name not in later}:
        yield planner.trajectory(sooner)
    if later:
        yield planner.trajectory(later)


def _is_the_start(system: System, reading: Timed) -> bool:
    """Whether the reading follows from a large model's [start] alone, as a target's often does."""
    if not (system.start and isinstance(reading, AtTimes) and reading.times.tolist() == [0]):
        return False
    nodes = system.nodes([reading.expression])
    needs_a_run = any(isinstance(node, Delay | Cumulative | EffectiveNumber) for node in nodes)
    return len(system.compartments) > LARGE and not system.events and not needs_a_run


class _Planner:
    """Makes the solve for each family of readings."""

    def __init__(self, ways: Ways, system: System) -> None:
        self.ways, self.system = ways, system
        self.request, self.settings, self.wrt = ways.request, ways.request.solver, ways.wrt
        self._on_cycle = bool(system.start and system.start.period)

    def equilibrium(self, readings: Mapping[Hashable, AtEquilibrium]) -> Solve:
        wanted, rows = _packed(reading.expression for reading in readings.values())
        rough = all(reading.rough for reading in readings.values())
        if rough:  # it begins a branch, and any start will do
            way = self.ways.by_matrices(self.system, wanted, rough=True)
        else:
            way = self.ways.from_start(
                with_hidden(self.system, ())[0],
                then=lambda handed: self.ways.to_rest(self.system, wanted, handed=handed),
            )
        columns = way.columns["wanted"]
        spots = {name: Spot(columns[rows[x.expression]]) for name, x in readings.items()}
        return Solve(way, spots, starts_on_cycle=self._on_cycle and not rough)

    def reproduction(self, readings: Mapping[Hashable, ReproductionNumber | PartOfR0]) -> Solve:
        wanted = list(dict.fromkeys(readings.values()))
        numbers = tuple(x for x in wanted if isinstance(x, ReproductionNumber))
        structure = structure_of(self.ways.model, self.system)
        # The kernel of a periodic R0 has no F and V, so those come from the ordinary one.
        is_periodic = bool(self.system.period) and len(numbers) == len(wanted)
        if is_periodic:
            compute = PeriodicReproduction(
                system=with_hidden(self.system, ())[0],
                solver=choice.choose(self.settings.solver, self.settings.rtol),
                origins=structure.origins,
                numbers=numbers,
                differentiates=bool(self.wrt),
            )
            way = self.ways.by_shooting(compute)
        else:
            attempts = when_disease_free.attempts(
                self.system,
                structure,
                wanted,
                directions=self.ways.leading_inputs(self.system),
                strict=self.settings.strict,
            )
            way = ByKernels(attempts, wrt=self.wrt, data=self.ways.data)
        columns = way.columns
        spots = {}
        for name, reading in readings.items():
            if isinstance(reading, PartOfR0):
                spots[name] = Spot(columns[reading.part])
            else:
                spots[name] = Spot(columns["numbers"][numbers.index(reading)])
        return Solve(way, spots, periodic=() if is_periodic else None)

    def cycle(self, readings: Mapping[Hashable, OverCycle]) -> Solve:
        expressions = [reading.expression for reading in readings.values()]
        wanted, rows = _packed(expressions)
        system, followed = with_hidden(self.system, wanted)
        way = self.ways.from_start(
            system, then=lambda handed: self.ways.to_cycle(system, followed, handed=handed)
        )
        by_statistic = dict(zip(CYCLE_STATISTICS, way.columns["wanted"], strict=True))
        spots = {
            name: Spot(by_statistic[reading.statistic][rows[reading.expression]])
            for name, reading in readings.items()
        }
        return Solve(way, spots, periodic=expressions, starts_on_cycle=self._on_cycle)

    def start(self, readings: Mapping[Hashable, AtTimes]) -> Solve:
        """Readings at time 0 that `_is_the_start`. No solver need be compiled for them."""
        wanted, rows = _packed(reading.expression for reading in readings.values())
        system, at_zero = with_hidden(self.system, wanted)
        compute = AtState(system.with_constants(), at_zero)
        way = self.ways.from_start(
            system,
            then=lambda handed: at_state(compute, wrt=self.wrt, data=self.ways.data, handed=handed),
        )
        columns = way.columns["wanted"]
        spots = {name: Spot(columns[rows[x.expression]]) for name, x in readings.items()}
        return Solve(way, spots, starts_on_cycle=self._on_cycle)

    def runs(self, readings: Mapping[Hashable, Timed]) -> Solve:
        from ensemble.queries.solving.ways.by_runs import ByRuns  # which few questions need

        way = ByRuns(self.ways, self.system, readings)
        spots = dict.fromkeys(readings, Spot(None, array="runs"))
        spots.update(zip(way.outputs, map(Spot, way.columns.values()), strict=False))
        return Solve(way, spots, starts_on_cycle=self._on_cycle, by_chance=True)

    def trajectory(self, readings: Mapping[Hashable, Timed]) -> Solve:
        followed, rows = self._followed(list(readings.values()))
        attempts = self._in_time(followed)
        also = ["negative"] if any(isinstance(x, TimeBelowZero) for x in readings.values()) else []
        way = self.ways.from_start(
            with_hidden(self.system, [*followed.sampled, *followed.spanned])[0],
            then=lambda handed: self.ways.through_the_loop(attempts, handed=handed, also=also),
            with_past=True,
        )
        columns = way.columns
        sampled_rows = rows_of(followed.sampled)
        spanned_rows = [row for node in followed.spanned for row in sampled_rows[node]]

        def spot(reading: Timed) -> Spot:
            match reading:
                case AtTimes(expression, times):
                    saved = np.searchsorted(followed.times, times)
                    return Spot(columns["sampled"][saved, rows[expression]])
                case Course(expressions, times):
                    elements = np.concatenate([rows[node].ravel() for node in expressions])
                    saved = np.searchsorted(followed.times, times)
                    return Spot(columns["sampled"][np.ix_(saved, elements)])
                case OverSpan(expression, statistic):
                    row = spanned_rows.index(int(rows[expression]))
                    return Spot(columns["spanned"][STATISTICS.index(statistic), row])
                case Firings(part):
                    return Spot(columns["firings"][:, ("time", "event").index(part)])
                case TimeBelowZero():
                    return Spot(np.array(0), array="negative")

        spots = {name: spot(reading) for name, reading in readings.items()}
        return Solve(way, spots, starts_on_cycle=self._on_cycle)

    def _followed(
        self, readings: Sequence[Timed]
    ) -> tuple[in_time.Followed, dict[Node, np.ndarray]]:
        """What one trajectory must give for these readings, and the rows of each expression."""
        expressions: list[Node] = []
        over_the_span, times, firings = [], [], 0
        for reading in readings:
            if isinstance(reading, AtTimes):
                expressions.append(reading.expression)
                times.append(reading.times)
            elif isinstance(reading, Course):
                expressions += reading.expressions
                times.append(reading.times)
            elif isinstance(reading, OverSpan):
                expressions.append(reading.expression)
                over_the_span.append(reading.expression)
                times.append(np.array([_NEAR_THE_END, 1]) * (self.request.until or 0))
            elif isinstance(reading, Firings):
                times.append(np.array([reading.end]))
                firings = reading.most
        # A kernel must save something, even if only the firings are wanted.
        sampled, rows = _packed(expressions or self.system.observed(self.system.states[:1]))
        # What a span follows is among what is sampled, so it is packed in the same way.
        needed = {int(rows[node]) for node in over_the_span}
        spanned = [node for node, span in rows_of(sampled).items() if not needed.isdisjoint(span)]
        saved = np.unique(np.concatenate(times))
        if self.request.alone:
            saved = self._padded(saved, sampled)
        followed = in_time.Followed(
            sampled, saved, spanned=spanned, firings=firings, one_draw=self.request.alone
        )
        return followed, rows

    def _padded(self, times: np.ndarray, sampled: Sequence[Node]) -> np.ndarray:
        """`times` after copies of the first, up to a length that other questions will share."""
        states = len(self.system.compartments)
        work = states**2 if EffectiveNumber() in sampled else states  # Rt needs a matrix
        at_one_time = (size_of(sampled) + work) * (1 + len(self.wrt))
        room = max(len(times), min(max(_SPARE // at_one_time, _FEWEST_TIMES), _MOST_TIMES))
        power_of_two = 2 ** (room - 1).bit_length()
        return np.pad(times, (power_of_two - len(times), 0), "edge")

    def _in_time(self, followed: in_time.Followed) -> list[Attempt]:
        if self.settings.engine == "diffrax":
            by_diffrax.require_smooth(self.system, followed, self.settings)
            by_engine = in_time.by_diffrax
        else:
            by_engine = in_time.by_our_loop
        attempts = by_engine(self.system, followed, self.settings, directions=len(self.wrt))
        if followed.one_draw:
            attempts = [x._replace(kernel=x.kernel.in_one_lane()) for x in attempts]
        return attempts


def _packed(nodes: Iterable[Node]) -> tuple[list[Node], dict[Node, np.ndarray]]:
    """What a kernel must give for these expressions, and the rows of each, in its own shape.

    Many elements of one array are had by giving the whole of it.
    """
    nodes = list(dict.fromkeys(nodes))
    elements = [node for node in nodes if isinstance(node, Pick)]
    counts = Counter(node.array for node in elements)
    within: dict[Node, Pick] = {x: x for x in elements if counts[x.array] > _FEW}
    given = list(dict.fromkeys(within[x].array if x in within else x for x in nodes))
    rows = {node: np.reshape(span, node.shape) for node, span in rows_of(given).items()}
    for node in within.values():
        rows[node] = np.asarray(rows[node.array][tuple(np.array(node.picks))])
    return given, rows

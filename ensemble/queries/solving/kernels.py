"""Which kernels a request needs, and where each output lies among their columns."""

import functools
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ensemble.dynamics import retries
from ensemble.dynamics.periodic.kernel import CYCLE_STATISTICS, PeriodicReproduction, StableCycle
from ensemble.dynamics.structure.analysis import Structure, analyse
from ensemble.dynamics.trajectory import by_diffrax
from ensemble.dynamics.trajectory.kernel import STATISTICS
from ensemble.errors import InputError, notify, shorten
from ensemble.expressions.array_nodes import Pick, rows_of, size_of
from ensemble.expressions.nodes import EffectiveNumber, Node
from ensemble.model.equations.hidden_states import with_hidden
from ensemble.model.equations.system import System
from ensemble.model.model import Model
from ensemble.model.outputs.output import (
    AtEquilibrium,
    AtTimes,
    Output,
    OverCycle,
    OverSpan,
    ReproductionNumber,
)
from ensemble.numerics.solvers import choice
from ensemble.numerics.solvers.rodas4 import Rodas4
from ensemble.queries.solving.request import Request, Solver

_FEW = 2
_SPARE = 2**17  # numbers that one draw may compute in vain, to save a compilation
_ROOM = 128, 4096  # the least and the most times that this makes room for


class Batch(NamedTuple):
    """The outputs that one solve gives."""

    attempts: list[retries.Attempt]
    width: int  # the columns of the solve
    places: dict[Output, np.ndarray]  # which of them each output takes
    chosen: np.ndarray | None = None  # the inputs that its derivatives are to, if not the first


def structure_of(model: Model, system: System | None = None) -> Structure:
    """The model's conserved totals, counters and routes of infection, as `system` varies it."""
    arrays, own = model.quantities.arrays(), model.system
    baseline = (
        arrays[n].content if n in arrays else model.quantities[n].value for n in own.parameters
    )
    varied = tuple(name for name in own.parameters if system and name in system.by_draw)
    start = np.concatenate([model.array(name).ravel() for name in own.states], dtype=float)
    return analyse(replace(own, by_draw=varied), tuple(baseline), start.tobytes())


def _packed(nodes: Iterable[Node]) -> tuple[list[Node], dict[Node, int]]:
    """What a kernel must give for these numbers, and the row of each.

    Many elements of one array are had by giving the whole of it.
    """
    nodes = list(dict.fromkeys(nodes))
    counts = Counter(node.array for node in nodes if isinstance(node, Pick))
    within = {x: x.array if isinstance(x, Pick) and counts[x.array] > _FEW else x for x in nodes}
    rows = rows_of(dict.fromkeys(within.values()))
    places = {x: rows[array][0] for x, array in within.items()}
    for x in (x for x in nodes if isinstance(x, Pick) and within[x] != x):
        places[x] += int(np.ravel_multi_index(np.array(x.picks), x.array.shape))
    return list(rows), places


def is_implicit(solver: Solver) -> bool:
    """Whether the solver needs the Jacobian. One that cannot be used is refused."""
    return choice.choose(solver.solver, solver.rtol).is_implicit


def diffrax_obstacle(system: System, request: Request) -> str:
    """What keeps `diffeqsolve` from the request's trajectories, or "" if nothing does."""
    timed = [x.reading(system, request.series) for x in request.outputs if x.family == "trajectory"]
    sampled = [r.expression for r in timed if isinstance(r, AtTimes)]
    spanned = [r.expression for r in timed if isinstance(r, OverSpan)]
    return by_diffrax.obstacle(system, sampled, spanned)


def check_diffrax(system: System, request: Request) -> None:
    """Refuse what the diffrax engine cannot integrate, and say what is not its to solve."""
    if any(output.family == "trajectory" for output in request.outputs):
        _require_for_diffrax(request.solver, diffrax_obstacle(system, request))
    if others := [output.text for output in request.outputs if output.family != "trajectory"]:
        notify(
            "diffrax integrates the trajectories. R0, equilibria and cycles come from our own "
            f"searches, on the plain engine: {shorten(', '.join(others))}."
        )


def _require_for_diffrax(solver: Solver, obstacle: str) -> None:
    if obstacle:
        raise InputError(
            f"The diffrax engine is for smooth models, and this one has {obstacle}. Choose the "
            "plain engine, which steps to each of those."
        )
    if isinstance(choice.choose(solver.solver, solver.rtol), Rodas4):
        raise InputError("diffrax has no Rodas4. For a stiff model, choose its Kvaerno5.")


def in_time(
    system: System,
    sampled: Sequence[Node],
    spanned: Sequence[Node],
    times: np.ndarray,
    directions: int,
    solver: Solver,
    logged: int = 0,
    alone: bool = False,
) -> list[retries.Attempt]:
    """The attempts at a trajectory, under the user's settings; in one lane for a draw `alone`."""
    asked = system, sampled, spanned, times, directions
    settings = solver.solver, solver.rtol, solver.atol, solver.strict
    if solver.engine == "diffrax":
        _require_for_diffrax(solver, by_diffrax.obstacle(system, sampled, spanned))
        found = retries.by_diffrax(*asked, *settings)
    else:
        found = retries.trajectory(*asked, *settings, logged)
    return [x._replace(kernel=replace(x.kernel, lanes=1)) for x in found] if alone else found


def padded(
    system: System, sampled: Sequence[Node], times: np.ndarray, directions: int
) -> np.ndarray:
    """`times` after copies of the first, up to a length that other questions will share."""
    n = len(system.compartments)
    each = (size_of(sampled) + n ** (1 + (EffectiveNumber() in sampled))) * (1 + directions)
    room = max(len(times), min(max(_SPARE // each, _ROOM[0]), _ROOM[1]))
    return np.pad(times, (2 ** (room - 1).bit_length() - len(times), 0), "edge")


def batches(model: Model, system: System, request: Request, wrt: Sequence[int]) -> list[Batch]:
    """The fewest solves that give every output, and its derivatives to the inputs at `wrt`."""
    # Through a solver's loop each derivative costs a run, so only those asked for are carried.
    chosen, directions, gradient = np.array(wrt) if wrt else None, leading(system, wrt), bool(wrt)
    readings = {output: output.reading(system, request.series) for output in request.outputs}
    found, strict, rtol = [], request.solver.strict, request.solver.rtol
    solver = functools.partial(choice.choose, request.solver.solver, rtol)
    if settled := {o: r.expression for o, r in readings.items() if isinstance(r, AtEquilibrium)}:
        wanted, rows = _packed(settled.values())
        attempts = retries.equilibrium(
            system, structure_of(model, system), wanted, directions, gradient, strict
        )
        places = {o: np.array([rows[x]]) for o, x in settled.items()}
        found.append(Batch(attempts=attempts, width=size_of(wanted), places=places))
    if asked := {o: r for o, r in readings.items() if isinstance(r, ReproductionNumber)}:
        numbers = list(dict.fromkeys(asked.values()))
        structure = structure_of(model, system)
        if system.period:
            whole, origins = with_hidden(system, ())[0], structure.origins
            kernel = PeriodicReproduction(whole, solver(), origins, tuple(numbers), gradient)
            attempts = retries.periodic(kernel, len(wrt), rtol, strict)
        else:
            attempts = retries.reproduction(
                system, structure, numbers, directions, gradient, strict=strict
            )
        places = {o: np.array([numbers.index(x)]) for o, x in asked.items()}
        own = chosen if system.period else None
        found.append(Batch(attempts=attempts, width=len(numbers), places=places, chosen=own))
    if cyclic := {o: r for o, r in readings.items() if isinstance(r, OverCycle)}:
        wanted, rows = _packed(r.expression for r in cyclic.values())
        cycle = StableCycle(with_hidden(system, wanted)[0], solver(), tuple(wanted), gradient)
        attempts, count = retries.periodic(cycle, len(wrt), rtol, strict), size_of(wanted)
        places = {
            o: np.array([CYCLE_STATISTICS.index(r.statistic) * count + rows[r.expression]])
            for o, r in cyclic.items()
        }
        width = len(CYCLE_STATISTICS) * count
        found.append(Batch(attempts=attempts, width=width, places=places, chosen=chosen))
    timed = {o: r for o, r in readings.items() if isinstance(r, AtTimes | OverSpan)}
    # A span ends where its solve does, so a later time needs a solve of its own.
    spans = any(isinstance(reading, OverSpan) for reading in timed.values())
    later = {o: r for o, r in timed.items() if spans and o.time > (request.until or 0)}
    for group in filter(None, ({o: r for o, r in timed.items() if o not in later}, later)):
        found.append(_timed(system, group, request, len(wrt))._replace(chosen=chosen))
    return found


def leading(system: System, wrt: Sequence[int]) -> int:
    """How many of the first inputs hold `wrt`: whole blocks, so that few kernels serve."""
    sizes = [len(system.parameters), len(system.states), *map(system.strata.size, system.by_draw)]
    return next(int(end) for end in np.cumsum(sizes) if end > max(wrt, default=0))


def _timed(
    system: System, readings: dict[Output, AtTimes | OverSpan], request: Request, directions: int
) -> Batch:
    each = readings.values()
    sampled, rows = _packed(r.expression for r in each)
    # What a span follows is among what is sampled, so it is packed in the same way.
    ranges, spans = rows_of(sampled), {rows[r.expression] for r in each if isinstance(r, OverSpan)}
    spanned = [node for node in sampled if not spans.isdisjoint(ranges[node])]
    followed = [row for node in spanned for row in ranges[node]]
    ends = np.array([0.99, 1]) * (request.until or 0) if spanned else []
    times = np.unique(np.concatenate([*(r.times for r in each if isinstance(r, AtTimes)), ends]))
    times = padded(system, sampled, times, directions) if request.alone else times
    width = len(times) * size_of(sampled)

    def place(r: AtTimes | OverSpan) -> np.ndarray:
        if isinstance(r, AtTimes):
            return np.searchsorted(times, r.times) * size_of(sampled) + rows[r.expression]
        first = width + STATISTICS.index(r.statistic) * len(followed)
        return np.array([first + followed.index(rows[r.expression])])

    return Batch(
        attempts=in_time(
            system, sampled, spanned, times, directions, request.solver, alone=request.alone
        ),
        width=width + len(STATISTICS) * len(followed),
        places={output: place(reading) for output, reading in readings.items()},
    )

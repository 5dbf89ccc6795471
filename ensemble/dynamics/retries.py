"""For each family of outputs, the kernels to try in turn: the quick one first."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ensemble import _settings
from ensemble.dynamics.derivatives import Kernel
from ensemble.dynamics.equilibrium.kernel import Equilibrium
from ensemble.dynamics.periodic.kernel import PeriodicReproduction, StableCycle
from ensemble.dynamics.reproduction.kernel import Reproduction
from ensemble.dynamics.structure.analysis import Structure
from ensemble.dynamics.trajectory.by_diffrax import DiffraxTrajectory
from ensemble.dynamics.trajectory.kernel import Trajectory
from ensemble.expressions.array_nodes import size_of
from ensemble.expressions.nodes import Node
from ensemble.expressions.series import Knot
from ensemble.model.equations import switches
from ensemble.model.equations.hidden_states import with_hidden
from ensemble.model.equations.system import System
from ensemble.model.outputs.output import ReproductionNumber
from ensemble.numerics.integration.step_size import StepControl
from ensemble.numerics.linear_algebra import LARGE, safe_lanes
from ensemble.numerics.solvers import choice
from ensemble.numerics.solvers.rodas4 import Rodas4
from ensemble.numerics.solvers.tsit5 import Tsit5
from ensemble.status import Code

_UNSETTLED = (Code.NO_EQUILIBRIUM, Code.UNSTABLE, Code.NEGATIVE, Code.NO_DISEASE_FREE)
_SLOW = (Code.TOO_MANY_STEPS,)
_BROKEN = (Code.TOO_MANY_STEPS, Code.NOT_FINITE, Code.HISTORY_FULL)
DENSEST = 6_000  # states, beyond which no matrix of them is made
_MANY = 32  # directions
# The vectors of lanes, for at most so many numbers in each lane. More pay less for each loop, but
# outgrow the nearest cache.
_VECTORS = (16, 8), (32, 4), (64, 2)
# The lanes for diffrax's solvers, whose kernels stay in parts and so pay more for each loop.
_WIDTHS = (16, 64), (1_000, 32), (4_000, 16)
# How far below its own peak a state is followed.
_SHALLOW, _DEEP, _DEEPEST = 1e-10, 1e-60, 1e-250


class Attempt(NamedTuple):
    """A kernel, with the settings to run it under."""

    kernel: Kernel
    settings: object  # what the computation takes beside its inputs
    after: tuple[Code, ...] = ()  # it is tried on the draws left with one of these


def _control(rtol: float, depth: float, allowance: float, budget: float = 0) -> StepControl:
    return StepControl(*np.array([rtol, np.nan, depth, allowance, budget]))  # as arrays, to be data


# On the way to an isolated equilibrium, the path only has to end in the right basin.
QUICK = _control(1e-3, 1e-3, 300)
DEEP = _control(1e-3, 1e-30, 10_000)  # through the troughs between recurring outbreaks
CAREFUL = _control(1e-6, 1e-30, 5_000)
EXACT = _control(1e-9, 1e-14, 50_000)
STRICT = _control(1e-6, 1e-100, 20_000)
STRICT_PATH = _control(1e-11, 1e-14, 200_000)
DAMPED = _control(0.3, 1e-3, 2_000)  # steps so long that they spiral into an unstable focus


def _kernel(
    compute: Trajectory | Equilibrium | Reproduction,
    directions: int,
    implicit: bool,
    looped: bool = True,
) -> Kernel:
    """`looped`: the derivatives go through the solver's loop, and not round it."""
    system, carried = compute.system, min(directions, 64)
    n = len(system.compartments)
    working = n * (n if implicit else 4) * (1 + carried * looped * (n <= LARGE or not implicit))
    own = not isinstance(compute, Trajectory) or type(compute.solver) in choice.SOLVERS.values()
    if n > LARGE and (implicit or (directions and working > 8_000)):
        width = 1  # stratified states are a vector already
    elif n > LARGE:
        width = 8 if own and not directions and n <= 500 else 32 if n <= 800 else 16
    elif own:
        vectors = next((count for most, count in _VECTORS if working <= most), 1)
        width = vectors * _settings.vector_lanes()
    else:
        width = next((lanes for most, lanes in _WIDTHS if working <= most), 8)
        if isinstance(compute, Trajectory) and compute.solver.is_implicit:
            width = safe_lanes(width, n, carried)
    if system.delays and not isinstance(compute, Reproduction):
        slots = getattr(compute, "slots", 2048)
        width, working = 1, working + slots * size_of(system.delays) * (1 + carried)
    footprint = 10 * (working + n * carried) + len(system.inputs) * (1 + carried)
    return Kernel(compute=compute, directions=directions, lanes=width, footprint=footprint)


def _cheaply(
    compute: Equilibrium | Reproduction, directions: int, columns: int, needed: bool
) -> list[Kernel]:
    """The kernel whose derivatives are by the implicit function theorem, after any adjoint one.

    A small system always differentiates: it costs little, and saves a compilation.
    """
    small = not compute.system.by_draw and len(compute.system.compartments) <= LARGE
    forward = _kernel(compute, directions * (needed or small), True, looped=False)
    many = forward.directions > max(_MANY, columns) and compute.system.by_draw
    return [replace(forward, adjoint=True), forward] if many else [forward]


def _in_turn(kernels: Sequence[Kernel], settings: Sequence[object]) -> list[Attempt]:
    """Each of the settings by the first kernel, and by any other where the adjoint fails."""
    return [
        Attempt(kernel, each, (Code.NO_ADJOINT,) if k else _UNSETTLED)
        for each in settings
        for k, kernel in enumerate(kernels)
    ]


def trajectory(
    system: System,
    sampled: Sequence[Node],
    spanned: Sequence[Node],
    times: np.ndarray,
    directions: int,
    solver: object,
    rtol: float,
    atol: float | None,
    strict: bool = False,
    logged: int = 0,
) -> list[Attempt]:
    """The attempts at a trajectory: the chosen solver, then deeper, stiff and averaging ones."""
    chosen = choice.choose(solver, rtol)
    system, both = with_hidden(system, [*sampled, *spanned])
    sampled, spanned = both[: len(sampled)], both[len(sampled) :]
    first = Trajectory(
        system=system, solver=chosen, sampled=tuple(sampled), spanned=tuple(spanned), logged=logged
    )
    explicit = isinstance(chosen, Tsit5)
    quick = _kernel(first, directions, not explicit)
    found = switches.find(system, [*system.computed, *spanned])
    # A strict solve sees what lasts a day in ten years. A delay's past has room for fewer steps.
    brief = bool(found) or system.timed
    longest = 1 if not strict else 1 / 200 if system.delays else 1 / 4000 if brief else 1 / 500
    careful = replace(first, solver=Rodas4(keeps_growth=True), slots=4096, handling="careful")
    stiff = _kernel(careful, directions, True)

    def shared(
        depth: float, allowance: float, budget: float, coarse: float = 0
    ) -> tuple[StepControl, np.ndarray]:
        control = StepControl(
            rtol=rtol,
            atol=atol or np.nan,
            depth=depth,
            allowance=allowance,
            budget=budget * max(1, 1e-7 / rtol) ** 0.2 * (1 + strict) + 2 / longest + knots,
            longest=longest,
            watch=depth < _SHALLOW,
            coarse=coarse,
        )
        return StepControl(*np.array(control, float)), times

    # An explicit solver that falls far behind this pace has met a stiff draw.
    # The more states there are, the more of its steps a stiff solver's costs.
    n = len(system.compartments)
    patience = max(1, (n / 200) ** 2)
    pace = (1_000 * patience, 20_000 * patience) if explicit else (100_000, 1_000_000)
    knots = 3 * sum(_knots(node, times[-1]) for node in system.nodes([*system.computed, *spanned]))
    attempts = [Attempt(quick, shared(_DEEP, *pace))]
    coarse = 0.0
    if any(switch.kind == "mark" for switch in found):
        # The tail of a pulse such as tanh(a) - tanh(b) is all rounding, and so is what it fills.
        coarse = 1e-13 / rtol
        attempts.append(Attempt(quick, shared(_DEEP, 5 * pace[0], pace[1], coarse), _SLOW))

    def deeper(kernel: Kernel) -> list[Attempt]:
        lifting = replace(kernel, compute=replace(kernel.compute, lifts=True))  # type: ignore[type-var]
        control = shared(_DEEPEST, 200_000, 2_000_000, coarse)
        kernels = [kernel] if system.delays else [kernel, lifting]
        return [Attempt(each, control, (Code.TOO_DEEP,)) for each in kernels]

    if n > DENSEST:
        return attempts + deeper(quick)[:1]
    attempts += [
        *deeper(quick),
        Attempt(stiff, shared(_DEEP, 20_000, 500_000, coarse), (*_BROKEN, Code.CHATTERS)),
        *deeper(stiff),
        # Rounding may set a floor.
        Attempt(stiff, shared(_SHALLOW, 100_000, 1_000_000, coarse), _BROKEN),
    ]
    if any(
        s.on_state and s.kind == "jump" for s in switches.find(system, [*system.rates, *spanned])
    ):
        averaged = _kernel(replace(careful, handling="averaged"), directions, True)
        attempts.append(Attempt(averaged, shared(_DEEPEST, 200_000, 500_000), (Code.CHATTERS,)))
        # A state that is held at 0 is all rounding.
        attempts.append(Attempt(averaged, shared(_SHALLOW, 200_000, 500_000), _SLOW))
    return attempts


def by_diffrax(
    system: System,
    sampled: Sequence[Node],
    spanned: Sequence[Node],
    times: np.ndarray,
    directions: int,
    solver: object,
    rtol: float,
    atol: float | None,
    strict: bool = False,
) -> list[Attempt]:
    """The attempts by `diffeqsolve`: the chosen solver, then deeper, and then a stiff one."""
    system, both = with_hidden(system, [*sampled, *spanned])
    first = DiffraxTrajectory(system, solver, both[: len(sampled)], both[len(sampled) :])
    n, carried = len(system.compartments), 1 + min(directions, 64)
    longest = 1.0
    if strict:
        longest = 1 / 4000 if system.timed else 1 / 500

    def attempt(
        compute: DiffraxTrajectory, depth: float, steps: float, after: tuple[Code, ...] = ()
    ) -> Attempt:
        implicit = compute is not first or choice.choose(solver, rtol).is_implicit
        footprint = 10 * n * (n if implicit else 10) * carried + len(system.inputs) * carried
        width = 8 if n <= LARGE else 1
        if implicit:
            width = safe_lanes(width, n, carried)
        kernel = Kernel(compute, directions, lanes=width, footprint=footprint)
        control = StepControl(
            rtol=rtol,
            atol=atol or np.nan,
            depth=depth,
            allowance=steps / 10 + 5 * len(times),  # each saved time cuts a step short
            budget=steps * max(1, 1e-7 / rtol) ** 0.2 + 2 / longest,
            longest=longest,
            watch=depth < _SHALLOW,
        )
        return Attempt(kernel, (StepControl(*np.array(control, float)), times), after)

    # An explicit solver that needs more steps than this has met a stiff draw.
    steps = 20_000 * max(1, (n / 200) ** 2)
    attempts = [attempt(first, _DEEP, steps), attempt(first, _DEEPEST, 1e6, (Code.TOO_DEEP,))]
    if n > DENSEST:
        return attempts
    stiff = replace(first, solver="Kvaerno5")
    if strict:  # a check gives up early, since the plain engine then takes the draw
        return [*attempts, attempt(stiff, _DEEP, 20_000, _BROKEN)]
    return [
        *attempts,
        attempt(stiff, _DEEP, 200_000, _BROKEN),
        attempt(stiff, _SHALLOW, 500_000, _BROKEN),  # rounding may set a floor
    ]


def _knots(node: Node, end: float) -> float:
    """How many knots of a series a run may step to."""
    return (
        node.knots.size * (1 + end / node.period if node.period else 1)
        if isinstance(node, Knot)
        else 0
    )


def periodic(
    compute: StableCycle | PeriodicReproduction, directions: int, rtol: float, strict: bool
) -> list[Attempt]:
    """The attempts at what is taken over a period: the chosen solver, then a stiff one."""
    n = len(compute.system.compartments)
    knots = sum(_knots(node, 0) for node in compute.system.nodes(compute.system.computed))
    # Slow states magnify the error of one period.
    rtol, width = max(min(rtol, 1e-5) / 10, 1e-12), 1 if n > LARGE else 8
    if compute.solver.is_implicit and type(compute.solver) not in choice.SOLVERS.values():
        width = safe_lanes(width, n * (1 + n), directions)  # with its monodromy matrix

    def attempt(
        own: StableCycle | PeriodicReproduction, steps: float, after: tuple[Code, ...]
    ) -> Attempt:
        control = StepControl(
            rtol=rtol,
            atol=np.nan,
            depth=_DEEP**2,
            allowance=steps * (1e-8 / rtol) ** 0.2 + 30 * knots,
            budget=10 * steps,
            longest=1 / 500 if strict else 1,
        )
        kernel = Kernel(
            compute=own,
            directions=directions,
            lanes=width,
            footprint=100 * n * (n + directions),
        )
        return Attempt(kernel, StepControl(*np.array(control, float)), after)

    stiff = replace(compute, solver=Rodas4(keeps_growth=True), handling="careful")
    return [attempt(compute, 5_000, ()), attempt(stiff, 20_000, (*_BROKEN, Code.CHATTERS))]


def equilibrium(
    system: System,
    structure: Structure,
    wanted: Sequence[Node],
    directions: int,
    needed: bool,
    strict: bool = False,
) -> list[Attempt]:
    """The attempts at an equilibrium: by ever closer paths, and at last by integration."""
    members, totals = structure.whole
    system, wanted = with_hidden(system, wanted, settled=True)
    members += tuple(system.rows(system.settable))
    compute = Equilibrium(system=system, members=members, wanted=tuple(wanted))
    quick = _cheaply(compute, directions, size_of(wanted), needed)
    slow = _kernel(replace(compute, by_path=True), directions * needed, True)
    last = STRICT_PATH if strict else EXACT, totals
    if system.events:  # only the path shows which of them fire
        return [Attempt(slow, last)]
    return [
        *_in_turn(quick, [(each, totals) for each in (*[STRICT] * strict, QUICK, DEEP, CAREFUL)]),
        Attempt(slow, last, (*_UNSETTLED, Code.NEVER_SETTLES)),
    ]


def reproduction(
    system: System,
    structure: Structure,
    numbers: Sequence[ReproductionNumber],
    directions: int,
    needed: bool,
    parts: int = 0,
    strict: bool = False,
) -> list[Attempt]:
    """The attempts at reproduction numbers, by ever closer paths to the disease-free state."""
    members, totals = structure.free
    compute = Reproduction(
        system=system,
        free=members,
        origins=structure.origins,
        entries=structure.entries,
        by_limit=structure.by_limit,
        numbers=tuple(numbers),
        parts=parts,
    )
    quick = _cheaply(compute, directions, len(numbers), needed)
    slow = _kernel(replace(compute, way="integration"), directions * needed, True)
    linear = len(system.compartments) > LARGE and structure.linear
    direct = [replace(kernel, compute=replace(compute, way="linear")) for kernel in quick] * linear

    def settings(*controls: StepControl) -> list[object]:
        return [(control, totals, np.bool_(control is DAMPED)) for control in controls]

    return [
        *_in_turn(direct, settings(QUICK)),
        *_in_turn(quick, settings(*[STRICT] * strict, QUICK, CAREFUL)),
        *_in_turn([slow], settings(STRICT_PATH if strict else EXACT)),
        *_in_turn(quick, settings(DAMPED)),
    ]

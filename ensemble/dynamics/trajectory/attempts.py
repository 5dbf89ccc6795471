"""The attempts at a trajectory, in the order of `retries.TRAJECTORY` or `retries.BY_DIFFRAX`."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ensemble.dynamics import retries, workloads
from ensemble.dynamics.derivatives import CARRIED, Kernel, Shared
from ensemble.dynamics.retries import Attempt, Settings, Steps, Trait
from ensemble.dynamics.trajectory.by_diffrax import DiffraxTrajectory
from ensemble.dynamics.trajectory.kernel import Trajectory
from ensemble.expressions.array_nodes import size_of
from ensemble.expressions.nodes import Node
from ensemble.expressions.series import Knot
from ensemble.model.equations import switches
from ensemble.model.equations.hidden_states import with_hidden
from ensemble.model.equations.system import System
from ensemble.numerics.integration.step_size import StepControl
from ensemble.numerics.linear_algebra import LARGE
from ensemble.numerics.solvers import choice
from ensemble.numerics.solvers.explicit import Explicit
from ensemble.numerics.solvers.rodas4 import Rodas4
from ensemble.numerics.solvers.stable6 import Stable6
from ensemble.numerics.solvers.tsit5 import Tsit5
from ensemble.workload import Workload

# Our choice keeps this pace unless a draw is stiff. Another was chosen on purpose, and gets more.
_USUAL_PACE = Steps(1_000, 20_000)
_PACE_OF_OTHERS = Steps(100_000, 1_000_000)
_PACE_OF_DIFFRAX = Steps(2_000, 20_000)
_STATES_AT_THAT_PACE = 200  # with more, a stiff solver's step costs many more of Tsit5's
_RTOL_AT_THAT_PACE = 1e-7
_STEPS_AT_A_KNOT, _STEPS_AT_A_SAVED_TIME = 3, 5  # each of those cuts a step short
_PAST_OF_STIFF = 4096  # steps that a delay's past holds
_PAST_OF_MANY = 1024  # the same in a second try where many quantities are delayed
_TAIL_ROUNDING = 1e-13  # in a pulse such as tanh(a) - tanh(b), and so in what its tail fills

# The longest step of a check, as a share of the time span.
_LONGEST_WITH_DELAYS = 1 / 200  # their past has room for no more steps
_LONGEST_WITH_PULSES = 1 / 4000  # so that it sees what lasts a day in ten years
_LONGEST_OTHERWISE = 1 / 500


class Followed(NamedTuple):
    """What is wanted of a trajectory."""

    sampled: Sequence[Node]  # at each of the times
    times: np.ndarray
    spanned: Sequence[Node] = ()  # over every step, for maxima and means
    firings: int = 0  # of events, that are to be listed
    one_draw: bool = False


def by_our_loop(
    system: System, wanted: Followed, settings: Settings, *, directions: int
) -> list[Attempt]:
    """The attempts by the fast and the plain engine, with derivatives in so many directions."""
    system, sampled, spanned = _with_hidden(system, wanted)
    freely = _steps_freely(system, wanted) and not settings.strict  # a check takes short steps
    chosen = choice.choose(settings.solver, settings.rtol, steps_freely=freely)
    chosen = workloads.suited(chosen, system)
    first = Trajectory(
        system=system,
        solver=chosen,
        sampled=sampled,
        spanned=spanned,
        logged=wanted.firings,
        differentiates=directions > 0,
    )
    stiff = replace(first, solver=Rodas4(keeps_growth=True), slots=_PAST_OF_STIFF)
    has_many_delayed = size_of(system.delays) > LARGE
    computations = {
        "within delays": replace(first, long_delays=True),
        "chosen": replace(first, slots=_PAST_OF_MANY) if has_many_delayed else first,
        "stiff": replace(stiff, handling="careful"),
        "averaging": replace(stiff, handling="averaged"),
    }
    every_switch = switches.find(system, [*system.computed, *spanned])
    in_the_rates = switches.find(system, [*system.rates, *spanned])
    traits = {
        Trait.PULSES: any(switch.kind == "mark" for switch in every_switch),
        Trait.STATE_JUMPS: any(x.on_state and x.kind == "jump" for x in in_the_rates),
        Trait.NO_DELAYS: not system.delays,
        Trait.MANY_DELAYED: has_many_delayed,
        Trait.MATRIX_FITS: len(system.compartments) <= retries.DENSEST,
    }
    pace = _PACE_OF_OTHERS
    if isinstance(chosen, Tsit5 | Stable6):
        pace = _pace(_USUAL_PACE, system)
    longest = _longest_step(system, settings, may_be_brief=bool(every_switch) or system.timed)
    knots = count_knots(system, [*system.computed, *spanned], end=wanted.times[-1])

    attempts = []
    for row in retries.rows_for(retries.TRAJECTORY, traits, strict=settings.strict):
        compute = replace(computations[row.solver], lifts=row.rescales)
        workload = workloads.of_our_loop(
            system,
            directions=directions,
            implicit=not isinstance(compute.solver, Explicit),
            solver=compute.solver,
            past_steps=compute.slots,
        )
        steps = row.steps or pace
        budget = _at_tolerance(steps.over_the_span, settings)
        if settings.strict:
            budget *= 2
        is_coarse = row.skips_tails and traits[Trait.PULSES]
        control = StepControl(
            rtol=settings.rtol,
            atol=settings.atol or np.nan,
            depth=row.depth,
            allowance=row.patience * steps.at_once,
            budget=budget + 2 / longest + _STEPS_AT_A_KNOT * knots,
            longest=longest,
            watch=row.depth < retries.SHALLOW,
            coarse=_TAIL_ROUNDING / settings.rtol if is_coarse else 0,
        )
        shared = Shared(retries.as_data(control), times=wanted.times)
        kernel = Kernel(compute, directions, workload)
        attempts.append(Attempt(kernel, shared, after=row.after, why=row.why))
    return attempts


def by_diffrax(
    system: System, wanted: Followed, settings: Settings, *, directions: int
) -> list[Attempt]:
    """The attempts by `diffeqsolve`, with derivatives in so many directions."""
    system, sampled, spanned = _with_hidden(system, wanted)
    by = functools.partial(DiffraxTrajectory, system, sampled=sampled, spanned=spanned)
    chosen = "Tsit5" if choice.is_automatic(settings.solver) else settings.solver
    chosen_is_implicit = choice.choose(chosen, settings.rtol).is_implicit
    longest = _longest_step(system, settings, may_be_brief=system.timed)
    traits = {Trait.MATRIX_FITS: len(system.compartments) <= retries.DENSEST}

    attempts = []
    for row in retries.rows_for(retries.BY_DIFFRAX, traits, strict=settings.strict):
        is_stiff = row.solver == "stiff"
        compute = by("Kvaerno5" if is_stiff else chosen)
        workload = _work_of_diffrax(system, directions, implicit=is_stiff or chosen_is_implicit)
        steps = row.steps or _pace(_PACE_OF_DIFFRAX, system)
        control = StepControl(
            rtol=settings.rtol,
            atol=settings.atol or np.nan,
            depth=row.depth,
            allowance=steps.at_once + _STEPS_AT_A_SAVED_TIME * len(wanted.times),
            budget=_at_tolerance(steps.over_the_span, settings) + 2 / longest,
            longest=longest,
            watch=row.depth < retries.SHALLOW,
        )
        shared = Shared(retries.as_data(control), times=wanted.times)
        kernel = Kernel(compute, directions, workload)
        attempts.append(Attempt(kernel, shared, after=row.after, why=row.why))
    return attempts


def count_knots(system: System, wanted: Sequence[Node], *, end: float) -> float:
    """How many knots of its series a run up to `end` may have to step to."""
    count = 0.0
    for node in system.nodes(wanted):
        if isinstance(node, Knot):
            repeats = 1 + end / node.period if node.period else 1
            count += node.knots.size * repeats
    return count


def _with_hidden(
    system: System, wanted: Followed
) -> tuple[System, tuple[Node, ...], tuple[Node, ...]]:
    """The system with its hidden states, and what is sampled and spanned in terms of those."""
    system, both = with_hidden(system, [*wanted.sampled, *wanted.spanned])
    return system.with_constants(), both[: len(wanted.sampled)], both[len(wanted.sampled) :]


def _steps_freely(system: System, wanted: Followed) -> bool:
    """Whether nothing but the solver itself need keep the steps short, in many small draws."""
    if wanted.one_draw:  # its check then shares its code, and compiling is all of the wait
        return False
    if wanted.spanned or system.delays:  # these read each step by a curve of lower order
        return False
    if system.events or switches.find(system, system.computed):
        return False
    return workloads.is_small(system) and not switches.reads_a_clock(system, system.rates)


def _pace(steps: Steps, system: System) -> Steps:
    """The steps after which a stiff solver is worth its matrix, in a system of this size."""
    factor = max(1, (len(system.compartments) / _STATES_AT_THAT_PACE) ** 2)
    return Steps(steps.at_once * factor, steps.over_the_span * factor)


def _at_tolerance(steps: float, settings: Settings) -> float:
    """A method of fifth order takes more steps as the fifth root of the tolerance falls."""
    return float(steps * max(1, _RTOL_AT_THAT_PACE / settings.rtol) ** 0.2)


def _longest_step(system: System, settings: Settings, *, may_be_brief: bool) -> float:
    if not settings.strict:
        return 1
    if system.delays:
        return _LONGEST_WITH_DELAYS
    return _LONGEST_WITH_PULSES if may_be_brief else _LONGEST_OTHERWISE


def _work_of_diffrax(system: System, directions: int, *, implicit: bool) -> Workload:
    states = len(system.compartments)
    copies = 1 + min(directions, CARRIED)  # the value, and each derivative
    in_a_stage = states * (states if implicit else 10)
    return Workload(
        loop="nested",
        needs_diffrax=True,
        states=states,
        footprint=(10 * in_a_stage + len(system.inputs)) * copies,
        is_large=states > LARGE,
        lapack_work=workloads.multiplications(states, copies) if implicit else 0,
    )

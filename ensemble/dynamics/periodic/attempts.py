"""The ways to solve for a seasonal cycle or a periodic R0, in the order in which they are tried.

`retries.OVER_A_PERIOD` lists them. Here each row of that table becomes a kernel with its settings.
"""

from dataclasses import replace

import numpy as np

from ensemble.dynamics import retries, workloads
from ensemble.dynamics.derivatives import Kernel, Shared
from ensemble.dynamics.periodic.kernel import PeriodicReproduction, StableCycle
from ensemble.dynamics.periodic.one_period import OnePeriod
from ensemble.dynamics.periodic.period_map import PeriodMap
from ensemble.dynamics.retries import Attempt, Settings
from ensemble.dynamics.trajectory.attempts import count_knots
from ensemble.numerics.integration.step_size import StepControl
from ensemble.numerics.linear_algebra import LARGE
from ensemble.numerics.solvers.rodas4 import Rodas4
from ensemble.workload import Workload

# A state that takes many periods to settle adds up the error of each. So one period is solved
# ten times as closely as the user asks, but within these bounds.
_CLOSER = 10
_LOOSEST_ASKED, _TIGHTEST = 1e-5, 1e-12
_USUAL_RTOL = 1e-8  # at which the counts of steps in `retries.OVER_A_PERIOD` hold
_STEPS_AT_A_KNOT = 30  # a knot is a time at which a series has a value, and a step must end there
_LONGEST_IF_STRICT = 1 / 500  # of the period
_COPIES = 100  # roughly, of a state's derivatives to the others, that a search holds


Periodic = StableCycle | PeriodicReproduction | OnePeriod


def attempts(computation: Periodic, settings: Settings, *, directions: int) -> list[Attempt]:
    """The attempts at a computation, with derivatives to so many inputs (`directions`)."""
    system = computation.system
    rtol = max(min(settings.rtol, _LOOSEST_ASKED) / _CLOSER, _TIGHTEST)
    knots = count_knots(system, system.computed, end=0)  # so each knot counts once, not each repeat
    # For a stiff draw: an implicit solver that does not damp a growing infection, and a handling
    # of switches that lets a state stay on a threshold.
    stiff = replace(computation, solver=Rodas4(keeps_growth=True), handling="careful")

    listed = []
    for row in retries.OVER_A_PERIOD:
        assert row.steps is not None
        # The count of steps goes as the tolerance to the power of -1/5.
        steps_at_once = row.steps.at_once * (_USUAL_RTOL / rtol) ** 0.2
        control = StepControl(
            rtol=rtol,
            atol=np.nan,  # none: each state is followed at its own size,
            depth=row.depth,  # down to this share of its peak
            allowance=steps_at_once + _STEPS_AT_A_KNOT * knots,  # the steps that it may take,
            budget=row.steps.over_the_span,  # and more, which it earns as it covers the period
            longest=_LONGEST_IF_STRICT if settings.strict else 1,
        )
        compute = stiff if row.solver == "stiff" else computation
        kernel = Kernel(compute, directions, _workload(compute, directions))
        for_all_draws = Shared(retries.as_data(control))
        # It takes the draws that the attempts before it left with one of the codes in `after`.
        listed.append(Attempt(kernel, for_all_draws, after=row.after, why=row.why))
    return listed


def _workload(computation: Periodic, directions: int) -> Workload:
    """How much work one draw is, from which the engine chooses how many go side by side."""
    states = len(computation.system.compartments)
    if isinstance(computation, OnePeriod):  # which is one run, as a trajectory is
        return workloads.of_our_loop(
            computation.system,
            directions=directions,
            implicit=computation.solver.is_implicit,
            solver=computation.solver,
            past_steps=PeriodMap.slots,
        )
    lapack_work = 0
    # Only the implicit solvers that we borrow from diffrax call LAPACK.
    if computation.solver.is_implicit and workloads.is_borrowed(computation.solver):
        equations = states + states**2  # the states, and how each depends on each one's start
        lapack_work = workloads.multiplications(equations, directions)
    return Workload(
        loop="nested",  # the steps of a period, within a search
        states=states,
        footprint=_COPIES * states * (states + directions),
        is_large=states > LARGE,
        lapack_work=lapack_work,
    )

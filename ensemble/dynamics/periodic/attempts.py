"""The attempts at what is taken over a period, in the order of `retries.OVER_A_PERIOD`."""

from dataclasses import replace

import numpy as np

from ensemble.dynamics import retries, workloads
from ensemble.dynamics.derivatives import Kernel, Shared
from ensemble.dynamics.periodic.kernel import PeriodicReproduction, StableCycle
from ensemble.dynamics.retries import Attempt, Settings
from ensemble.dynamics.trajectory.attempts import count_knots
from ensemble.numerics.integration.step_size import StepControl
from ensemble.numerics.linear_algebra import LARGE
from ensemble.numerics.solvers.rodas4 import Rodas4
from ensemble.workload import Workload

# Slow states magnify the error of one period. So it is solved to a tenth of the user's
# tolerance, but within these bounds.
_LOOSEST, _TIGHTEST = 1e-5, 1e-12
_RTOL_OF_THE_TABLE = 1e-8  # at which its counts of steps hold
_STEPS_AT_A_KNOT = 30
_LONGEST_IN_A_CHECK = 1 / 500  # of the period


def attempts(
    first: StableCycle | PeriodicReproduction, settings: Settings, *, directions: int
) -> list[Attempt]:
    """The attempts at `first`, which has the chosen solver."""
    system = first.system
    states = len(system.compartments)
    rtol = max(min(settings.rtol, _LOOSEST) / 10, _TIGHTEST)
    knots = count_knots(system, system.computed, end=0)
    by_lapack = 0
    if first.solver.is_implicit and workloads.is_borrowed(first.solver):
        with_monodromy = states * (1 + states)
        by_lapack = workloads.lapack_work(with_monodromy, directions)
    workload = Workload(
        loop="nested",
        states=states,
        footprint=100 * states * (states + directions),
        is_large=states > LARGE,
        by_lapack=by_lapack,
    )
    stiff = replace(first, solver=Rodas4(keeps_growth=True), handling="careful")

    listed = []
    for row in retries.OVER_A_PERIOD:
        assert row.steps is not None
        at_once = row.steps.at_once * (_RTOL_OF_THE_TABLE / rtol) ** 0.2  # as of a fifth order
        control = StepControl(
            rtol=rtol,
            atol=np.nan,
            depth=row.depth,
            allowance=at_once + _STEPS_AT_A_KNOT * knots,
            budget=row.steps.over_the_span,
            longest=_LONGEST_IN_A_CHECK if settings.strict else 1,
        )
        kernel = Kernel(stiff if row.solver == "stiff" else first, directions, workload)
        shared = Shared(retries.as_data(control))
        listed.append(Attempt(kernel, shared, after=row.after, why=row.why))
    return listed

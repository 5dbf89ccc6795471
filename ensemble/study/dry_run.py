"""All that can be found wrong with a study short of running it."""

import numpy as np

from ensemble.queries import r0_breakdown
from ensemble.queries.solving import checks
from ensemble.study.plan import Plan

_QUICKLY_DRAWN = 2**20  # draws


def check_requests(plan: Plan, *, here: bool = True) -> None:
    """Refuse outputs and targets that cannot be solved, `here` or on a cluster."""
    checks.check(plan.model, plan.request, here)
    if plan.task:
        checks.check(plan.model, plan.task.request, here)
    if plan.targeted and plan.experiment.targets:
        from ensemble.queries.conditioning import calibrate

        calibrate.check(plan.targeted, plan.experiment.targets)
        checks.check(plan.described, plan.targeted, here)


def check(plan: Plan) -> None:
    """Refuse a plan that cannot be solved or drawn. Only the disease-free state is sought."""
    check_requests(plan)
    for job in plan.jobs.values():
        if job.count < _QUICKLY_DRAWN:
            job.columns(np.arange(1))  # which makes its design, and refuses one that cannot be
    asks_for_r0 = any(output.family == "reproduction" for output in plan.request.outputs)
    if asks_for_r0 and not plan.model.system.period:
        r0_breakdown.at_baseline(plan.model)

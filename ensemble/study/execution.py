"""Solving a plan's chunks, here or on a cluster."""

import functools
from collections import deque
from collections.abc import Generator, Sequence
from concurrent import futures

from ensemble.arrays import Columns
from ensemble.engine.cluster import Workers
from ensemble.engine.runner import Optimising
from ensemble.model.outputs.solution import Solution
from ensemble.queries.event_times import event_times
from ensemble.queries.solving import entrance
from ensemble.study.jobs import Job, Task
from ensemble.study.plan import Plan

_GLANCE = 0.5  # seconds between two looks at how many workers there are


def solve(
    plan: Plan, tasks: Sequence[Task], workers: Workers
) -> Generator[tuple[Task, Columns, Solution], None, None]:
    """Each task with its inputs and its solution, in the order in which they are finished."""
    model = workers.share(plan.model)
    waiting = deque(sorted(tasks, key=_turn))
    running: dict[futures.Future[Solution], tuple[Task, Columns]] = {}
    try:
        while waiting or running:
            # No more are started than the workers can take, so that few inputs are in memory.
            while waiting and len(running) < workers.capacity:
                task = waiting.popleft()
                job, inputs = task.job, task.job.columns(task.rows)
                arguments = job.request, inputs, len(task.rows), job.wrt, _optimising(plan, job)
                future = workers.submit(entrance.solve, model, *arguments, job.numbers(task.rows))
                running[future] = task, inputs
            futures.wait(running, timeout=_GLANCE, return_when=futures.FIRST_COMPLETED)
            for future in [future for future in running if future.done()]:
                task, inputs = running.pop(future)
                yield task, inputs, workers.result(future)
    finally:
        for future in running:
            future.cancel()


def _optimising(plan: Plan, job: Job) -> Optimising:
    """Any Sobol study may later be grown to a precision.

    So its first draws, however few, must be rounded as they would be among the rest.
    """
    may_grow = "sobol" in plan.experiment.methods and job.count > 1
    return "the first kernel" if may_grow else "for many draws"


def _turn(task: Task) -> int:
    """An order in which kernels compile side by side, the slowest first."""
    if task.job.count == 1:
        return 2  # by then another job's trial has compiled its plain code
    if task.job.wrt and task.number == 0:
        return 0  # derivatives take longest to compile
    return 1


def baseline_events(plan: Plan, workers: Workers) -> dict[str, list[float]]:
    """When each event fires at the baseline, if the study has a series to mark them on."""
    request = plan.request
    if not plan.model.system.every_event or not any(output.is_series for output in request.outputs):
        return {}
    firings = functools.partial(
        event_times, columns={}, count=1, end=float(request.series[-1]), solver=request.solver
    )
    table = workers.result(workers.submit(firings, workers.share(plan.model)))
    by_event = table.groupby("event", sort=False)["time"]
    return {str(name): times.tolist() for name, times in by_event}

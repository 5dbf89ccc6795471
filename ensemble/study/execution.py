"""Solving a plan's chunks, here or on a cluster."""

import functools
import itertools
from collections.abc import Generator, Iterator, Sequence
from concurrent import futures

from ensemble.arrays import Columns
from ensemble.engine.cluster import Workers
from ensemble.model.outputs.solution import Solution
from ensemble.queries.event_times import event_times
from ensemble.queries.solving import entrance
from ensemble.study.jobs import Task
from ensemble.study.plan import Plan


def solve(
    plan: Plan, tasks: Sequence[Task], workers: Workers
) -> Generator[tuple[Task, Columns, Solution], None, None]:
    """Each task with its inputs and its solution, in the order in which they are finished."""
    model = workers.share(plan.model)

    def started() -> Iterator[tuple[futures.Future[Solution], tuple[Task, Columns]]]:
        for task in sorted(tasks, key=_turn):
            job, inputs = task.job, task.job.columns(task.rows)
            # Any Sobol study may later be grown to a precision. Its first draws, however few,
            # must be rounded as they would be among the rest.
            may_grow = "sobol" in plan.experiment.methods and job.count > 1
            optimising = "the first kernel" if may_grow else "for many draws"
            arguments = job.request, inputs, len(task.rows), job.wrt, optimising
            yield workers.submit(entrance.solve, model, *arguments), (task, inputs)

    queue = started()
    running: dict[futures.Future[Solution], tuple[Task, Columns]] = {}
    try:
        while True:
            running.update(itertools.islice(queue, max(0, workers.capacity - len(running))))
            if not running:
                return
            futures.wait(running, timeout=0.5, return_when=futures.FIRST_COMPLETED)
            for future in [future for future in running if future.done()]:
                yield *running.pop(future), workers.result(future)
    finally:
        for future in running:
            future.cancel()


def _turn(task: Task) -> int:
    """An order in which kernels compile side by side, the slowest first."""
    if task.job.count == 1:
        return 2  # by then another job's trial has compiled its plain code
    return 0 if task.job.wrt and task.number == 0 else 1


def baseline_events(plan: Plan, workers: Workers) -> dict[str, list[float]]:
    """When each event fires at the baseline, if the study has a series to mark them on."""
    request = plan.request
    if not plan.model.system.events or not any(x.is_series for x in request.outputs):
        return {}
    model, end = workers.share(plan.model), float(request.series[-1])
    table = workers.result(
        workers.submit(functools.partial(event_times, end=end, solver=request.solver), model, {}, 1)
    )
    return {str(name): own.tolist() for name, own in table.groupby("event", sort=False)["time"]}

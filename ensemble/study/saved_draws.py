"""A study's saved draws: those that it still lacks, and each output as the analyses need it."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ensemble.arrays import Columns
from ensemble.errors import InputError, notify
from ensemble.model.outputs.output import Output
from ensemble.model.outputs.solution import Column, Solution
from ensemble.sensitivity.method import Response
from ensemble.storage.chunks import Chunks
from ensemble.storage.manifest import Manifest, Role
from ensemble.study.jobs import Job, Task
from ensemble.study.plan import Plan

_MARGIN = 4  # times the largest error that the self-check saw, since it saw only some draws
# What else may make an output vary, as a share of its size: rounding, or the closeness to which
# a target is met, in the targeted output itself and in whatever follows from it.
_BY_ROUNDING, _AT_A_TARGET, _AFTER_A_TARGET = 1e-12, 3e-5, 1e-8
# The error that is assumed in a folder that was saved without a self-check.
_RTOLS_IN_TIME, _AT_REST = 30, 1e-7


class SavedDraws:
    """The chunks of every job of a study."""

    def __init__(self, plan: Plan, root: Path, manifest: Manifest) -> None:
        self.plan = plan
        # An earlier release may have saved fewer jobs than the plan has, or one control twice.
        self.jobs = [plan.jobs[name] for name in manifest["jobs"] if name in plan.jobs]
        self.stores = {job.name: Chunks(root, manifest, job.name) for job in self.jobs}
        self._manifest = manifest
        self.is_a_district = "district" in manifest
        self._inputs = functools.cache(self._read_inputs)

    def discard_others(self) -> None:
        """Remove the chunks of any job that were solved for other draws than the plan's."""
        for job in self.jobs:
            store = self.stores[job.name]
            if not store.were_drawn_by(job.columns) and store.discard():
                notify(f"The draws of {job.name} have changed, and are solved again.")

    def missing(self) -> list[Task]:
        """The chunks that are still to be solved."""
        return [
            Task(job=job, number=number, rows=rows)
            for job in self.jobs
            for number, rows in self.stores[job.name].missing().items()
        ]

    def store(self, task: Task, inputs: Columns, solution: Solution) -> None:
        """Save a solved chunk."""
        job = task.job
        self.stores[job.name].write(
            task.number,
            inputs=inputs,
            columns=job.request.columns,
            wrt=job.wrt,
            solution=job.marked(task.rows, solution),
            simulated=[x.text for x in job.request.outputs if job.request.is_simulated(x)],
        )

    def has(self, job: Job, outputs: Sequence[str]) -> bool:
        """Whether a job has saved all of these outputs."""
        return all(f"code:{output}" in self.stores[job.name].names for output in outputs)

    def values(self, job: Job, outputs: Sequence[str]) -> np.ndarray:
        """Several outputs of one job together, as [draw, output]."""
        return self.stores[job.name].read(outputs)

    def responses(self, output: Output) -> Iterator[Response]:
        """Each column of `output` in every job: as saved, or transformed from what is."""
        plan, saved, chance = self.plan, self._source(output), self.plan.request.chance
        columns = replace(plan.request, outputs=(saved,)).columns
        labels = [column.label for column in columns]
        jobs = [job for job in self.jobs if saved in job.request.outputs and job.role != Role.PATHS]
        streams = {job.name: self.stores[job.name].each(labels, job.wrt) for job in jobs}
        still_to_do = output.transforms[len(saved.transforms) :]
        for column in columns:
            yield Response(
                column=column._replace(output=output.text),
                solutions={name: next(streams[name]).transformed(still_to_do) for name in streams},
                designs=plan.designs,
                wrt={job.name: job.wrt for job in jobs},
                listed=plan.wrt,
                inputs=self._inputs,
                noise=functools.partial(self._noise, output, column),
                has_threshold=output.has_threshold and not output.transforms,
                runs=chance.runs if chance and plan.request.is_simulated(saved) else 0,
            )

    def _source(self, output: Output) -> Output:
        """The saved output that `output` is, or that it follows from by more transforms."""
        if output in self.plan.request.outputs:
            return output
        if self.plan.request.is_simulated(output):
            raise InputError(
                f"{output.text} is found run by run, and only means are saved. Run a new study."
            )
        for saved in self.plan.request.outputs:
            begins_alike = output.transforms[: len(saved.transforms)] == saved.transforms
            if _untransformed(saved) == _untransformed(output) and begins_alike:
                return saved
        raise InputError(f"{output.text} does not follow from a saved output. Run a new study.")

    def _noise(self, output: Output, column: Column, y: np.ndarray) -> float:
        """The most that the solver's error and rounding alone could make `y` vary by."""
        saved, request = self._source(output), self.plan.request
        size = float(np.abs(y).max())
        if output.logged:  # then a relative error of the output is an absolute one
            size = max(size, 1)
        accuracy = self._manifest.get("accuracy")
        checked = accuracy["outputs"].get(saved.text) if accuracy else None
        if not checked:
            is_timed = output.family == "trajectory"
            return size * (_RTOLS_IN_TIME * request.solver.rtol if is_timed else _AT_REST)
        if output.transforms and output.transforms[-1].operation != "log":
            return 0.0  # a draw that falls on the wrong side does not make 0 and 1 alike
        if saved == output:
            error = checked["errors"][np.searchsorted(request.series, column.time or 0)]
        else:  # a logarithm that was added later
            error = checked["difference"]
        return _MARGIN * float(error) + self._slack(output) * size

    def _slack(self, output: Output) -> float:
        if self.plan.targeted is None:
            return _BY_ROUNDING
        targets = map(_untransformed, self.plan.targeted.outputs)
        return _AT_A_TARGET if _untransformed(output) in targets else _AFTER_A_TARGET

    def _read_inputs(self, design: str) -> np.ndarray:
        return self.stores[design].inputs(self.plan.space.names, self.plan.designs[design].stride)


def _untransformed(output: Output) -> tuple[type, str, float]:
    """What R0, log(R0) and R0 > 1 have in common."""
    return type(output), output.subject, output.time

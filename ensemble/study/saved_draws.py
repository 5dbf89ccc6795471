"""A study's saved draws: those that it still lacks, and each output as the methods need it."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ensemble.arrays import Columns
from ensemble.errors import InputError, notify
from ensemble.model.outputs.output import Output
from ensemble.model.outputs.solution import Column, Solution
from ensemble.sensitivity.method import Response
from ensemble.storage.chunks import Chunks
from ensemble.storage.manifest import Manifest
from ensemble.study.jobs import Task
from ensemble.study.plan import Plan


def _kind(output: Output) -> tuple[type, str, float]:
    return type(output), output.subject, output.time


class SavedDraws:
    """The chunks of every job of a study."""

    def __init__(self, plan: Plan, root: Path, manifest: Manifest) -> None:
        self.plan, self._inputs = plan, functools.cache(self._read_inputs)
        self.stores = {name: Chunks(root, manifest, name) for name in manifest["jobs"]}
        self._manifest = manifest

    def _noise(self, output: Output, column: Column, y: np.ndarray) -> float:
        """The most that the solver's error and rounding alone could make `y` vary by."""
        saved, request = self._source(output), self.plan.request
        size = max(float(np.abs(y).max()), float(output.logged))
        accuracy = self._manifest.get("accuracy")
        checked = accuracy["outputs"].get(saved.text) if accuracy else None
        if not checked:  # saved before studies checked themselves
            return size * (30 * request.solver.rtol if output.family == "trajectory" else 1e-7)
        error = checked["errors"][np.searchsorted(request.series, column.time or 0)]
        if saved != output:
            error = checked["difference"]
        if output.transforms and output.transforms[-1].operation != "log":
            return 0.0  # a draw that falls on the wrong side does not make 0 and 1 alike
        # A target is met only so closely, and so is whatever follows from it.
        targets = self.plan.targeted.outputs if self.plan.targeted else ()
        slack = 3e-5 if _kind(output) in map(_kind, targets) else 1e-8 if targets else 1e-12
        return 4 * float(error) + slack * size

    def _source(self, output: Output) -> Output:
        """The saved output that `output` is, or follows from."""
        outputs = self.plan.request.outputs
        saved = [o for o in outputs if o == output] or [
            o
            for o in outputs
            if _kind(o) == _kind(output) and output.transforms[: len(o.transforms)] == o.transforms
        ]
        if not saved:
            raise InputError(f"{output.text} does not follow from a saved output. Run a new study.")
        return saved[0]

    def discard_others(self) -> None:
        """Remove the chunks of any job that were solved for other draws than the plan's."""
        for name, store in self.stores.items():
            if not store.were_drawn_by(self.plan.jobs[name].columns) and store.discard():
                notify(f"The draws of {name} have changed, and are solved again.")

    def missing(self) -> list[Task]:
        """The chunks that are still to be solved."""
        return [
            Task(job=self.plan.jobs[name], number=number, rows=rows)
            for name, store in self.stores.items()
            for number, rows in store.missing().items()
        ]

    def store(self, task: Task, inputs: Columns, solution: Solution) -> None:
        """Save a solved chunk."""
        job = task.job
        self.stores[job.name].write(
            task.number, inputs, job.request.columns, job.wrt, job.marked(task.rows, solution)
        )

    def responses(self, output: Output) -> Iterator[Response]:
        """Each column of `output` in every job: as saved, or transformed from what is."""
        plan, saved = self.plan, self._source(output)
        columns = replace(plan.request, outputs=(saved,)).columns
        labels = [column.label for column in columns]
        jobs = [plan.jobs[name] for name in self.stores if saved in plan.jobs[name].request.outputs]
        streams = {job.name: self.stores[job.name].each(labels, job.wrt) for job in jobs}
        more = output.transforms[len(saved.transforms) :]
        for column in columns:
            yield Response(
                column=column._replace(output=output.text),
                solutions={n: next(stream).transformed(more) for n, stream in streams.items()},
                designs=plan.designs,
                wrt={job.name: job.wrt for job in jobs},
                listed=plan.wrt,
                inputs=self._inputs,
                noise=functools.partial(self._noise, output, column),
            )

    def _read_inputs(self, design: str) -> np.ndarray:
        return self.stores[design].inputs(self.plan.space.names, self.plan.designs[design].stride)

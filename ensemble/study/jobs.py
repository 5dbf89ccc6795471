"""A job: a list of draws, an intervention on them, and what is to be computed for each."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ensemble.arrays import Columns
from ensemble.model.model import Model
from ensemble.model.outputs.solution import Solution
from ensemble.queries.solving.request import Request
from ensemble.storage.manifest import Role
from ensemble.study.interventions import NOTHING, Intervention


@dataclass(frozen=True)
class DrawList:
    """Draws before any intervention. Their inputs are made only when they are asked for."""

    count: int
    columns: Callable[[np.ndarray], Columns]  # the inputs of some rows
    unmatched: np.ndarray | None = None  # [row]: the code of why it meets no target, or 0

    @classmethod
    def at_baseline(cls, count: int = 1) -> "DrawList":
        """So many copies of the baseline."""
        return cls(count, columns=lambda rows: {})

    def after_the_baseline(self, model: Model) -> "DrawList":
        """The baseline in row 0, and then these draws."""

        def columns(rows: np.ndarray) -> Columns:
            drawn = self.columns(np.maximum(rows - 1, 0))
            return {
                name: np.where(rows == 0, model.quantities[name].value, values)
                for name, values in drawn.items()
            }

        unmatched = None if self.unmatched is None else np.insert(self.unmatched, 0, 0)
        return DrawList(1 + self.count, columns, unmatched)


@dataclass(frozen=True, kw_only=True)
class Job:
    """One part of a study's solving. Its name is only that of its files."""

    name: str
    role: Role
    model: Model
    draws: DrawList
    request: Request
    intervention: Intervention = NOTHING
    wrt: tuple[str, ...] = ()  # the inputs that it has derivatives to
    scenario: str | None = None  # the compared scenario in which it repeats another job
    strategy: str | None = None  # the control that it is under, if its role is CONTROL
    stream: str = ""  # jobs with the same share the random numbers of any runs, row for row

    @property
    def count(self) -> int:
        """The number of its draws."""
        return self.draws.count

    @property
    def width(self) -> int:
        """The numbers that each draw gives, derivatives included."""
        return len(self.request.columns) * (1 + len(self.wrt))

    def columns(self, rows: np.ndarray) -> Columns:
        """The inputs that these rows are solved with."""
        return self.intervention.applied(self.model, self.draws.columns(rows), rows)

    def numbers(self, rows: np.ndarray) -> np.ndarray:
        """What these rows' random numbers follow from. A sweep's points share theirs."""
        of_stream = zlib.crc32(self.stream.encode()) % 2**20  # so that a double holds the sum
        return of_stream * 2**32 + (np.zeros_like(rows) if self.role == Role.SWEEP else rows)

    def marked(self, rows: np.ndarray, solution: Solution) -> Solution:
        """The solution of these rows, in which one that meets no target has no value."""
        if self.draws.unmatched is None:
            return solution
        unmatched = self.draws.unmatched[rows, None]
        code = np.where(unmatched != 0, unmatched, solution.code)
        return solution._replace(code=code).transformed(())  # which blanks what has such a code


class Task(NamedTuple):
    """One chunk of one job."""

    job: Job
    number: int
    rows: np.ndarray

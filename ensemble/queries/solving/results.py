"""What the solves of a request gave: each reading by its name, and the outputs side by side."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ensemble.engine.kernel import Arrays
from ensemble.model.outputs.output import Output
from ensemble.model.outputs.solution import Solution
from ensemble.queries.solving.kernels import Solve, Spot
from ensemble.status import FIRST_UNDEFINED, Code


class Solved(NamedTuple):
    """A solve, with the arrays that its kernels gave, each as [draw, column, ...]."""

    solve: Solve
    arrays: Arrays


class Results:
    """The readings of a request, by name."""

    def __init__(self, solved: Sequence[Solved]) -> None:
        self._where: dict[Hashable, tuple[Arrays, Spot]] = {
            name: (arrays, spot) for solve, arrays in solved for name, spot in solve.spots.items()
        }

    def __getitem__(self, name: str) -> np.ndarray:
        """A reading as [draw, ...], with its own shape after the draw."""
        arrays, spot = self._where[name]
        array, columns = arrays[spot.array], np.ravel(spot.columns)
        if (np.diff(columns) == 1).all():  # a slice is no copy, which costs as much as the solving
            chosen = array[:, columns[0] : columns[-1] + 1]
        else:
            chosen = array[:, columns]
        return chosen.reshape(len(array), *np.shape(spot.columns))

    def code(self, name: str) -> np.ndarray:
        """What became of each draw, in the solve that gave a reading."""
        return self._where[name][0]["code"][:, 0]

    def output(self, output: Output, draws: slice) -> Solution:
        """An output at some of the draws. Its derivatives are to the inputs of the system."""
        arrays, spot = self._where[output]
        columns = np.atleast_1d(spot.columns)
        value = arrays["value"][draws, columns]
        # A kernel may give one code for all its columns.
        code = np.broadcast_to(arrays["code"], arrays["value"].shape)[draws, columns]
        gradient = arrays["gradient"][draws].take(columns, 1) if "gradient" in arrays else None
        finite = np.isfinite(value)
        code[finite & (code >= FIRST_UNDEFINED)] = Code.OK  # saved before the solver failed
        code[~finite & (code < FIRST_UNDEFINED)] = Code.UNDEFINED
        reading = Solution(value=value, code=code, gradient=gradient)
        return output.finished(reading).transformed(output.transforms)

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
        if spot.columns is None:
            return arrays[spot.array]
        array, columns = arrays[spot.array], np.ravel(spot.columns)
        if (np.diff(columns) == 1).all():  # slice them, since a copy costs as much as the solving
            chosen = array[:, columns[0] : columns[-1] + 1]
        else:
            chosen = array[:, columns]
        return chosen.reshape(len(array), *np.shape(spot.columns))

    def code(self, name: str) -> np.ndarray:
        """What became of each draw, in the solve that gave a reading."""
        arrays, _ = self._where[name]
        return arrays["code"][:, 0]  # the columns of a named reading all fare alike

    def run_codes(self, name: str) -> np.ndarray:
        """The same for each stochastic run, as [draw, run]."""
        arrays, _ = self._where[name]
        return np.fmax(arrays["run_codes"], arrays["code"][:, :1]).astype(np.int8)

    def output(self, output: Output, draws: slice) -> Solution:
        """An output at some of the draws. Any gradient is [draw, column, input asked for]."""
        arrays, spot = self._where[output]
        assert spot.columns is not None
        columns = np.atleast_1d(spot.columns)
        value = arrays["value"][draws, columns]
        # A kernel may give one code for all its columns.
        code = np.broadcast_to(arrays["code"], arrays["value"].shape)[draws, columns]
        gradient = arrays["gradient"][draws].take(columns, 1) if "gradient" in arrays else None
        if "noise" in arrays:  # a mean over runs, each of which is finished already
            return Solution(value, code, gradient, noise=arrays["noise"][draws].take(columns, 1))
        finite, says_no_value = np.isfinite(value), code >= FIRST_UNDEFINED
        code[finite & says_no_value] = Code.OK  # it was saved before the solver failed
        code[~finite & ~says_no_value] = Code.UNDEFINED
        as_solved = Solution(value=value, code=code, gradient=gradient)
        # Most outputs are their reading. The time of a maximum, for one, adds a reason of its own.
        return output.finished(as_solved).transformed(output.transforms)

"""What every way gives, and the plainest of them: kernels, tried in order."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ensemble.dynamics.derivatives import NOTHING_HANDED, Handed
from ensemble.dynamics.retries import Attempt
from ensemble.engine.kernel import Arrays
from ensemble.engine.runner import Runner, Shapes


class Begin(NamedTuple):
    """Where some draws begin, in place of the start that their inputs give."""

    value: np.ndarray  # [draw, number]: the first states, and then any past
    gradient: np.ndarray | None = None  # [draw, number, input]

    def of(self, draws: np.ndarray) -> "Begin":
        """These draws alone."""
        return Begin(self.value[draws], None if self.gradient is None else self.gradient[draws])

    def after(self, rows: np.ndarray) -> np.ndarray:
        """The draws' inputs and this, as a kernel is handed them."""
        if self.gradient is None:
            return np.hstack([rows, self.value])
        return np.hstack([rows, self.value, self.gradient.swapaxes(1, 2).reshape(len(rows), -1)])


class Way(Protocol):
    """Gives `value`, `code` and any `gradient` to the inputs that were asked for, by draw."""

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The numbers of its columns by name, each in the shape of what they hold."""

    @property
    def shapes(self) -> Shapes:
        """The shape of each array but `code`, for one draw."""

    def __call__(self, runner: Runner, rows: np.ndarray, begin: Begin | None = None) -> Arrays:
        """The arrays for one draw or more."""


def shapes_of(columns: dict[str, np.ndarray], directions: int) -> Shapes:
    """The shapes of these columns, and of their derivatives in so many directions."""
    width = sum(numbers.size for numbers in columns.values())
    if directions:
        return {"value": (width,), "gradient": (width, directions)}
    return {"value": (width,)}


def without_values(shapes: Shapes, codes: np.ndarray) -> Arrays:
    """The arrays of draws that have these codes, and nothing else yet."""
    arrays = {key: np.full((len(codes), *shape), np.nan) for key, shape in shapes.items()}
    return arrays | {"code": np.repeat(codes[:, None], shapes["value"][0], 1).astype(np.int8)}


def put(arrays: Arrays, draws: np.ndarray, theirs: Arrays) -> None:
    """Fill in the arrays of some draws."""
    for key, array in theirs.items():
        arrays[key][draws] = array


class ByKernels:
    """Each attempt takes the draws that those before it left."""

    def __init__(
        self,
        attempts: Sequence[Attempt],
        *,
        wrt: Sequence[int],
        data: Sequence[np.ndarray],
        handed: Handed = NOTHING_HANDED,
        also: Sequence[str] = (),
    ) -> None:
        """`also` names any arrays of one column that are wanted beside the values."""
        self.attempts = [
            x._replace(kernel=replace(x.kernel, handed=handed), shared=x.shared._replace(data=data))
            for x in attempts
        ]
        self._wrt = list(wrt)
        self._first = self.attempts[0]
        self.columns = self._first.kernel.compute.columns(self._first.shared)
        self.shapes = shapes_of(self.columns, len(wrt)) | dict.fromkeys(also, (1,))
        self._kernels_shapes = self.shapes  # a kernel may give more derivatives than are wanted
        if wrt:
            directions = self._first.kernel.directions
            self._kernels_shapes = self.shapes | shapes_of(self.columns, directions)

    def compile_ahead(self, runner: Runner, rows: np.ndarray) -> None:
        """Have the first kernel ready for these draws, whose start is not known yet."""
        kernel = self._first.kernel
        inputs = rows.shape[1] + sum(kernel.handed) * (1 + kernel.directions)
        runner.compile_ahead(self._first, (len(rows), inputs), self._kernels_shapes)

    def __call__(self, runner: Runner, rows: np.ndarray, begin: Begin | None = None) -> Arrays:
        """The arrays for one draw or more."""
        directions = self._first.kernel.directions
        rows = begin.after(rows) if begin else rows
        arrays = runner.attempt(self.attempts, rows, self._kernels_shapes)
        # A kernel that was not told which inputs to differentiate by has taken all the first ones.
        if self._wrt and self._first.shared.chosen is None and self._wrt != list(range(directions)):
            arrays["gradient"] = arrays["gradient"].take(self._wrt, 2)
        return arrays

"""The draws that Sobol indices are estimated from."""

import itertools
from functools import cached_property

import numpy as np

from ensemble.sensitivity.parameter_space import Space
from ensemble.sensitivity.sampling import CONSTRAINT_STREAM, Design, blocks, doubled_points

_MOST_REDRAWS = 5_000  # of one tied parameter
_TIED_STREAM = 2  # of the seed's random numbers: those that redraw a tied parameter


class Saltelli(Design):
    """SALib's design (Saltelli 2002), row for row, but made a stretch at a time.

    For each base sample: A, A with each group from B, for second order B with each from A, and B.
    """

    def __init__(
        self, space: Space, sampler: str, first: int, seed: int, second: bool, doublings: int = 0
    ) -> None:
        self.space = space
        self.sampler = sampler
        self.seed = seed
        self.first = first
        self.doublings = doublings
        self.base = first << doublings
        members = np.array([np.isin(range(len(space.names)), g) for g in space.groups.values()])
        none = np.zeros_like(members[:1])
        if second:
            self.from_b = np.concatenate([none, members, ~members, ~none])
        else:
            self.from_b = np.concatenate([none, members, ~none])
        self.stride = len(self.from_b)
        self.count = self.base * self.stride

    @cached_property
    def points(self) -> np.ndarray:
        """A and B side by side, as [base sample, 2 * parameter]."""
        width = 2 * len(self.space.names)
        unit = doubled_points(self.sampler, self.first, self.doublings, width, self.seed)
        rng = np.random.default_rng([self.seed, CONSTRAINT_STREAM])
        for block in blocks(self.first, self.doublings):
            for half in np.hsplit(unit[block], 2):
                self.space.constrained(half, rng)
        return unit

    def unit(self, rows: np.ndarray) -> np.ndarray:
        """These rows in the unit cube, as [row, parameter]."""
        a, b = np.hsplit(self.points[rows // self.stride], 2)
        return np.where(self.from_b[rows % self.stride], b, a)


class RedrawnDesign(Design):
    """Each base sample again, with one tied parameter redrawn as far as the others allow.

    It gives total indices under dependence (Kucherenko, Tarantola and Annoni 2012).
    """

    def __init__(self, parent: Saltelli) -> None:
        self.parent = parent
        self.space = parent.space
        ties = [tie for tie in self.space.ties if len(tie.members) > 1]
        self.members = [(tie, i) for tie in ties for i in tie.members]
        self.count = parent.base * len(self.members)

    @cached_property
    def points(self) -> np.ndarray:
        """For each base sample, a point for each tied parameter."""
        rng = np.random.default_rng([self.parent.seed, _TIED_STREAM])
        a = np.hsplit(self.parent.points, 2)[0]
        result = np.repeat(a[:, None], len(self.members), axis=1)
        added = blocks(self.parent.first, self.parent.doublings)
        for block, (k, (tie, i)) in itertools.product(added, enumerate(self.members)):
            pending = np.arange(block.start, block.stop)
            # A row that is still pending at the end has no room to move, and keeps its value.
            for _ in range(_MOST_REDRAWS):
                trial = a[pending]
                trial[:, i] = rng.random(len(trial))
                met = self.space.allows(tie, trial[:, list(tie.members)])
                result[pending[met], k] = trial[met]
                pending = pending[~met]
                if not len(pending):
                    break
        return result.reshape(self.count, -1)

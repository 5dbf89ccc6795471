"""Where to evaluate. Each design gives any stretch of its rows, as points in the unit cube."""

import warnings
from functools import cached_property

import numpy as np

from ensemble.arrays import Columns
from ensemble.errors import InputError
from ensemble.sensitivity import distributions
from ensemble.sensitivity.parameter_space import Space

CONSTRAINT_STREAM = 1  # of the seed's random numbers: those that redraw what breaks a constraint
_ROUNDING = 1e-9  # keeps a whole root of the count of points from being rounded down


def unit_points(sampler: str, count: int, width: int, seed: int) -> np.ndarray:
    """A scrambled Sobol sequence, a Latin hypercube or random points, as [point, dimension]."""
    if sampler == "random":
        return np.random.default_rng(seed).random((count, width))
    from scipy.stats import qmc

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        engine = qmc.Sobol if sampler == "sobol" else qmc.LatinHypercube
        return engine(d=width, seed=seed).random(count)


def blocks(first: int, doublings: int) -> list[slice]:
    """The rows of a sample that each doubling added, after those that it began with."""
    ends = [first << k for k in range(doublings + 1)]
    return list(map(slice, [0, *ends], ends))


def doubled_points(sampler: str, first: int, doublings: int, width: int, seed: int) -> np.ndarray:
    """`unit_points`, such that no doubling moves the points before it."""
    if sampler != "lhs":
        return unit_points(sampler, first << doublings, width, seed)
    # A Latin hypercube has no continuation, so each block is one of its own.
    sizes = [block.stop - block.start for block in blocks(first, doublings)]
    return np.vstack(
        [unit_points(sampler, size, width, seed=seed + k * 2**32) for k, size in enumerate(sizes)]
    )


def _levels(space: Space, index: np.ndarray, levels: int) -> np.ndarray:
    """A grid reaches both ends of a range. With no ends, it takes the middles of equal shares."""
    bounded = [distributions.is_bounded(d) for d in space.distributions.values()]
    return np.where(bounded, index / (levels - 1), (index + 0.5) / levels)


class Design:
    """Points are made when first needed, so that a study can be sized, and refused, before."""

    space: Space
    count: int
    stride = 1  # every stride-th row is a draw from the joint distribution, independent of the rest

    @property
    def kept(self) -> float:
        """How many points it keeps in memory."""
        return self.count / self.stride

    @cached_property
    def points(self) -> np.ndarray:
        """The points in the unit cube from which the rows are made."""
        raise NotImplementedError

    def unit(self, rows: np.ndarray) -> np.ndarray:
        """These rows in the unit cube, as [row, parameter]."""
        return self.points[rows]

    def columns(self, rows: np.ndarray) -> Columns:
        """The parameters' values in these rows."""
        return self.space.values(self.unit(rows))


class Sample(Design):
    """Independent draws from the joint distribution."""

    def __init__(self, space: Space, sampler: str, count: int, seed: int) -> None:
        self.space = space
        self.sampler = sampler
        self.count = count
        self.seed = seed

    @cached_property
    def points(self) -> np.ndarray:
        """A point for each draw, as [draw, parameter]."""
        unit = unit_points(self.sampler, self.count, len(self.space.names), self.seed)
        return self.space.constrained(unit, np.random.default_rng([self.seed, CONSTRAINT_STREAM]))

    def columns(self, rows: np.ndarray) -> Columns:
        """The parameters' values in these rows, with those of any draws that are given."""
        given = self.space.given.columns if self.space.given else {}
        return super().columns(rows) | {name: x[rows] for name, x in given.items()}


class GridDesign(Design):
    """The finest full grid of at most `most` points, without those that break a constraint."""

    def __init__(self, space: Space, most: int) -> None:
        width = len(space.names)
        self.space = space
        self.levels = int(most ** (1 / width) + _ROUNDING)
        if self.levels < 2:
            raise InputError(
                f"A grid over {width} parameters needs at least {2**width:,} samples. "
                "Fix some parameters, or use another sampler."
            )
        self.count = len(self.points) if space.ties else self.levels**width

    @cached_property
    def points(self) -> np.ndarray:
        """The grid's points, the last parameter changing fastest."""
        width = len(self.space.names)
        index = np.arange(self.levels**width)[:, None] // self.levels ** np.arange(width)[::-1]
        unit = _levels(self.space, index % self.levels, self.levels)
        met = self.space.meets(self.space.values(unit), len(unit))
        if not met.any():
            raise InputError("No point of the grid meets the constraints.")
        return unit[met]


def plain_design(space: Space, sampler: str, count: int, seed: int) -> Design:
    """A sample of `count` draws, or the finest grid with no more than that."""
    if not space.names:
        raise InputError("Nothing varies. Give a parameter a range, as in { range = [0.1, 0.5] }.")
    if sampler == "grid" and space.dependence:
        raise InputError(f"A grid cannot honour {space.dependence}. Choose another sampler.")
    return GridDesign(space, count) if sampler == "grid" else Sample(space, sampler, count, seed)

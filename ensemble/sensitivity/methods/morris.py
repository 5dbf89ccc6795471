"""Elementary effects, by SALib (Morris 1991; Campolongo, Cariboni and Saltelli 2007)."""

from collections.abc import Iterator
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field, StrictInt

from ensemble.arrays import Columns
from ensemble.model.layout.document import Strict
from ensemble.sensitivity import distributions
from ensemble.sensitivity.method import (
    Estimates,
    Measure,
    Method,
    Response,
    Rows,
    Table,
    blank,
    joined,
)
from ensemble.sensitivity.parameter_space import Space
from ensemble.sensitivity.sampling import Design

LEVELS = 4  # of the grid
PATHS = 256  # at most, unless more are asked for
OTHER_GRID = "this grid does not treat equal spreads alike; run the study again to compare them"


class MorrisKeys(Strict):
    """The number of paths through the grid."""

    trajectories: Annotated[StrictInt, Field(ge=2)] | None = None


class Morris(Method):
    """The mean and the spread of each group's effects, taken one step at a time."""

    own_keys = MorrisKeys
    keys: MorrisKeys
    name = "morris"
    tables = (
        Table(
            name="morris",
            title="Morris's elementary effects",
            order="mu_star",
            measure=Measure(
                column="mu_star",
                title="Morris's measure",
                axis="mean absolute effect, μ*",
                name="Morris's measure",
            ),
            sentence="Elementary effects use a grid of four levels (Morris 1991).",
            reference="Morris (1991). Technometrics 33, 161–174.",
        ),
    )

    def check(self) -> None:
        """Refuse constraints."""
        self.require_independence()

    def designs(self) -> dict[str, Design]:
        """Paths through the grid."""
        paths = self.keys.trajectories or min(self.sampling.samples, PATHS)
        return {"morris": Paths(self.space, paths, self.sampling.seed)}

    def estimate(self, response: Response) -> Iterator[Rows]:
        """A row for each group: mu_star with its 95 % interval, mu and sigma."""
        design = response.designs["morris"]
        y, note = response.complete("morris")
        assert isinstance(design, Paths)
        groups = list(self.space.groups)
        estimates = blank("mu_star mu_star_low mu_star_high mu sigma", len(groups))
        if y is not None:
            x = response.inputs("morris")
            estimates = effects(design, x, y)
            if not design.holds(x):
                note = joined(note, OTHER_GRID)
        yield Rows(table="morris", columns={"parameter": groups, **estimates}, note=note)


class Paths(Design):
    """Paths on which each group in turn takes one step of the grid."""

    def __init__(self, space: Space, paths: int, seed: int) -> None:
        self.space = space
        self.paths = paths
        self.seed = seed
        self.count = paths * (len(space.groups) + 1)

    @cached_property
    def problem(self) -> dict[str, object]:
        """SALib's description of the unit cube."""
        count = len(self.space.names)
        names = [f"x{i}" for i in range(count)]
        problem: dict[str, object] = {"num_vars": count, "names": names, "bounds": [[0, 1]] * count}
        if len(self.space.groups) < len(self.space.names):
            label = {i: group for group, members in self.space.groups.items() for i in members}
            problem["groups"] = [label[i] for i in range(len(label))]
        return problem

    @cached_property
    def points(self) -> np.ndarray:
        """Each path's points in turn, as [row, parameter]."""
        from SALib.sample import morris

        rng = np.random.default_rng(self.seed)
        return morris.sample(dict(self.problem), self.paths, LEVELS, seed=rng)

    @cached_property
    def grid(self) -> np.ndarray:
        """Each parameter's levels, as [parameter, level]."""
        return np.array(
            [distributions.levels(d, LEVELS) for d in self.space.distributions.values()]
        )

    def columns(self, rows: np.ndarray) -> Columns:
        """The parameters' values in these rows, each at one of its levels."""
        index = np.round(self.points[rows] * (LEVELS - 1)).astype(int)
        return {name: self.grid[k, index[:, k]] for k, name in enumerate(self.space.names)}

    def holds(self, x: np.ndarray) -> bool:
        """Whether saved inputs, as [draw, parameter], lie on this grid."""
        return bool(np.isclose(x[:, :, None], self.grid, rtol=1e-9, atol=0).any(2).all())


def effects(design: Paths, x: np.ndarray, y: np.ndarray) -> Estimates:
    """The statistics of the effects, from inputs [row, parameter]. An effect is per grid width."""
    from SALib.analyze import morris as salib

    analysis = salib.analyze(dict(design.problem), x, y, num_levels=LEVELS, seed=design.seed + 1)
    mu, star, sigma, half = (
        np.ma.filled(analysis[key], np.nan) for key in ("mu", "mu_star", "sigma", "mu_star_conf")
    )
    ends = {"mu_star_low": star - half, "mu_star_high": star + half}
    return {"mu_star": star, **ends, "mu": mu, "sigma": sigma}

"""The points of a sweep over one or two parameters."""

import math
from collections.abc import Mapping

import numpy as np

from ensemble.arrays import Columns
from ensemble.errors import InputError, notify
from ensemble.model.model import Model
from ensemble.model.values import inputs
from ensemble.queries.experiment_keys import Sweep
from ensemble.sensitivity.parameter_space import Space

MAX_POINTS = 10_000_000


def grid(space: Space, sweeps: Mapping[str, Sweep]) -> Columns:
    """The values of one or two swept parameters, at each point that meets the constraints.

    They are given by the model's own spelling of their names. All others are at their baseline.
    """
    if len(sweeps) > 2:
        raise InputError("A sweep varies one or two parameters. For more, use a sample.")
    if math.prod(sweep.points for sweep in sweeps.values()) > MAX_POINTS:
        raise InputError(f"A sweep may have {MAX_POINTS:,} points. Reduce `points`.")
    axes = {space.model.known(name): _axis(space.model, name, x) for name, x in sweeps.items()}
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    points = {name: x.ravel() for name, x in zip(axes, mesh, strict=True)}
    met = space.meets(points, mesh[0].size)
    if not met.any():
        raise InputError("No point of the sweep meets the constraints.")
    if not met.all():
        notify(f"{(~met).sum():,} points of the sweep break a constraint, and are not solved.")
    return {name: x[met] for name, x in points.items()}


def _axis(model: Model, name: str, sweep: Sweep) -> np.ndarray:
    inputs.warn_if_made_equal(model, model.known(name))  # as an array's elements would be
    distribution = model.quantities[model.known(name)].distribution
    ends = sweep.range  # or else the parameter's own range, which always has both ends
    if ends is None and distribution and "low" in distribution.fields:
        ends = [distribution.fields["low"], distribution.fields["high"]]
    if ends is None or ends[0] == ends[1]:
        raise InputError(f"The sweep of {name} needs a range with two different ends.")
    low, high = sorted(ends)
    if not sweep.log:
        return np.linspace(low, high, sweep.points)
    if low <= 0:
        raise InputError(f"A logarithmic sweep of {name} needs a range above 0.")
    return np.geomspace(low, high, sweep.points)

"""The points of a sweep over one or two parameters."""

from collections.abc import Mapping

import numpy as np

from ensemble.arrays import Columns
from ensemble.errors import InputError, notify
from ensemble.model.model import Model
from ensemble.model.values import inputs
from ensemble.queries.experiment_keys import Sweep
from ensemble.sensitivity.parameter_space import Space


def grid(space: Space, sweeps: Mapping[str, Sweep]) -> Columns:
    """The swept parameters' values at each point that meets the constraints."""
    if len(sweeps) > 2:
        raise InputError("A sweep varies one or two parameters. For more, use a sample.")
    axes = {space.model.known(name): _axis(space.model, name, x) for name, x in sweeps.items()}
    if np.prod([len(axis) for axis in axes.values()]) > 10**7:
        raise InputError("A sweep may have 10,000,000 points. Reduce `points`.")
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    points = {name: x.ravel() for name, x in zip(axes, mesh, strict=True)}
    met = space.meets(points, mesh[0].size)
    if not met.any():
        raise InputError("No point of the sweep meets the constraints.")
    if not met.all():
        notify(f"{(~met).sum():,} points of the sweep break a constraint, and are not solved.")
    return {name: x[met] for name, x in points.items()}


def _axis(model: Model, name: str, sweep: Sweep) -> np.ndarray:
    inputs.warn_if_levelled(model, model.known(name))
    marginal = model.quantities[model.known(name)].distribution
    own = (
        [marginal.fields["low"], marginal.fields["high"]]
        if marginal and "low" in marginal.fields
        else None
    )
    if not (ends := sweep.range or own) or ends[0] == ends[1]:
        raise InputError(f"The sweep of {name} needs a range with two different ends.")
    if sweep.log and min(ends) <= 0:
        raise InputError(f"A logarithmic sweep of {name} needs a range above 0.")
    return (np.geomspace if sweep.log else np.linspace)(min(ends), max(ends), sweep.points)

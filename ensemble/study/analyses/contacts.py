"""Which contacts matter: the local index to each element of a contact or travel matrix."""

from collections.abc import Iterator

import numpy as np

from ensemble.model.model import Model
from ensemble.model.outputs.output import Output
from ensemble.queries.solving.request import Request
from ensemble.sensitivity.method import Response, Rows
from ensemble.sensitivity.methods import local

_INDICES = 70_000  # at most, over all outputs
_IN_TIME = 400  # elements, up to which a trajectory gets them: it has no adjoint


def matrices(model: Model) -> list[str]:
    """The parameters that have one stratum twice, and no other."""
    axes = model.system.strata.axes
    return [
        n for n in model.system.parameters if len(axes.get(n, ())) == 2 == 2 * len(set(axes[n]))
    ]


def elements(model: Model) -> tuple[str, ...]:
    """The elements of all the matrices."""
    return model.system.elements(matrices(model))


def outputs(model: Model, request: Request) -> tuple[Output, ...]:
    """The outputs that get these indices unasked, since they come cheaply."""
    count = sum(map(model.system.strata.size, matrices(model)))
    single = (x for x in request.outputs if count and not x.is_series and not x.pattern)
    cheap = tuple(x for x in single if x.family != "trajectory" or count <= _IN_TIME)
    return cheap[: _INDICES // max(count, 1)]


def estimate(model: Model, response: Response) -> Iterator[Rows]:
    """A row for each element of each matrix, if this output has them."""
    for name in matrices(model) if "contacts" in response.solutions else ():
        labels = model.strata[model.system.strata.axes[name][0]]
        slopes = response.slopes("contacts", model.system.strata.elements(name))[0]
        value = response.solutions["contacts"].value[0]
        columns = {
            "matrix": name,
            "row": np.repeat(labels, len(labels)),
            "column": np.tile(labels, len(labels)),
            "derivative": slopes,
            "index": local.index(value, slopes, model.array(name).ravel()),
        }
        yield Rows(table="contacts", columns=columns)

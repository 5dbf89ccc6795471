"""A model's contact or travel matrices, and the outputs that get an index to each element."""

from ensemble.model.model import Model
from ensemble.model.outputs.output import Output
from ensemble.queries.solving.request import Request

_MOST_INDICES = 70_000  # over all outputs
_MOST_IN_TIME = 400  # elements, up to which a trajectory gets them: it has no adjoint


def names(model: Model) -> list[str]:
    """The parameters that have one stratum twice, and no other."""
    matrices = []
    for name in model.system.parameters:
        strata = model.system.strata.axes.get(name, ())
        if len(strata) == 2 and strata[0] == strata[1]:
            matrices.append(name)
    return matrices


def outputs(model: Model, request: Request) -> tuple[Output, ...]:
    """The outputs that get these indices unasked, since they come cheaply."""
    elements = sum(map(model.system.strata.size, names(model)))
    if not elements:
        return ()
    cheap = [output for output in request.outputs if not output.is_series and not output.pattern]
    if elements > _MOST_IN_TIME:
        cheap = [output for output in cheap if output.family != "trajectory"]
    return tuple(cheap[: _MOST_INDICES // elements])

"""What R0 is made of: the disease-free state, F and V."""

from typing import NamedTuple

import numpy as np

from ensemble import status
from ensemble.arrays import Columns
from ensemble.dynamics import retries
from ensemble.model.model import Model
from ensemble.model.outputs import parse_outputs
from ensemble.model.outputs.output import ReproductionNumber
from ensemble.queries.solving import entrance, extinction, kernels
from ensemble.queries.solving.question import asking
from ensemble.queries.solving.request import PLAINLY, Request
from ensemble.status import FIRST_UNDEFINED, Code

SHOWN = 30  # infected states, up to which F and V are of use to a reader


class Breakdown(NamedTuple):
    """R0 and its parts."""

    r0: np.ndarray  # [draw]
    code: np.ndarray  # [draw]
    free: np.ndarray  # [draw, state]: the disease-free state
    f: np.ndarray  # [draw, infected, infected]
    v: np.ndarray  # [draw, infected, infected]


def at_draws(model: Model, columns: Columns, count: int, matrices: bool = True) -> Breakdown:
    """The breakdown at draws that are the baseline but for `columns`, with any `matrices`."""
    system, rows = model.rows(columns, count)
    n, k = len(system.compartments), len(system.rows(system.infected)) * matrices
    plan = retries.reproduction(
        system,
        kernels.structure_of(model, system),
        [ReproductionNumber(kind="R0")],
        0,
        False,
        3 if matrices else 1,
    )
    found = entrance.attempt(PLAINLY, model, system, plan, rows, {"value": (1 + n + 2 * k * k,)})
    r0, free, f, v = np.hsplit(found["value"], [1, 1 + n, 1 + n + k * k])
    f, v = (x.reshape(count, k, k) for x in (f, v))
    return Breakdown(r0=r0[:, 0], code=found["code"][:, 0], free=free, f=f, v=v)


@asking("Working out R0")
def at_baseline(model: Model) -> tuple[Breakdown, str]:
    """The breakdown at the baseline, and any caveat. If there is no R0, the model is refused."""
    entrance.check(model, Request(parse_outputs("R0", model.system)))
    found = at_draws(model, {}, 1, len(model.system.rows(model.system.infected)) <= SHOWN)
    caveat = status.reason(code := int(found.code[0]))
    if code >= FIRST_UNDEFINED:
        fix = "Check the births and deaths, and the list of infected states."
        if code == Code.DIES_OUT:
            fix = extinction.explain(model)
        raise model.document.error(f"R0 cannot be derived: {caveat}. {fix}", "infected")
    return found, caveat

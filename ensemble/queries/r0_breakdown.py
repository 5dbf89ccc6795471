"""What R0 is made of: the disease-free state, F and V."""

from typing import NamedTuple

import numpy as np

from ensemble import status
from ensemble.arrays import Columns
from ensemble.model.model import Model
from ensemble.model.outputs import parse_outputs
from ensemble.model.outputs.readings import PartOfR0, Reading, ReproductionNumber
from ensemble.queries.solving import checks, entrance, extinction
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
    named: dict[str, Reading] = {"R0": ReproductionNumber("R0"), "state": PartOfR0("state")}
    if matrices:
        named |= {"F": PartOfR0("F"), "V": PartOfR0("V")}
    results = entrance.read(model, Request(solver=PLAINLY, named=named), columns, count)
    left_out = np.empty((count, 0, 0))
    return Breakdown(
        r0=results["R0"],
        code=results.code("R0"),
        free=results["state"],
        f=results["F"] if matrices else left_out,
        v=results["V"] if matrices else left_out,
    )


@asking("Working out R0")
def at_baseline(model: Model) -> tuple[Breakdown, str]:
    """The breakdown at the baseline, and any caveat. If there is no R0, the model is refused."""
    checks.check(model, Request(parse_outputs("R0", model.system)))
    infected = len(model.system.rows(model.system.infected))
    breakdown = at_draws(model, {}, 1, matrices=infected <= SHOWN)
    code = int(breakdown.code[0])
    caveat = status.reason(code)
    if code >= FIRST_UNDEFINED:
        fix = "Check the births and deaths, and the list of infected states."
        if code == Code.DIES_OUT:
            fix = extinction.explain(model)
        raise model.document.error(f"R0 cannot be derived: {caveat}. {fix}", "infected")
    return breakdown, caveat

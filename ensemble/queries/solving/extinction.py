"""Telling the user which population dies out without any disease, and what R0 is before that."""

import numpy as np

from ensemble.errors import notify, shorten
from ensemble.model.model import Model
from ensemble.model.outputs.readings import PartOfR0, Reading, ReproductionNumber
from ensemble.model.outputs.solution import Solution
from ensemble.queries.solving import entrance
from ensemble.queries.solving.request import PLAINLY, Request
from ensemble.queries.solving.ways.choice import structure_of
from ensemble.status import Code


def notice(model: Model, request: Request, baseline: Solution) -> None:
    """Give a notice if a reproduction number is absent, or 0, because a population dies out."""
    asked = {output.text for output in request.outputs if output.family == "reproduction"}
    numbers = baseline.part(columns=[column.output in asked for column in request.columns])
    r0 = baseline.part(columns=[column.output == "R0" for column in request.columns])
    is_suspect = (numbers.code == Code.DIES_OUT).any() or (r0.value == 0).any()
    if is_suspect and not model.system.period and (text := explain(model)):
        notify(text)


def explain(model: Model) -> str:
    """Who dies out at the baseline, and R0 at the start; or "" if nobody does."""
    r0, start = _r0_and_state(model, at_start=True)
    _, settled = _r0_and_state(model, at_start=False)
    uninfected = structure_of(model).uninfected
    gone = [model.states[k] for k in uninfected if start[k] > 0 and settled[k] == 0]
    if not gone:
        return ""
    return (
        f"Even without infection, those in {shorten(', '.join(gone))} die out or leave, and "
        f"nobody takes their place. With the population of the start, R0 is {r0:#.4g}."
    )


def _r0_and_state(model: Model, *, at_start: bool) -> tuple[float, np.ndarray]:
    """R0 at the baseline, and the disease-free state at which it is taken."""
    named: dict[str, Reading] = {
        "R0": ReproductionNumber("R0", at_start=at_start),
        "state": PartOfR0("state"),
    }
    results = entrance.read(model, Request(solver=PLAINLY, named=named), {}, 1)
    return float(results["R0"][0]), results["state"][0]

"""Telling the user which population dies out without any disease, and what R0 is before that."""

from dataclasses import replace

import numpy as np

from ensemble.dynamics import retries
from ensemble.errors import notify, shorten
from ensemble.model.model import Model
from ensemble.model.outputs.output import ReproductionNumber
from ensemble.model.outputs.solution import Solution
from ensemble.queries.solving import entrance, kernels
from ensemble.queries.solving.request import PLAINLY, Request
from ensemble.status import Code


def notice(model: Model, request: Request, baseline: Solution) -> None:
    """Give a notice if a reproduction number is absent, or 0, because a population dies out."""
    asked = {output.text for output in request.outputs if output.family == "reproduction"}
    own = baseline.part(columns=[column.output in asked for column in request.columns])
    is_r0 = np.array([c.output == "R0" for c in request.columns if c.output in asked], bool)
    suspect = (own.code == Code.DIES_OUT).any() or (own.value[:, is_r0] == 0).any()
    if suspect and not model.system.period and (text := explain(model)):
        notify(text)


def explain(model: Model) -> str:
    """Who dies out at the baseline, and R0 at the start; or "" if nobody does."""
    system, rows = model.rows({}, 1)
    structure = kernels.structure_of(model, system)
    numbers = [ReproductionNumber(kind="R0")]
    settling = retries.reproduction(system, structure, numbers, 0, needed=False, parts=1)
    kernel = settling[0].kernel
    at_once = replace(kernel, compute=replace(kernel.compute, way="start"))  # type: ignore[type-var]

    def r0_and_state(attempts: list[retries.Attempt]) -> tuple[float, np.ndarray]:
        shapes: dict[str, tuple[int, ...]] = {"value": (1 + len(model.states),)}
        row = entrance.attempt(PLAINLY, model, system, attempts, rows, shapes)["value"][0]
        return float(row[0]), row[1:]

    r0, start = r0_and_state([settling[0]._replace(kernel=at_once)])
    settled = r0_and_state(settling)[1]
    gone = [model.states[k] for k in structure.uninfected if start[k] > 0 and settled[k] == 0]
    if not gone:
        return ""
    return (
        f"Even without infection, those in {shorten(', '.join(gone))} die out or leave, and "
        f"nobody takes their place. With the population of the start, R0 is {r0:#.4g}."
    )

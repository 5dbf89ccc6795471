"""What has no stochastic meaning, and the choice between exact runs and leaps."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from ensemble.errors import InputError, notify
from ensemble.expressions.array_evaluation import flattened
from ensemble.expressions.nodes import Node
from ensemble.model.equations.channels import channels_of
from ensemble.model.equations.hidden_states import counts
from ensemble.model.equations.jump_process import A_RUN, require_a_meaning
from ensemble.model.equations.strata import base
from ensemble.model.model import Model
from ensemble.model.outputs.chance import OUTBREAK, Extinction, OutbreakProbability
from ensemble.model.values import inputs
from ensemble.queries.solving.request import Chance, Request

MOST_EXACT = 50_000  # individuals at the start, beyond which leaps are several times as quick
_ROUNDING = 1e-9


def check(model: Model, request: Request) -> None:
    """Refuse outputs that need runs and have none, and runs that would mean nothing."""
    if any(isinstance(output, OutbreakProbability) for output in request.outputs):
        _require_counts(model, OUTBREAK)
    for output in (x for x in request.outputs if isinstance(x, Extinction)):
        if not request.chance:
            raise InputError(
                f"{output.text} needs `runs` (--runs), since the equations never reach 0."
            )
        first, until = next(iter(output.transforms), None), request.until or 0
        if first and first.operation != "log" and first.level > until:
            raise InputError(f"{output.text} looks beyond `until`, {until:g}. Make that later.")
    if request.chance:
        simulated = list(filter(request.is_simulated, request.outputs))
        if not simulated:
            raise InputError("`runs` is for outputs over time, such as I@365, and there are none.")
        check_runs(model, [output.expression(model.system) for output in simulated], request)


def check_runs(model: Model, wanted: Sequence[Node], request: Request) -> None:
    """Refuse runs that would mean nothing, and say what is chosen or rounded in them."""
    assert request.chance is not None
    if request.solver.engine == "diffrax":
        raise InputError("The engine diffrax solves equations, and makes no `runs`. Use plain.")
    require_a_meaning(model.system, wanted)
    _require_counts(model, A_RUN)
    _require_no_negative_rate(model)
    numbers = _counts(model)
    if model.system.start or any(abs(x - round(x)) > _ROUNDING for x in numbers.values()):
        notify("Each run's start is rounded up or down at random, to whole individuals.")
    if request.chance.method == "auto":
        how = "are exact" if method_for(model, request.chance) == "exact" else "go by leaps"
        notify(
            f"The runs {how}, since the flows start with {sum(numbers.values()):,.0f} individuals. "
            f"Leaps are chosen above {MOST_EXACT:,}; `stochastic` overrides that."
        )


def method_for(model: Model, chance: Chance) -> Literal["exact", "leap"]:
    """By the baseline alone, so that every draw and scenario is simulated alike."""
    if chance.method == "auto":
        return "exact" if sum(_counts(model).values()) <= MOST_EXACT else "leap"
    return "exact" if chance.method == "exact" else "leap"


def _counts(model: Model) -> dict[str, float]:
    """The start of each state that flows change."""
    rows = channels_of(model.system, A_RUN).rows
    return {name: x for row, (name, x) in enumerate(model.start.items()) if row in rows}


def _require_counts(model: Model, needed_by: str) -> None:
    """A start that is worked out may be a fraction. One that is written so shows shares."""
    if concentrations := model.file.concentrations:
        raise InputError(
            f"{needed_by} needs numbers of individuals, and {concentrations[0]} is a "
            "concentration. In the SBML, give it hasOnlySubstanceUnits, or a compartment of size 1."
        )
    numbers, derived = _counts(model), dict(model.system.derived)
    for name, value in numbers.items():
        is_written = base(name) not in derived or sum(numbers.values()) <= 1 + _ROUNDING
        if abs(value - round(value)) > _ROUNDING and is_written:
            raise InputError(
                f"{needed_by} needs numbers of individuals and not shares, and {name} starts at "
                f"{value:g}. Start each state of [flows] at a whole number, and divide by the "
                'population in its rates, as in "beta * S * I / N".'
            )


@np.errstate(all="ignore")
def _require_no_negative_rate(model: Model) -> None:
    """At the start. A rate that turns negative later fails its draw."""
    system, rows = model.rows({}, 1)
    channels = channels_of(system, A_RUN)
    if system.start or counts(system, channels.rates):
        return
    p, y0 = system.resolve(rows.T, np, inputs.data(model, system))
    rates = flattened(channels.rates, system.compute(channels.rates, np.zeros(1), y0, p), 1)
    for arrow, (rate,) in zip(channels.arrows, rates, strict=True):
        if rate < -_ROUNDING:
            message = (
                f'{A_RUN} cannot have a negative rate, and that of "{arrow}" starts at {rate:.3g}. '
                "Write a flow for each direction."
            )
            raise model.document.error(message, "flows", arrow)

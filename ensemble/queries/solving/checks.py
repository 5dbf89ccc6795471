"""What can be seen to be wrong with a request, without solving it."""

from collections.abc import Sequence

from ensemble.dynamics.retries import DENSEST
from ensemble.engine import devices
from ensemble.errors import InputError, notify
from ensemble.expressions.nodes import Node
from ensemble.model.building import time_series
from ensemble.model.equations.strata import base, split
from ensemble.model.model import Model
from ensemble.queries.solving import by_diffrax, kernels, periodicity
from ensemble.queries.solving.request import Request


def check(model: Model, request: Request, here: bool = True) -> None:
    """Refuse a request that cannot be solved. If it is to be solved `here`, find the device."""
    if here:
        devices.find(request.solver.device)
    system, outputs = model.system, request.outputs
    _check_size(model, request)
    if request.solver.engine == "diffrax":
        by_diffrax.check(system, request)
    timed = [output.expression(system) for output in outputs if output.family == "trajectory"]
    if timed:
        check_data(model, timed, request.end)
    over_a_period = [output for output in outputs if output.family in ("reproduction", "cycle")]
    if system.period and over_a_period:
        followed = [output.expression(system) for output in outputs if output.family == "cycle"]
        periodicity.check(model, followed, over_a_period[0].text)
    if any(output.family == "reproduction" for output in outputs):
        _check_infections(model)


def check_data(model: Model, wanted: Sequence[Node], end: float) -> None:
    """Give a notice for each series whose data does not cover a run up to `end`."""
    used = model.system.reads([*model.system.computed, *wanted])
    for text in time_series.overruns(model.file, used, end):
        notify(text)


def _check_size(model: Model, request: Request) -> None:
    """Refuse what needs a matrix of the states, if there are too many of them."""
    dense = [output.text for output in request.outputs if output.family != "trajectory"]
    if by_diffrax.is_implicit(request.solver):
        dense.append("A stiff solver")
    if dense and len(model.states) > DENSEST:
        raise InputError(
            f"{dense[0]} needs a matrix of the states, so a model may have {DENSEST:,} "
            f"of them, not {len(model.states):,}. Merge labels, or ask for a trajectory by Tsit5."
        )


def _check_infections(model: Model) -> None:
    """Refuse new infections from which no R0 follows, and say what R0 will mean."""
    system = model.system
    if system.events and not system.period:
        notify("R0 is that of the model before any event. Rt@series follows them.")
    if not system.marked:
        notify(
            "No flow leads from an uninfected state to an infected one, so the new infections are "
            "taken to be the flows into infected states that have no source."
        )
    structure = kernels.structure_of(model)
    if structure.problems:
        state, problem = structure.problems[0]
        message = f"R0 cannot be derived: the new infections of {state} {problem}."
        raise model.document.error(message, *_line_of(model, state))
    if not structure.entries:
        raise model.document.error("R0 cannot be derived: every new infection is 0.", "infected")


def _line_of(model: Model, state: str) -> tuple[str, str]:
    """The section and the key at which to tell of a state's new infections."""
    lines = [("new_infections", key) for key in model.file.new_infections]
    lines += [("states", key) for key in model.file.states]
    return next((section, key) for section, key in lines if split(key)[0] == base(state))

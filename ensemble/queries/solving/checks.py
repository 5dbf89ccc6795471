"""What can be seen to be wrong with a request, without solving it."""

from collections.abc import Sequence
from dataclasses import replace

from ensemble.dynamics.retries import DENSEST
from ensemble.engine import devices
from ensemble.errors import InputError, notify, shorten
from ensemble.expressions.nodes import Node
from ensemble.model.building import time_series
from ensemble.model.equations import switches
from ensemble.model.equations.strata import base, split
from ensemble.model.model import Model
from ensemble.queries.solving import by_diffrax, chance_checks, periodicity
from ensemble.queries.solving.request import Request
from ensemble.queries.solving.ways.choice import is_sparse, structure_of


def check(model: Model, request: Request, here: bool = True) -> None:
    """Refuse a request that cannot be solved. If it is to be solved `here`, find the device."""
    if here:
        devices.find(request.solver.device)
    system, outputs = model.system, request.outputs
    _check_size(model, request)
    chance_checks.check(model, request)
    if request.solver.engine == "diffrax":
        by_diffrax.check(system, request)
    timed = [output.expression(system) for output in outputs if output.family == "trajectory"]
    if timed:
        check_data(model, timed, request.end)
    over_a_period = [output for output in outputs if output.family in ("reproduction", "cycle")]
    if system.period and over_a_period:
        followed = [output.expression(system) for output in outputs if output.family == "cycle"]
        for_r0 = any(output.family == "reproduction" for output in outputs)
        periodicity.check(model, followed, over_a_period[0].text, for_r0=for_r0)
    if any(output.family != "reproduction" for output in outputs):
        check_start(model)
    if any(output.family == "reproduction" for output in outputs):
        _check_infections(model)


def check_start(model: Model) -> None:
    """Refuse a [start] that cannot be sought."""
    start = model.system.start
    if start and start.period:
        periodicity.check_start(model)
    elif start and len(model.states) > DENSEST and not is_sparse(replace(model.system, events=())):
        raise _too_large("A start at the equilibrium", model)


def say_why_no_derivative(model: Model, request: Request) -> None:
    """Give a notice of whatever is sure to leave an output without a local index."""
    system = model.system
    if request.chance:  # the table of indices says why
        return
    if all(any(x.operation != "log" for x in output.transforms) for output in request.outputs):
        first = request.outputs[0].text
        notify(f"{first} is 0 or 1, so it will have no local index. Ask for the output itself.")
    solved = [output.text for output in request.outputs if output.family in ("trajectory", "cycle")]
    if solved and switches.hidden(system, system.rates):
        notify(
            f"{shorten(', '.join(solved))} will have no local index: the Python function may jump "
            "where no step can be aimed, as within a loop or at an index that changes."
        )


def check_data(model: Model, wanted: Sequence[Node], end: float) -> None:
    """Give a notice for each series whose data does not cover a run up to `end`."""
    used = model.system.reads([*model.system.computed, *wanted])
    for text in time_series.overruns(model.file, used, end):
        notify(text)


def _check_size(model: Model, request: Request) -> None:
    """Refuse what needs a matrix of the states, if there are too many of them."""
    is_implicit = by_diffrax.is_implicit(request.solver)  # which refuses an unknown solver
    if len(model.states) <= DENSEST:
        return
    dense = {"reproduction"} if is_sparse(model.system) else {"reproduction", "equilibrium"}
    for output in request.outputs:
        if output.family in dense:
            raise _too_large(output.text, model)
    if is_implicit:
        raise _too_large("A stiff solver", model)


def _too_large(what: str, model: Model) -> InputError:
    return InputError(
        f"{what} needs a matrix of the states, so a model may have {DENSEST:,} "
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
    structure = structure_of(model)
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

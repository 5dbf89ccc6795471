"""Whether a model repeats with its period."""

from collections.abc import Sequence

import numpy as np

from ensemble.errors import InputError
from ensemble.expressions.array_evaluation import flattened
from ensemble.expressions.nodes import Cumulative, Delay, Node
from ensemble.expressions.series import Interpolated
from ensemble.model.equations.before_start import before_start
from ensemble.model.equations.hidden_states import counts, with_hidden
from ensemble.model.equations.system import System
from ensemble.model.model import Model
from ensemble.model.values import inputs

_TIMES = 512  # at which one draw is compared. Many draws, or many states, share them out.
_FEWEST_TIMES = 4
_STATES_FOR_A_DRAW = 16  # so many states count as one more draw in that sharing
_NEAR, _FAR = 37, 100_003  # periods later
_SAME = 1e-9  # the relative difference up to which two rates are the same
_WHOLE = 1e-11  # and up to which a ratio is a whole number


def check(model: Model, wanted: list[Node], name: str, *, for_r0: bool) -> None:
    """Refuse a model that has no cycle for the output `name` to be taken on."""
    system = model.system
    in_the_rates = system.nodes(system.computed)
    if for_r0 and any(isinstance(node, Delay | Cumulative) for node in in_the_rates):
        raise InputError(
            "R0 is not found over a period where a rate depends on a delay or on `cumulative`."
        )
    if any(isinstance(node, Cumulative) and not node.window for node in in_the_rates):
        raise InputError(
            f"{name} has no cycle to be taken on, as a rate reads a count that goes on growing. "
            "Give that count a window, as in cumulative(cases, 365)."
        )
    nodes = system.nodes([*system.computed, *wanted])
    problem = ""
    if any(isinstance(node, Interpolated) and not node.period for node in nodes):
        problem = "a series in it has no `period` of its own"
    for event in system.events:
        if event.once or event.until or (event.times and not event.every):
            problem = f"the event {event.name} does not go on repeating"
        elif event.every and system.reads([event.every]) & set(system.settable):
            raise InputError(f"{name} is not found over a period where an event sets an `every`.")
        elif event.delay:
            raise InputError(f"{name} is not found over a period where an event has a delay.")
    if not problem:
        problem = faults(model, *model.rows({}, 1), wanted=wanted)[0]
    if problem:
        message = (
            f"The model does not repeat with its period: {problem}. Mend that, or ask for a time."
        )
        raise model.document.error(message, "period")


def check_start(model: Model) -> None:
    """Refuse a start on the cycle of a model that does not repeat before time 0."""
    if problem := faults_before_start(model, *model.rows({}, 1))[0]:
        raise model.document.error(
            f"Before time 0, the model does not repeat with its period: {problem}. Let whatever "
            "does not repeat begin at time 0 or later, or turn it off in `with`.",
            "start",
        )


def faults_before_start(model: Model, system: System, rows: np.ndarray) -> np.ndarray:
    """For each draw, why it does not repeat before time 0, or ""."""
    return faults(model, before_start(with_hidden(system, ())[0]), rows, wanted=(), way=-1)


@np.errstate(all="ignore")
def faults(
    model: Model, system: System, rows: np.ndarray, *, wanted: Sequence[Node], way: int = 1
) -> np.ndarray:
    """For each draw, why it does not repeat, or "".

    At one random state, its rates and `wanted` are taken at times spread over a period. They must
    be the same whole periods later, or earlier if `way` is -1. Each draw has a column for each of
    those times.
    """
    if counts(system, [*system.computed, *wanted]):
        system, wanted = with_hidden(system, wanted)
    assert system.period
    rng = np.random.default_rng(0)
    draws, states = len(rows), len(system.compartments)
    times = max(_FEWEST_TIMES, _TIMES // max(draws, states // _STATES_FOR_A_DRAW, 1))
    p, _ = system.resolve(np.repeat(rows, times, axis=0).T, np, inputs.data(model, system))
    y = system.split(rng.uniform(0.1, 1, (states, 1)))

    def values_at(t: np.ndarray, nodes: Sequence[Node]) -> np.ndarray:
        return flattened(nodes, system.compute(nodes, t, y, p), draws * times)

    def by_draw(columns: np.ndarray) -> np.ndarray:
        """As [row, draw, time]."""
        return columns.reshape(-1, draws, times)

    def anywhere(wrong: np.ndarray) -> np.ndarray:
        return np.asarray(by_draw(wrong).any((0, 2)))

    period = values_at(np.zeros(1), [system.period])[0]
    t = period * np.tile((np.arange(times) + rng.random(times)) / times, draws)
    several = np.tile(rng.permutation(np.geomspace(2, _NEAR, times).round()), draws)
    rates = [*system.computed, *wanted]
    first = values_at(t, rates)
    largest = by_draw(np.abs(first)).max(2).repeat(times, axis=1)
    allowed = _SAME * (np.abs(first) + largest)

    def change_after(periods: float | np.ndarray) -> np.ndarray:
        return np.asarray(np.abs(values_at(t + way * periods * period, rates) - first))

    # Of several reasons, the last of these is given.
    reasons = np.full(draws, "", object)
    when = "later" if way > 0 else "earlier"
    # So far on, rounding is larger, and may put any one time across a jump.
    changed = by_draw(change_after(_FAR) > _FAR / _NEAR * allowed)
    reasons[(changed.sum(2) > 1).any(0)] = f"its rates differ many periods {when}"
    reasons[anywhere(change_after(several) > allowed)] = f"its rates differ some periods {when}"
    reasons[anywhere(change_after(1) > allowed)] = f"its rates differ a period {when}"
    for event in system.events:
        if event.every:
            turns = period / values_at(t, [event.every])
            is_whole = np.abs(turns - np.round(turns)) < _WHOLE * turns
            why = f"it is no whole number of times the `every` of {event.name}"
            reasons[anywhere(~is_whole)] = why
    reasons[anywhere(~(period > 0))] = "it is not above 0"
    return reasons

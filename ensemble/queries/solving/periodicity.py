"""Whether a model repeats with its period."""

import numpy as np

from ensemble.errors import InputError
from ensemble.expressions.array_evaluation import flattened
from ensemble.expressions.nodes import Cumulative, Delay, Node
from ensemble.expressions.series import Interpolated
from ensemble.model.equations.system import System
from ensemble.model.model import Model
from ensemble.model.values import inputs

_TIMES = 512  # at which one draw is compared. Many draws share them out.
_NEAR, _FAR = 37, 100_003  # periods later


def check(model: Model, wanted: list[Node], name: str) -> None:
    """Refuse a model that has no cycle for the output `name` to be taken on."""
    system = model.system
    nodes = system.nodes([*system.computed, *wanted])
    if any(isinstance(node, Delay | Cumulative) for node in nodes):
        raise InputError(
            f"{name} is not found over a period where it depends on a delay or on `cumulative`. "
            "For cases a year, take @cycle_mean of 365 times the incidence."
        )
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
    if problem := problem or str(faults(model, *model.rows({}, 1), wanted)[0]):
        message = (
            f"The model does not repeat with its period: {problem}. Mend that, or ask for a time."
        )
        raise model.document.error(message, "period")


@np.errstate(all="ignore")
def faults(model: Model, system: System, rows: np.ndarray, wanted: list[Node]) -> np.ndarray:
    """For each draw, why it does not repeat, or ""."""
    assert system.period
    rng, repeats = (
        np.random.default_rng(0),
        max(4, _TIMES // max(len(rows), len(system.compartments) // 16, 1)),
    )
    p = system.resolve(np.repeat(rows, repeats, 0).T, np, inputs.data(model, system))[0]
    count = len(rows) * repeats
    y = system.split(rng.uniform(0.1, 1, (len(system.compartments), 1)))

    def at(t: np.ndarray, nodes: list[Node]) -> np.ndarray:
        return flattened(nodes, system.compute(nodes, t, y, p), count)

    def anywhere(wrong: np.ndarray) -> np.ndarray:
        return np.asarray(wrong.reshape(-1, len(rows), repeats).any((0, 2)))

    period, found = at(np.zeros(1), [system.period])[0], np.full(len(rows), "", object)
    t = period * np.tile((np.arange(repeats) + rng.random(repeats)) / repeats, len(rows))
    near = np.tile(rng.permutation(np.geomspace(2, _NEAR, repeats).round()), len(rows))
    first, *later, far = (
        at(t + k * period, [*system.computed, *wanted]) for k in (0, 1, near, _FAR)
    )
    size = np.abs(first) + np.abs(first).reshape(len(first), -1, repeats).max(2).repeat(repeats, 1)
    # So far on, rounding is larger, and may put any one time across a jump.
    changed = (np.abs(far - first) > 1e-9 * _FAR / _NEAR * size).reshape(-1, len(rows), repeats)
    found[(changed.sum(2) > 1).any(0)] = "its rates differ many periods later"
    differ = np.abs(np.array(later) - first) > 1e-9 * size
    found[anywhere(differ[1])] = "its rates differ some periods later"
    found[anywhere(differ[0])] = "its rates differ a period later"
    for event in system.events:
        if event.every:
            turns = period / at(t, [event.every])
            wrong = ~(np.abs(turns - np.round(turns)) < 1e-11 * turns)
            found[anywhere(wrong)] = f"it is no whole number of times the `every` of {event.name}"
    found[anywhere(~(period > 0))] = "it is not above 0"
    return found

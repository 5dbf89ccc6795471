"""A system as it was before time 0, which is where a [start] is sought."""

from dataclasses import replace

from ensemble.expressions.array_nodes import spread
from ensemble.expressions.nodes import ZERO, Name, Node, Number, Product, Sum
from ensemble.model.equations.system import System, constant_definitions

# It is far enough from 0 for mod(t, 365) not to round to 365, and too near to change a smooth rate.
_JUST_BEFORE = Number(-1e-10)
_PERIODS_BACK = Number(-2.0)  # so that the whole period, with its end, lies before time 0


def before_start(system: System) -> System:
    """The system with the start's former values, no events, and every count at 0.

    `system` has its hidden states. The result has the same delays, in the same order.
    """
    start = system.start
    assert start is not None
    time: Node = _JUST_BEFORE
    if start.period is not None:
        time = Sum((Name("t"), Product((_PERIODS_BACK, start.period))))
    written = len(system.states) - len(system.hidden)
    counts = [name for name in system.hidden if name not in system.parameters]
    at_zero = [(name, spread(ZERO, system.strata.dims(name))) for name in counts]
    # A delay that only an event reads keeps its place as a definition.
    delays = [(f"delay {k}", delay) for k, delay in enumerate(system.delays)]
    # A definition named t takes the place of the time, for all that comes after it.
    constants = constant_definitions(system.definitions, system.parameters)  # the period's, too
    others = [item for item in system.definitions if item not in constants]
    definitions = (*constants, ("t", time), *at_zero, *others, *delays)
    return replace(
        system,
        states=system.states[:written],
        rates=system.rates[:written],
        definitions=definitions,
        hidden=(),
        events=(),
        infections=(),
        period=start.period,
        start=None,
        former=start.former,
    )

"""What is carried from step to step, besides the state."""

from typing import NamedTuple

from jax import Array

from ensemble.dynamics.evaluation import Parameters
from ensemble.numerics.integration import delay_history, mean_and_maximum
from ensemble.numerics.integration.switching import Mode
from ensemble.numerics.lanes import Scalar, Vector


class Args(NamedTuple):
    """What the rates depend on, besides the time and the state."""

    p: Parameters
    history: delay_history.History | None
    mode: Mode | None


class Switched(NamedTuple):
    """The switches through one step."""

    mode: Mode  # through this step
    shift: Scalar  # 0, with the derivatives of the time at which this step begins
    streak: Scalar  # brief steps in a row that ended at a switch on the state; 1 after any other
    # If several things happened as it began: what their own times add to the history's `falls`.
    beyond: Vector | None = None


class Agenda(NamedTuple):
    """The events. Each has a row for each of its elements, and a layer for each waiting firing."""

    due: Array  # [layer, row, lane]: a time with its derivatives, or infinity
    soonest: Scalar  # the earliest of those times
    stored: tuple[Array | None, ...]  # for each event, any right sides as [layer, value, lane]
    armed: Vector  # whether a trigger is false
    spent: Vector  # whether it has fired for the last time
    latest: Scalar  # the time of the last firing
    burst: Scalar  # firings in a row with next to no time between them
    log: Array | None  # [firing, time or row, lane]


class Memory(NamedTuple):
    """The past, the running statistics and the switches. What a model lacks is None."""

    history: delay_history.History | None
    span: mean_and_maximum.Span | None
    now: Switched | None  # through this step
    next: Switched | None  # through the step after it
    no_derivative: Scalar  # whether a jump has passed whose time's derivative is unknown
    negative: Scalar  # the end of the step in which a state first fell below 0, or infinity
    lift: Vector | None  # the power of 2 by which each state is scaled up in a trough
    agenda: Agenda | None

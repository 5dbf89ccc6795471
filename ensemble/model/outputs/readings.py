"""What the solvers can be asked for. Each output is made from one such reading."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ensemble.expressions.nodes import Node


class AtTimes(NamedTuple):
    """An expression along the trajectory, as [time]."""

    expression: Node
    times: np.ndarray


class Course(NamedTuple):
    """Several expressions along the trajectory, as [time, row], with a row for each element."""

    expressions: tuple[Node, ...]
    times: np.ndarray


class OverSpan(NamedTuple):
    """A statistic of an expression, over every solver step from time 0 to `until`."""

    expression: Node
    statistic: Literal["max", "argmax", "mean", "extinction"]  # the last only in stochastic runs


class Firings(NamedTuple):
    """The first `most` firings of events up to `end`, as [firing]. The rest of them are NaN."""

    part: Literal["time", "event"]  # an event is given by its number, and strata count apart
    end: float
    most: int


class TimeBelowZero(NamedTuple):
    """A time by which a state has fallen below 0, on a trajectory that is asked for beside it."""


class AtEquilibrium(NamedTuple):
    """An expression at the stable equilibrium that the start tends to."""

    expression: Node
    # Whether any equilibrium will do that Newton's method finds with the delays left out, as it
    # does for the beginning of a branch.
    rough: bool = False


class OverCycle(NamedTuple):
    """A statistic of an expression over the stable cycle that the start tends to."""

    expression: Node
    statistic: Literal["mean", "max", "min"]


class ReproductionNumber(NamedTuple):
    """A number from the next-generation matrix, or the chance of an outbreak that goes with it."""

    kind: Literal["R0", "type", "without", "protect", "outbreak"]
    host: str = ""
    at_start: bool = False  # whether the uninfected are taken as they start, and not as they settle


class PartOfR0(NamedTuple):
    """What a reproduction number that is asked for beside it is made of."""

    part: Literal["state", "F", "V"]  # the disease-free state, or a matrix of the infected


Timed: TypeAlias = AtTimes | Course | OverSpan | Firings | TimeBelowZero
Reading: TypeAlias = Timed | AtEquilibrium | OverCycle | ReproductionNumber | PartOfR0

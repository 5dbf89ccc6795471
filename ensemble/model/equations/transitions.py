"""Transitions: at some rate, so many leave some states and so many enter others."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from ensemble.expressions.array_nodes import Axis, Shape
from ensemble.expressions.nodes import Node, Number

ONE = Number(1.0)


@dataclass(frozen=True)
class End:
    """A state that a transition takes from, or gives to."""

    state: str
    flow: Node  # what each element of the state loses or gains in a unit of time
    subscripts: tuple[str, ...] = ()  # as they were written
    count: Node = ONE  # how many leave or enter each time, as it was written: the stoichiometry
    picks: tuple[int | Axis, ...] = ()  # of a flow: in each stratum, a position or a running index


@dataclass(frozen=True)
class Transition:
    """A flow of a model file, a reaction of SBML, or terms of the equations that pair up.

    A birth takes from no state, and a death gives to none.
    """

    rate: Node  # with an axis for each index that it runs over
    takes: tuple[End, ...]
    gives: tuple[End, ...]
    formula: Node  # the rate as it was written, before its subscripts were bound
    arrow: str = ""  # its key in [flows], or "" if it is from the equations
    text: str = ""  # its value there
    shape: Shape = ()  # of a flow: that of all its indices, which its rate need not use

    def map(self, change: Callable[[Node], Node]) -> "Transition":
        """The transition with `change` applied to each expression that can be computed."""
        return replace(
            self,
            rate=change(self.rate),
            takes=tuple(replace(end, flow=change(end.flow)) for end in self.takes),
            gives=tuple(replace(end, flow=change(end.flow)) for end in self.gives),
        )

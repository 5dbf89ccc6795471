"""A system's stochastic twin: whole individuals move by its flows, and equations stay smooth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ensemble.errors import InputError
from ensemble.expressions.array_nodes import masked, spread
from ensemble.expressions.branches import Switch
from ensemble.expressions.evaluation import Scope
from ensemble.expressions.nodes import ZERO, EffectiveNumber, Node, names_in
from ensemble.model.equations import switches
from ensemble.model.equations.channels import Channels, channels_of
from ensemble.model.equations.hidden_states import WINDOW, with_hidden
from ensemble.model.equations.system import System
from ensemble.model.equations.tallies import Tallies, Tally

A_RUN = "A stochastic run"


@dataclass(frozen=True)
class JumpProcess:
    """The rates of `system` are only what changes smoothly, between transitions."""

    system: System
    channels: Channels
    tallies: tuple[Tally, ...]
    smooth: tuple[str, ...]  # the states that have such a rate

    @cached_property
    def is_whole(self) -> np.ndarray:
        """Whether each row of the state is a number of individuals."""
        return np.isin(range(len(self.system.compartments)), list(self.channels.rows))

    @cached_property
    def followed(self) -> list[Node]:
        """All that decides what happens next."""
        triggers = [event.trigger for event in self.system.events if event.trigger]
        return [*self.channels.rates, *self.system.rates, *triggers]

    def _drifts(self, nodes: Sequence[Node]) -> bool:
        return not self.system.reads(nodes).isdisjoint({"t", *self.smooth})

    @cached_property
    def is_steady(self) -> bool:
        """Whether every rate holds still between transitions."""
        return not self._drifts(self.followed)

    @cached_property
    def switches(self) -> list[Switch]:
        """Those that may flip between transitions."""
        found = switches.find(self.system, self.followed)
        return [x for x in found if x.kind != "root" and self._drifts([x.level.gap])]

    @cached_property
    def thresholds(self) -> list[Switch]:
        """The switches at which a transition may fire an event, or make a rate jump."""
        found = switches.find(self.system, self.followed)
        return [x for x in found if x.kind == "jump" and x.on_state]


def require_a_meaning(system: System, wanted: Sequence[Node]) -> None:
    """Refuse what has no stochastic meaning here, with the fix."""
    if EffectiveNumber() in wanted:
        raise InputError("Rt is not found in a stochastic run. Ask for it without `runs`.")
    hidden, _ = with_hidden(system, wanted)
    if any(name.startswith(WINDOW) for name in hidden.hidden):
        raise InputError(
            f"{A_RUN} keeps no past, so it has no count over a window. Use cumulative(x) alone, "
            "and take the difference between two times."
        )
    if hidden.delays:
        raise InputError(
            f"{A_RUN} cannot have a delay. Give those who wait a state of their own, with a flow "
            "out of it; a chain of such states comes close to a fixed delay."
        )
    for event in hidden.events:
        if event.delay or event.priority or event.fails_on_tie:
            raise InputError(
                f"{A_RUN} cannot have the event {event.name}, since it has a delay or a priority. "
                "Leave that out: events that are due together fire in the file's order."
            )
    channels_of(hidden, A_RUN)


def process_of(system: System, wanted: Sequence[Node]) -> tuple[JumpProcess, tuple[Node, ...]]:
    """The process, and `wanted` as it reads that process's states."""
    system, observed = with_hidden(system, wanted)
    channels = channels_of(system, A_RUN)
    in_equations = {
        end.state for x in system.transitions if not x.arrow for end in (*x.takes, *x.gives)
    }
    counts = set(system.hidden) - set(system.settable)
    parter = Tallies(system, channels) if counts else None
    tallies: list[Tally] = []
    drifts: dict[str, Node] = {}
    for name, rate in zip(system.states, system.rates, strict=True):
        flowing = np.isin(system.spans[name], list(channels.rows)).reshape(system.strata.dims(name))
        drift: Node | None = rate
        if parter and name in counts:
            its_tallies, drift = parter.parted(name, rate)
            tallies += its_tallies
        elif flowing.any():
            drift = masked(rate, ~flowing) if name in in_equations else None
        if drift and (list(names_in(drift)) or np.any(Scope({}).value(drift))):
            drifts[name] = drift
    rates = tuple(drifts.get(x) or spread(ZERO, system.strata.dims(x)) for x in system.states)
    between = replace(system, rates=rates, infections=(), transitions=()).with_constants()
    return JumpProcess(between, channels, tuple(tallies), smooth=tuple(drifts)), observed

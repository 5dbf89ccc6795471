"""x@extinction and outbreak_probability: the outputs that only chance gives a meaning to."""

import numpy as np

from ensemble.errors import InputError
from ensemble.model.equations.channels import channels_of
from ensemble.model.equations.system import System
from ensemble.model.outputs.output import Output
from ensemble.model.outputs.r0 import R0, require_infections
from ensemble.model.outputs.readings import OverSpan, Reading, ReproductionNumber

OUTBREAK = "outbreak_probability"


class Extinction(Output):
    """When it first reaches 0 in a stochastic run."""

    suffix = "extinction"
    words = ", time of extinction"
    needs_span = True

    def reading(self, system: System, series: np.ndarray) -> Reading:
        """That time, which is infinite if it is after `until`."""
        return OverSpan(expression=self.expression(system), statistic="extinction")


class OutbreakProbability(R0):
    """1 less the chance that the start's infected die out, in the branching process."""

    has_threshold = False

    @classmethod
    def names(cls, system: System) -> dict[str, str]:
        """Its one name."""
        return {OUTBREAK: ""}

    def check(self, system: System) -> None:
        """Refuse a system in which cases do not branch, one by one and at constant rates."""
        require_infections(OUTBREAK, system)
        obstacles = {
            "rates that change with time": system.timed or system.period,
            "a delay": system.delays,
            "a [start], since that has no imported cases": system.start,
        }
        for what, is_there in obstacles.items():
            if is_there:
                raise InputError(
                    f"{OUTBREAK} is not found for a model with {what}. Give `runs`, and ask for "
                    "the chance of a condition such as `infected@365 >= 1`."
                )
        super().check(system)
        channels, infected = channels_of(system, OUTBREAK), set(system.rows(system.infected))
        if infected.isdisjoint(channels.rows):
            raise InputError(f"{OUTBREAK} needs [flows] for at least one of the infected states.")
        for arrow, takes in zip(channels.arrows, channels.takes, strict=True):
            if sum(count for row, count in takes if row in infected) > 1:
                raise InputError(
                    f'{OUTBREAK} follows each case by itself, and "{arrow}" takes several at once. '
                    "Write a flow for each."
                )

    def reading(self, system: System, series: np.ndarray) -> Reading:
        """The chance, at the disease-free state."""
        return ReproductionNumber(kind="outbreak")

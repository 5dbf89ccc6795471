"""x@equilibrium: a state or definition in the long run."""

import numpy as np

from ensemble.errors import InputError
from ensemble.model.equations.system import System
from ensemble.model.outputs.output import Output
from ensemble.model.outputs.readings import AtEquilibrium, Reading


class EquilibriumValue(Output):
    """The value at the stable equilibrium that the start tends to, after the last of any events."""

    family = "equilibrium"
    suffix = "equilibrium"
    words = " at equilibrium"

    def check(self, system: System) -> None:
        """Refuse a system that depends on time, or has an event that repeats for ever."""
        instead = f"{self.subject}@cycle_mean; or else for @mean, @max or a time such as @365"
        self.require_constant_rates(system, instead, self.expression(system))
        self.require_plain_counts(system)
        for event in system.events:
            if event.endless:
                raise InputError(
                    f"{self.text} does not exist for this model, because the event {event.name} "
                    f"goes on repeating. Give its `period` and ask for {instead}."
                )

    def reading(self, system: System, series: np.ndarray) -> Reading:
        """The expression at equilibrium."""
        return AtEquilibrium(expression=self.expression(system))

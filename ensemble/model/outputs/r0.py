"""R0: the basic reproduction number (van den Driessche and Watmough 2002)."""

import numpy as np

from ensemble.errors import InputError
from ensemble.model.equations.system import System
from ensemble.model.outputs.output import Output
from ensemble.model.outputs.readings import Reading, ReproductionNumber


class R0(Output):
    """The spectral radius of the next-generation matrix."""

    family = "reproduction"
    has_threshold = True

    @classmethod
    def names(cls, system: System) -> dict[str, str]:
        """R0 alone."""
        return {"R0": ""}

    def check(self, system: System) -> None:
        """Refuse a system that depends on time, or does not mark its infections."""
        if not system.period:
            self.require_constant_rates(system, "it again; or else for Rt@0 or Rt@series")
        require_infections(self.text, system)

    def reading(self, system: System, series: np.ndarray) -> Reading:
        """The root of the whole next-generation matrix."""
        return ReproductionNumber(kind="R0")


def require_infections(name: str, system: System) -> None:
    """Refuse a system that does not mark its infections."""
    if not system.infected:
        raise InputError(
            f'{name} needs the infected states: add infected = ["E", "I"] at the top of '
            "the model file, or use --infected."
        )
    if not system.infections:
        raise InputError(
            f"{name} needs to know which terms are new infections. Add a flow from an "
            'uninfected to an infected state, or [new_infections] with E = "beta * S * I / N".'
        )

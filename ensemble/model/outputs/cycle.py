"""x@cycle_mean, x@cycle_max and x@cycle_min: over the stable cycle of a model with a period."""

from typing import ClassVar, Literal

import numpy as np

from ensemble.errors import InputError
from ensemble.model.equations.system import System
from ensemble.model.outputs.output import Output
from ensemble.model.outputs.readings import OverCycle, Reading


class CycleMean(Output):
    """The mean over one period, once the start has been forgotten."""

    family = "cycle"
    suffix = "cycle_mean"
    words = ", mean of the cycle"
    statistic: ClassVar[Literal["mean", "max", "min"]] = "mean"

    def check(self, system: System) -> None:
        """Refuse a system without a period."""
        if not system.period:
            raise InputError(f"{self.text} needs the model's period, as in period = 365.")
        self.require_plain_counts(system)

    def reading(self, system: System, series: np.ndarray) -> Reading:
        """The statistic over every solver step of the cycle."""
        return OverCycle(expression=self.expression(system), statistic=self.statistic)


class CycleMaximum(CycleMean):
    """The greatest value in the cycle."""

    suffix = "cycle_max"
    words = ", maximum of the cycle"
    statistic = "max"


class CycleMinimum(CycleMean):
    """The least value in the cycle."""

    suffix = "cycle_min"
    words = ", minimum of the cycle"
    statistic = "min"

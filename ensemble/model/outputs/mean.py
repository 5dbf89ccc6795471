"""x@mean: the average over time."""

import numpy as np

from ensemble.model.equations.system import System
from ensemble.model.outputs.output import Output
from ensemble.model.outputs.readings import OverSpan, Reading


class Mean(Output):
    """The integral from 0 to `until`, divided by `until`."""

    suffix = "mean"
    words = ", mean"
    needs_span = True

    def reading(self, system: System, series: np.ndarray) -> Reading:
        """The mean over every solver step."""
        return OverSpan(expression=self.expression(system), statistic="mean")

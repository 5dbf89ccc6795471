"""x@365: a state or definition at one time."""

import numpy as np

from ensemble.model.equations.system import System
from ensemble.model.outputs.output import Output
from ensemble.model.outputs.readings import AtTimes, Reading


class AtTime(Output):
    """The value at `time`."""

    def reading(self, system: System, series: np.ndarray) -> Reading:
        """The trajectory at that one time."""
        return AtTimes(expression=self.expression(system), times=np.array([self.time]))

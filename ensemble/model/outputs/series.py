"""x@series: a state or definition at every saved time."""

import numpy as np

from ensemble.model.equations.system import System
from ensemble.model.outputs.output import Output
from ensemble.model.outputs.readings import AtTimes, Reading


class Series(Output):
    """The values at `points` times from 0 to `until`."""

    suffix = "series"
    words = " over time"
    needs_span = is_series = True

    def reading(self, system: System, series: np.ndarray) -> Reading:
        """The trajectory at the saved times."""
        return AtTimes(expression=self.expression(system), times=series)

"""x@max and x@argmax: the height of the peak, and its time."""

import numpy as np

from ensemble.model.equations.system import System
from ensemble.model.outputs.output import Output
from ensemble.model.outputs.readings import OverSpan, Reading
from ensemble.model.outputs.solution import Solution
from ensemble.status import Code


class Maximum(Output):
    """The greatest value from time 0 to `until`."""

    suffix = "max"
    words = ", maximum"
    needs_span = True

    def reading(self, system: System, series: np.ndarray) -> Reading:
        """The maximum over every solver step."""
        return OverSpan(expression=self.expression(system), statistic="max")


class TimeOfMaximum(Output):
    """When the greatest value is reached."""

    suffix = "argmax"
    words = ", time of maximum"
    needs_span = True

    def reading(self, system: System, series: np.ndarray) -> Reading:
        """The time of the maximum over every solver step."""
        return OverSpan(expression=self.expression(system), statistic="argmax")

    def finished(self, solved: Solution) -> Solution:
        """The same times. Where there is none, the reason is a plateau."""
        flat = solved.code == Code.UNDEFINED
        return solved._replace(code=np.where(flat, np.int8(Code.FLAT), solved.code))

"""The parameters of a study, with their baselines and ranges."""

from collections.abc import Mapping

import pandas as pd

from ensemble.display.tables import Shown
from ensemble.model.notation import overview
from ensemble.study.analyses.analysis import Analysis


class ParameterList(Analysis):
    """A row for each parameter, and for each start value or element that the study varies."""

    tables = (
        Shown(
            name="parameters",
            title="Parameters",
            by_output=False,
            columns="parameter value low high distribution range unit description",
        ),
    )
    working_order = 90

    def whole(self, earlier: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """The table, which is made once for the whole study and needs no results."""
        adjusted = [target.adjust for target in (self.plan.experiment.targets or {}).values()]
        return {"parameters": overview.quantities(self.plan.model, [*self.plan.wrt, *adjusted])}

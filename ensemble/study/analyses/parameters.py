"""The parameters of a study, with their baselines and ranges."""

from collections.abc import Mapping

import pandas as pd

from ensemble.display.tables import Shown
from ensemble.model.notation import overview
from ensemble.study.analyses.analysis import Analysis


class ParameterList(Analysis):
    """A row for each input that has a local index."""

    tables = (
        Shown(
            "parameters",
            "Parameters",
            by_output=False,
            columns="parameter value low high distribution range unit description",
        ),
    )
    turn = 90

    def whole(self, earlier: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """The table, from the model."""
        return {"parameters": overview.quantities(self.plan.model, self.plan.wrt)}

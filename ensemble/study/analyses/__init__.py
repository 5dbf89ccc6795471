"""The analyses of a study: a file for each, with its tables, its sentences and its figures."""

from ensemble.display.tables import Shown
from ensemble.storage.saved_result import Saved
from ensemble.study.analyses.analysis import Analysis
from ensemble.study.analyses.averted import Averted
from ensemble.study.analyses.by_district import ByDistrict
from ensemble.study.analyses.by_stratum import ByStratum
from ensemble.study.analyses.chance import ByChance
from ensemble.study.analyses.contacts import Contacts
from ensemble.study.analyses.controls import Controls
from ensemble.study.analyses.economics import CostEffectiveness
from ensemble.study.analyses.fit import BestFit
from ensemble.study.analyses.indices import Indices
from ensemble.study.analyses.optimum import BestPlan
from ensemble.study.analyses.parameters import ParameterList
from ensemble.study.analyses.rankings import Rankings
from ensemble.study.analyses.spread import OutputSpread
from ensemble.study.analyses.swept import Swept

# In the order of their tables and figures.
ANALYSES: list[type[Analysis]] = [
    CostEffectiveness,
    BestPlan,
    ByDistrict,
    ByChance,
    Rankings,
    Indices,
    Controls,
    Contacts,
    ByStratum,
    Swept,
    Averted,
    OutputSpread,
    ParameterList,
    BestFit,
]

IN_TURN = sorted(ANALYSES, key=lambda analysis: analysis.working_order)
TABLES: dict[str, Shown] = {table.name: table for kind in ANALYSES for table in kind.tables}


def showing(result: Saved, analyses: list[type[Analysis]]) -> list[type[Analysis]]:
    """Those of the analyses that show this result. The others speak of one place, not districts."""
    if "districts" in result.manifest:
        of_districts = CostEffectiveness, BestPlan, ByDistrict, ParameterList
        return [kind for kind in analyses if kind in of_districts]
    return analyses

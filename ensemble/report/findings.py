"""All that a result has to show, gathered from its analyses."""

from collections.abc import Iterator

from ensemble.display import saved_rows
from ensemble.display.sentences import Sentence
from ensemble.display.tables import View
from ensemble.storage.saved_result import Saved
from ensemble.study.analyses import ANALYSES, IN_TURN, TABLES, showing
from ensemble.study.analyses.economics import CostEffectiveness
from ensemble.study.analyses.optimum import BestPlan

OF_THE_DECISION = [table.name for table in CostEffectiveness.tables]
OF_THE_PLAN = [table.name for table in BestPlan.tables]


def outputs_of(result: Saved, every: bool = False) -> list[str]:
    """The outputs to show: those that the tables have rows for or, with `every`, the others too."""
    if "by_district" in result.tables:
        if "economics" in result.tables:  # whose tables have what each strategy averts
            return list(result.manifest["outputs"])
        return list(result.tables["by_district"]["output"].unique())
    named = list(result.manifest["outputs"]) if every else []
    for name, table in result.tables.items():
        if name in TABLES and TABLES[name].by_output:
            named += list(table["output"].unique())
    hidden = {member for members in saved_rows.folded(result).values() for member in members}
    return [name for name in dict.fromkeys(named) if name not in hidden]


def findings(result: Saved, output: str) -> Iterator[Sentence]:
    """What the study found of one output."""
    for analysis in showing(result, IN_TURN):
        yield from analysis.findings(result, output)


def of_the_decision(result: Saved) -> list[Sentence]:
    """What the study found of any decision, beside the sentences that open its report."""
    return list(CostEffectiveness.findings(result, ""))


def views_of(result: Saved, output: str) -> Iterator[View]:
    """The tables of one output or, for "", those of the whole study."""
    for analysis in showing(result, ANALYSES):
        yield from analysis.views(result, output)


def views(result: Saved) -> Iterator[View]:
    """Any decision, plan and fit; each output's tables; and then the study's others."""
    of_the_study, first = list(views_of(result, "")), (*OF_THE_DECISION, *OF_THE_PLAN, "fit")
    yield from (view for view in of_the_study if view.name in first)
    for output in outputs_of(result):
        yield from views_of(result, output)
    yield from (view for view in of_the_study if view.name not in first)

"""All that a result has to show, gathered from its analyses."""

from collections.abc import Iterator

from ensemble.display import saved_rows
from ensemble.display.sentences import Sentence
from ensemble.display.tables import View
from ensemble.storage.saved_result import Saved
from ensemble.study.analyses import ANALYSES, IN_TURN, TABLES, showing


def outputs_of(result: Saved, every: bool = False) -> list[str]:
    """The outputs to show: those that the tables have rows for or, with `every`, the others too."""
    if "by_district" in result.tables:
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


def views_of(result: Saved, output: str) -> Iterator[View]:
    """The tables of one output or, for "", those of the whole study."""
    for analysis in showing(result, ANALYSES):
        yield from analysis.views(result, output)


def views(result: Saved) -> Iterator[View]:
    """Any fit, on which all else rests; each output's tables; and then the study's others."""
    of_the_study = list(views_of(result, ""))
    yield from (view for view in of_the_study if view.name == "fit")
    for output in outputs_of(result):
        yield from views_of(result, output)
    yield from (view for view in of_the_study if view.name != "fit")

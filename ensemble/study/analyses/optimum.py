"""The best plan, which was found before the study began and is in force throughout it."""

from collections.abc import Iterator, Mapping

import pandas as pd

from ensemble.display import optimum, tables
from ensemble.display.tables import View
from ensemble.storage.saved_result import Saved
from ensemble.study.analyses.analysis import Analysis, Cited, Drawing, Statement

KINDS = "controls_over_time", "states_with_the_plan"  # of its figures
_METHOD = Cited(
    "The plan was sought from several starts by L-BFGS-B (Byrd et al. 1995) with exact gradients, "
    "and any constraints by the method of multipliers. Controls were piecewise linear in time. The "
    "plan was solved again at a stricter tolerance, and was then in force in every draw.",
    ["Byrd, Lu, Nocedal and Zhu (1995). SIAM Journal on Scientific Computing 16, 1190–1208."],
)


class BestPlan(Analysis):
    """What the search found."""

    tables = optimum.TABLES
    working_order = 75

    def whole(self, earlier: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """The search's own tables, if there was one."""
        return dict(self.plan.optimum or {})

    @classmethod
    def decision(cls, result: Saved) -> Iterator[Statement]:
        """The plan, unless costs are to decide between plans, or each district has its own."""
        if "optimum" in result.tables and not {"economics", "by_district"} & result.tables.keys():
            first = next(cls.figures(result, ""), None)
            for sentence in optimum.sentences(result.tables):
                yield Statement(sentence, figure=("", first.kind) if first else None)

    @classmethod
    def views(cls, result: Saved, output: str) -> Iterator[View]:
        """The plan, what it achieves, and its checks."""
        if not output and "optimum" in result.tables:
            yield from optimum.views(result.tables)

    @classmethod
    def figures(cls, result: Saved, output: str) -> Iterator[Drawing]:
        """The controls, and the states with the plan and without."""
        if not output and "optimum" in result.tables and "districts" not in result.manifest:
            from ensemble.display.figures.optimum import figures

            drawn = figures(result.tables, tables.symbols_of(result))
            for kind, name in zip(KINDS, ("controls", "states"), strict=True):
                if name in drawn:
                    yield Drawing(kind, drawn[name])

    @classmethod
    def how_it_was_done(cls, result: Saved) -> Iterator[Cited]:
        """The optimiser and the check."""
        if "optimum" in result.tables:
            yield _METHOD

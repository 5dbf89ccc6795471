"""What every analysis gives: its tables, and the sentences and figures that show them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import IntEnum
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import pandas as pd

from ensemble.display import saved_rows
from ensemble.display.sentences import Sentence
from ensemble.display.tables import Shown, View
from ensemble.sensitivity.method import Method, Response, Rows
from ensemble.storage.saved_result import Saved
from ensemble.study.saved_draws import SavedDraws

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ensemble.fitting.summary import Fit


class Evidence(NamedTuple):
    """All that an analysis may read."""

    draws: SavedDraws  # every output of every job, and the plan
    methods: Sequence[Method]  # the experiment's, and any that were added later
    fit: "Fit | None"


class Rank(IntEnum):
    """How early a figure comes among those of its output."""

    FIRST = 0
    USUAL = 1
    LAST = 2


class Drawing(NamedTuple):
    """A figure that is yet to be drawn."""

    kind: str  # which begins the name of its file
    draw: Callable[[], "Figure"]
    rank: Rank = Rank.USUAL


class Statement(NamedTuple):
    """A sentence for the opening of a report."""

    sentence: Sentence | None  # or None, if there is only the figure
    output: str = ""  # another output that it speaks of, whose section is then unfolded
    figure: tuple[str, str] | None = None  # the output and the kind of a figure that shows it


class Cited(NamedTuple):
    """A sentence for the paragraph on methods."""

    sentence: str
    references: Sequence[str] = ()


class Analysis:
    """One analysis of one study. Each is a subclass in a file of its own, listed in `ANALYSES`.

    Its methods make its tables from the saved draws. Its class methods show those tables, and
    read nothing else, so they work on any folder. It overrides only those that it needs.
    """

    tables: ClassVar[tuple[Shown, ...]]
    # The lowest is worked out first, and its sentences come first.
    working_order: ClassVar[int]

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        self.plan = evidence.draws.plan

    def rows(self, response: Response, earlier: Mapping[str, Rows]) -> Iterable[Rows]:
        """Its rows for one column of output, given those of earlier analyses by their table."""
        return ()

    def derived(self, response: Response) -> Iterable[Response]:
        """Columns that follow from this one, which every analysis then takes as any other."""
        return ()

    def whole(self, earlier: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """Tables that are made after all rows. `evidence.draws` gives any outputs together."""
        return {}

    @classmethod
    def decision(cls, result: Saved) -> Iterable[Statement]:
        """What to do. A report that has this opens with it, and not with its first output."""
        return ()

    @classmethod
    def focus(cls, result: Saved, output: str) -> str:
        """The output that a report is to open with, in place of this one."""
        return output

    @classmethod
    def opening(cls, result: Saved, output: str) -> Iterable[Statement]:
        """What a report's opening says of its first output."""
        return map(Statement, cls.in_brief(result, output))

    @classmethod
    def in_brief(cls, result: Saved, output: str) -> Iterable[Sentence]:
        """What heads the section of any other output."""
        return ()

    @classmethod
    def findings(cls, result: Saved, output: str) -> Iterable[Sentence]:
        """All that it found of an output or, for "", of the whole study."""
        return ()

    @classmethod
    def views(cls, result: Saved, output: str) -> Iterable[View]:
        """Its tables as they are shown for an output or, for "", for the whole study."""
        for table in cls.tables:
            if not table.title or table.by_output != bool(output):
                continue
            if output:
                rows = saved_rows.part(result, table.name, output)
            else:
                rows = result.tables.get(table.name, pd.DataFrame())
            if len(rows):
                yield table.view(rows, output)

    @classmethod
    def figures(cls, result: Saved, output: str) -> Iterable[Drawing]:
        """Its figures for an output or, for "", for the whole study.

        It imports what draws them here, since that is slow and a study may need none.
        """
        return ()

    @classmethod
    def how_it_was_done(cls, result: Saved) -> Iterable[Cited]:
        """What a paper's methods would say of it."""
        return ()

"""What each control strategy does to an output: by the local index, exactly, and over the draws."""

from collections.abc import Iterator, Mapping
from functools import cached_property, partial

import numpy as np
import pandas as pd

from ensemble import status
from ensemble.display import ranking, tables
from ensemble.display.saved_rows import at_focus, has, part
from ensemble.display.sentences import Sentence, unnamed
from ensemble.display.tables import Shown, change, plain_cell
from ensemble.model.outputs.solution import Solution
from ensemble.sensitivity import summary_statistics
from ensemble.sensitivity.comparison import percent, ranks
from ensemble.sensitivity.method import Response, Rows, joined
from ensemble.storage.manifest import Role
from ensemble.storage.saved_result import Saved
from ensemble.study.analyses.analysis import Analysis, Drawing, Statement
from ensemble.study.analyses.indices import over_the_ranges
from ensemble.study.interventions import NOTHING

_DECIMALS = 10  # of a relative change, beyond which two strategies tie


def _cell(column: str, x: float) -> str:
    if column in ("rank", "time") or not np.isfinite(x):
        return plain_cell(column, x)
    return percent(x) if "eliminated" in column else change(x)


class Controls(Analysis):
    """In each job of a control, row 0 is the baseline and the independent draws follow."""

    tables = (
        Shown(
            "controls",
            "Control strategies: relative change in the output",
            columns="strategy rank linear exact q025 median q975 eliminated eliminated_without",
            headings={"eliminated_without": "without control"},
            cell=_cell,
            is_main=True,
            warns=True,
        ),
    )
    working_order = 40

    def rows(self, response: Response, earlier: Mapping[str, Rows]) -> Iterator[Rows]:
        """A row for each strategy. Changes are relative, and the greatest fall ranks first."""
        if not self.plan.strategies or response.is_derived or response.runs:
            return
        table = pd.DataFrame(self._row(name, response) for name in self.plan.strategies)
        exact, rank = table["exact"].to_numpy(), np.full(len(table), np.nan)
        known = np.isfinite(exact)
        if known.any():
            rank[known] = ranks(-np.round(exact[known], _DECIMALS))
        table.insert(1, "rank", rank)
        table = table.sort_values("rank", kind="stable")
        notes = list(table.pop("note"))
        yield Rows("controls", {name: table[name].to_numpy() for name in table}, note=notes)

    def _row(self, strategy: str, response: Response) -> dict[str, object]:
        plan, control = self.plan, self.plan.strategies[strategy]
        uncontrolled, controlled = plan.job_under(NOTHING).name, plan.job_under(control).name
        without, under = response.solutions[uncontrolled], response.solutions[controlled]
        before, after = without.value[:, 0], under.value[:, 0]
        size = np.where(before == 0, np.nan, np.abs(before))
        changes = (after - before) / size
        spread = summary_statistics.describe(changes[1:])

        slopes = response.slopes("baseline", list(control.scales))[0]
        linear = 0.0
        for slope, (name, factor) in zip(slopes, control.scales.items(), strict=True):
            linear += slope * plan.model.quantities[name].value * (factor - 1)

        # A draw that meets no target is not among those that the study is about.
        matched = ~np.isin(without.code[1:, 0], status.UNMATCHED)
        fates = {job: fate[1:][matched] for job, fate in self._eliminated.items()}
        return {
            "strategy": strategy,
            "linear": linear / size[0],
            "exact": changes[0],
            **{key: spread[key] for key in summary_statistics.QUANTILES},
            "eliminated": _share_eliminated(fates.get(controlled)),
            "eliminated_without": _share_eliminated(fates.get(uncontrolled)),
            "strength": plan.experiment.strength,
            "baseline": before[0],
            "controlled": after[0],
            "draws": len(changes) - 1,
            "draws_without_change": int(np.isnan(changes[1:]).sum()),
            "note": _note(without, under, fates.get(controlled)),
        }

    @cached_property
    def _eliminated(self) -> dict[str, np.ndarray]:
        """For the rows of each job: 1 if the disease dies out, 0 if not, and NaN if unknown.

        R0 below 1 is not enough: past a backward bifurcation the disease can persist there.
        """
        draws, fates = self.evidence.draws, {}
        wanted = ["R0", *self.plan.infected_at_rest]
        for job in draws.jobs:
            if job.role == Role.CONTROL and draws.has(job, wanted):
                r0, *infected = draws.values(job, wanted).T
                left = np.sum(infected, axis=0)
                fate = np.where(np.isnan(r0 + left), np.nan, 1)
                fates[job.name] = np.where((r0 >= 1) | (left > 0), 0, fate)
        return fates

    @classmethod
    def opening(cls, result: Saved, output: str) -> Iterator[Statement]:
        """The best strategy. Its figure leads, unless a global method has more to say."""
        for sentence in cls.in_brief(result, output):
            figure = None if over_the_ranges(result, output) else (output, "controls")
            yield Statement(sentence, figure=figure)

    @classmethod
    def in_brief(cls, result: Saved, output: str) -> Iterator[Sentence]:
        """The best strategy, with spaces in its name."""
        for text, names in cls.findings(result, output):
            yield text.replace("_", " "), names

    @classmethod
    def findings(cls, result: Saved, output: str) -> Iterator[Sentence]:
        """The strategy that does most at the baseline and, if that is another, over the draws."""
        rows = at_focus(result, "controls", output)
        if has(rows, "exact"):
            yield unnamed(f"{_at_the_baseline(rows)}{_over_the_draws(rows)}.")

    @classmethod
    def figures(cls, result: Saved, output: str) -> Iterator[Drawing]:
        """A bar for each strategy."""
        from ensemble.display.figures import bars

        rows = part(result, "controls", output)
        if has(rows, "exact") and "time" not in rows:
            label = tables.symbols_of(result).figure(output)
            title = f"Control at strength {rows['strength'].iloc[0]:g}: {label}"
            yield Drawing("controls", partial(bars.controls, rows, title))


def _share_eliminated(fates: np.ndarray | None) -> float:
    return np.nan if fates is None or not len(fates) else float((fates == 1).mean())


def _note(without: Solution, under: Solution, fates: np.ndarray | None) -> str:
    """Why the baseline has no change, and which draws are left out."""
    before, after = without.value[:, 0], under.value[:, 0]
    notes = [status.reason(int(max(under.code[0, 0], without.code[0, 0])))]
    if before[0] == 0:
        notes.append(f"at the baseline {status.NO_INDEX_AT_ZERO}")
    if zeros := int((before[1:] == 0).sum()):
        notes.append(f"quantiles leave out {zeros:,} draws where the output is 0 without control")
    if missing := int(np.isnan(after + before)[1:].sum()):
        notes.append(f"quantiles leave out {missing:,} draws that have no value")
    if fates is not None and (unknown := int(np.isnan(fates).sum())):
        notes.append(f"{unknown:,} draws of unknown fate count as not eliminated")
    return joined(*notes)


def _at_the_baseline(rows: pd.DataFrame) -> str:
    best, unranked = rows[rows["rank"] == 1], rows[rows["rank"].isna()]
    text = f"With each control moving its parameters by {100 * best['strength'].iloc[0]:g} %, "
    if len(unranked):
        text += f"the output has no value under {', '.join(unranked['strategy'])}, "
        text += "which may yet do the most. Of the rest, "
    names, fall = ", ".join(best["strategy"]), best["exact"].iloc[0]
    if fall < -ranking.ROUNDING:
        verb = "ranks" if len(best) == 1 else "rank"
        return f"{text}{names} {verb} first at the baseline, with a change of {change(fall)}"
    if rows["exact"].abs().max() <= ranking.ROUNDING:
        return f"{text}none changes the output at the baseline"
    text += "none lowers the output at the baseline: "
    return f"{text}the least change is {change(fall)}, under {names}"


def _over_the_draws(rows: pd.DataFrame) -> str:
    """The clause on another strategy that does more over the draws, or "" if none does."""
    medians = rows["median"].round(6)  # so that rounding decides nothing
    to_beat = min(medians[rows["rank"] == 1].min(), 0)
    if medians.isna().any() or medians.min() >= to_beat:
        return ""
    top = rows[medians == medians.min()]
    return (
        f"; over the draws the first is {', '.join(top['strategy'])}, with a median of "
        f"{change(top['median'].iloc[0])}"
    )

"""Scenarios on the same draws: how much of an output each averts, and which does best."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ensemble.display import ranking
from ensemble.display.saved_rows import at_focus, has, part
from ensemble.display.sentences import Sentence, listed, unnamed
from ensemble.display.tables import Shown, change, number, plain_cell
from ensemble.model.outputs.solution import Solution
from ensemble.sensitivity import summary_statistics
from ensemble.sensitivity.comparison import percent
from ensemble.sensitivity.method import CONDITION, Response, Rows, joined
from ensemble.storage.manifest import Role
from ensemble.storage.saved_result import Saved
from ensemble.study.analyses.analysis import Analysis, Cited, Drawing, Evidence, Statement
from ensemble.study.analyses.by_stratum import figures_by_label
from ensemble.study.analyses.indices import worded_measures
from ensemble.study.jobs import Job

_TIE = 1e-6  # of an output's size: scenarios that differ by less differ only by rounding


def _cell(column: str, x: float) -> str:
    if column == "best" and np.isfinite(x):
        return percent(x)
    if column == "median_share" and np.isfinite(x):
        return change(x).lstrip("+")
    return plain_cell(column, x)


class Averted(Analysis):
    """What a scenario averts is the output in the first scenario, less its own."""

    tables = (
        Shown(
            "scenarios",
            "Averted by each scenario",
            columns="label value q025 median q975 median_share best",
            headings={"best": "averts most in"},
            cell=_cell,
            is_main=True,
        ),
    )
    working_order = 30

    def __init__(self, evidence: Evidence) -> None:
        super().__init__(evidence)
        self._chain_rules: dict[str, Callable[[np.ndarray], np.ndarray]] = {}  # by job

    def _compares(self, response: Response) -> bool:
        """A cost is nothing to avert. A district without methods has all this in its decision."""
        keys = self.plan.experiment.economics
        if keys and response.column.output in keys.outputs:
            is_bare = self.evidence.draws.is_a_district and not self.evidence.methods
            return response.column.output != keys.cost and not is_bare
        return bool(self.plan.compare)

    def derived(self, response: Response) -> Iterator[Response]:
        """What each scenario but the first averts, in every job of the methods."""
        if not self._compares(response):
            return
        reference, *others = self.plan.compare
        solved = [self.plan.jobs[name] for name in response.solutions]
        jobs = [
            job
            for role in (Role.BASELINE, Role.GRADIENTS, Role.SAMPLE)
            for job in solved
            if job.role == role and job.scenario is None
        ]
        before = {job.name: self._within(reference, job, response) for job in jobs}
        for scenario in others:
            after = {job.name: self._within(scenario, job, response) for job in jobs}
            yield replace(
                response,
                column=response.column._replace(output=_member(scenario, response)),
                solutions={name: _difference(before[name], after[name]) for name in before},
                noise=lambda y: 2 * response.noise(y),  # that of both solves
                has_threshold=False,
                is_derived=True,
            )

    def _within(self, scenario: str, job: Job, response: Response) -> Solution:
        """A job's solution in a scenario, with derivatives to the inputs as they were drawn."""
        repeat = self.plan.repeat_of(job, scenario)
        solution = response.solutions[repeat.name]
        if solution.gradient is None or not repeat.intervention:
            return solution
        if repeat.name not in self._chain_rules:
            rows = np.arange(job.count)
            self._chain_rules[repeat.name] = repeat.intervention.chain_rule(
                job.model, job.draws.columns(rows), rows, wrt=job.wrt
            )
        return solution._replace(gradient=self._chain_rules[repeat.name](solution.gradient))

    def rows(self, response: Response, earlier: Mapping[str, Rows]) -> Iterator[Rows]:
        """A row for each scenario but the first."""
        if not self._compares(response) or response.is_derived:
            return
        reference, *others = self.plan.compare
        columns: dict[str, Any] = {
            "output": f"averted({response.column.output})",
            "stratum": "scenario",
            "label": others,
            "member": [_member(scenario, response) for scenario in others],
            "reference": reference,
        }
        note = ""
        if "baseline" in response.solutions:
            before, *after = self._values("baseline", response)
            columns["value"] = (before - np.array(after))[:, 0]
        if "draws" in response.solutions:
            before, *after = self._values("draws", response)
            averted = before - np.array(after)  # [scenario, draw]
            columns |= _spread(averted, before)
            columns["best"], note = _contest(averted, before, reference)
            if response.runs and re.search(CONDITION, response.column.output):
                columns["best"], note = np.full(len(others), np.nan), ""  # more may be better
        yield Rows(table="scenarios", columns=columns, note=note)

    def _values(self, job: str, response: Response) -> list[np.ndarray]:
        """The output at a job's draws, in each scenario."""
        repeats = (self.plan.repeat_of(self.plan.jobs[job], name) for name in self.plan.compare)
        return [response.solutions[repeat.name].value[:, 0] for repeat in repeats]

    @classmethod
    def opening(cls, result: Saved, output: str) -> Iterator[Statement]:
        """The scenario that does best."""
        averted = f"averted({output})"
        rows = at_focus(result, "scenarios", averted)
        if (top := _best(rows)) is not None:
            yield Statement(
                _verdict(result, rows, top), output=averted, figure=(averted, "scenarios")
            )

    @classmethod
    def findings(cls, result: Saved, output: str) -> Iterator[Sentence]:
        """The scenario that does best, and which parameters decide how well."""
        rows = at_focus(result, "scenarios", output)
        top = _best(rows)
        if top is None:
            return
        yield _verdict(result, rows, top)
        what = "how much it averts" if _helps(top) else "the difference that it makes"
        for table, measure in worded_measures():
            indices = part(result, table, top["member"])
            if "time" not in indices and (names := ranking.leaders(indices, measure.column)):
                yield f"By {measure.name}, {what} is decided most by {listed(len(names))}.", names

    @classmethod
    def figures(cls, result: Saved, output: str) -> Iterator[Drawing]:
        """What each scenario averts, and its indices."""
        return figures_by_label(result, "scenarios", output)

    @classmethod
    def how_it_was_done(cls, result: Saved) -> Iterator[Cited]:
        """What averted means."""
        if compared := result.manifest["experiment"].get("compare"):
            yield Cited(
                f"{len(compared)} scenarios were solved on the same draws. What one averts is the "
                f"output under {next(iter(compared))} less its own."
            )


def _member(scenario: str, response: Response) -> str:
    return f"averted[{scenario}]({response.column.output})"


def _difference(a: Solution, b: Solution) -> Solution:
    slopes = None if a.gradient is None or b.gradient is None else a.gradient - b.gradient
    noise = None
    if a.noise is not None and b.noise is not None:
        # The two share their random numbers, so the error is known only by the replica's size.
        replica = a.noise[:, :, 1] - b.noise[:, :, 1]
        noise = np.stack([np.abs(replica), replica], -1)
    return Solution(a.value - b.value, np.maximum(a.code, b.code), gradient=slopes, noise=noise)


def _spread(averted: np.ndarray, before: np.ndarray) -> dict[str, list[float]]:
    """Each scenario's mean and quantiles, and the median share of the output that it averts."""
    spreads = [summary_statistics.describe(draws) for draws in averted]
    keys = "mean", *summary_statistics.QUANTILES
    columns = {key: [spread[key] for spread in spreads] for key in keys}
    shares = averted / np.where(before == 0, np.nan, np.abs(before))
    columns["median_share"] = [summary_statistics.describe(draws)["median"] for draws in shares]
    return columns


def _contest(averted: np.ndarray, before: np.ndarray, reference: str) -> tuple[np.ndarray, str]:
    """The share of draws in which each scenario alone does best, and a note on the others."""
    with_reference = np.vstack([averted, np.zeros(len(before))])  # it averts 0, and may be best
    most = with_reference.max(0)
    at_the_top = with_reference >= most - _TIE * np.fmax(np.abs(before), most)
    complete = np.isfinite(averted).all(0)
    has_a_winner = complete & (at_the_top.sum(0) == 1)
    wins = at_the_top & has_a_winner
    counts = {
        "lack a value in some scenario": (~complete).sum(),
        "have a tie for the best": (complete & ~has_a_winner).sum(),
        f"do best in {reference}": wins[-1].sum(),
    }
    notes = (f"{n:,} of {len(before):,} draws {what}" for what, n in counts.items() if n)
    return wins[:-1].mean(1), joined(*notes)


def _best(rows: pd.DataFrame) -> pd.Series | None:
    """Of the scenarios that help, the one that is most often best; or else the least harmful."""
    column = "median" if "median" in rows else "value"
    is_a_chance = "best" in rows and rows["best"].isna().all()
    if not has(rows, column) or is_a_chance:
        return None
    helping = rows[rows[column] > 0]
    if len(helping):
        ordered = helping.sort_values(list(helping.filter(["best", column])), na_position="first")
    else:
        ordered = rows.sort_values(column, na_position="first")
    return ordered.iloc[-1]


def _helps(row: pd.Series) -> bool:
    return bool(row["median" if "median" in row else "value"] > 0)


def _verdict(result: Saved, rows: pd.DataFrame, top: pd.Series) -> Sentence:
    wins = "averts most, costs aside," if "economics" in result.tables else "does best"
    opening = f"At time {top['time']:g}, against" if "time" in top else "Against"
    text = _what_it_averts(rows, top, wins) if _helps(top) else _none_helps(rows, top)
    return unnamed(f"{opening} {top['reference']}, {text}.")


def _what_it_averts(rows: pd.DataFrame, top: pd.Series, wins: str) -> str:
    if "median" not in rows:
        most = "the most, " if len(rows) > 1 else ""
        return f"{top['label']} averts {most}{number(top['value'])} at the baseline"
    text = f"{top['label']} {wins} in {percent(top['best'])} of the draws"
    if len(rows) > 1 and top["best"] == rows["best"].max():
        text += ", and no other scenario more often"
    return (
        f"{text}: it averts a median of {number(top['median'])}, with 95 % of draws from "
        f"{number(top['q025'])} to {number(top['q975'])}"
    )


def _none_helps(rows: pd.DataFrame, top: pd.Series) -> str:
    over_draws = "median" in rows
    added = -top["median" if over_draws else "value"]
    where = "in most draws" if over_draws else "at the baseline"
    if len(rows) > 1:
        text = f"no scenario averts anything {where}: the least harmful, {top['label']},"
    else:
        text = f"{top['label']} averts nothing {where}: it"
    if not added:
        return f"{text} makes no difference there"
    if not over_draws:
        return f"{text} adds {number(added)}"
    return (
        f"{text} adds a median of {number(added)}, with 95 % of draws from "
        f"{number(-top['q975'])} to {number(-top['q025'])}"
    )

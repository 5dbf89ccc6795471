"""What stochastic runs give: each mean with its error, chance's share, and the runs themselves."""

import re
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd

from ensemble.display import tables
from ensemble.display.saved_rows import at_focus, at_its_time
from ensemble.display.sentences import NAME, Sentence, unnamed
from ensemble.display.tables import Shown, number, plain_cell
from ensemble.expressions.branches import COMPARE
from ensemble.model.outputs.solution import Solution
from ensemble.queries.solving import chance_checks
from ensemble.sensitivity.comparison import percent
from ensemble.sensitivity.method import CONDITION, Response, Rows, Z
from ensemble.sensitivity.summary_statistics import QUANTILES
from ensemble.storage.saved_result import Saved
from ensemble.study import by_chance
from ensemble.study.analyses.analysis import Analysis, Cited, Drawing, Rank, Statement
from ensemble.study.jobs import Job

_SHOWN_RUNS = 6
_HOW = {
    "exact": Cited(
        "Runs were simulated exactly, by the modified next reaction method (Anderson 2007).",
        ["Anderson (2007). Journal of Chemical Physics 127, 214107."],
    ),
    "leap": Cited(
        "Runs were simulated by weak trapezoidal leaps (Anderson and Koyama 2012), with small "
        "numbers moved one by one.",
        ["Anderson and Koyama (2012). Multiscale Modeling and Simulation 10, 1493–1524."],
    ),
}


def _cell(column: str, x: float) -> str:
    if column == "left_to_chance" and np.isfinite(x):
        return percent(x, 0)
    return number(x, 2) if column.endswith("error") else plain_cell("", x)


def _without_repeats(rows: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """With scenarios, the model as it is given is one of them, or of no interest."""
    named = rows[rows["scenario"].fillna("") != ""]
    return named if len(named) else rows.drop(columns="scenario"), []


class ByChance(Analysis):
    """The outputs that are means over stochastic runs."""

    tables = (
        Shown(
            "chance",
            "Means of the runs, each with its standard error",
            columns="scenario value value_error mean mean_error left_to_chance",
            headings={
                "value": "at the baseline",
                "value_error": "±",
                "mean": "over the draws",
                "mean_error": "±",
            },
            cell=_cell,
            trim=_without_repeats,
            is_main=True,
        ),
        Shown("paths", by_output=False),
        Shown("some_runs", by_output=False),
    )
    working_order = 15

    def rows(self, response: Response, earlier: Mapping[str, Rows]) -> Iterator[Rows]:
        """A row for the model as it is given, and one for each scenario."""
        plan = self.plan
        jobs = [plan.jobs[name] for name in ("baseline", "draws") if name in response.solutions]
        if not response.runs or not jobs:
            return
        rows = []
        for scenario in ["", *([] if response.is_derived else plan.compare)]:
            row: dict[str, object] = {"scenario": scenario}
            for job in jobs:
                solution = response.solutions[self._in_scenario(job, scenario).name]
                if job.name == "draws":
                    row |= _over_the_draws(solution, plan.base, response.runs)
                elif solution.error is not None:
                    # One replica of a difference's noise is too rough to stand as its error.
                    error = np.nan if response.is_derived else solution.error.item()
                    row |= {"value": solution.value.item(), "value_error": error}
            rows.append(row)
        table = pd.DataFrame(rows).reindex(columns=self.tables[0].columns.split())
        yield Rows("chance", {name: table[name].to_numpy() for name in table})

    def _in_scenario(self, job: Job, scenario: str) -> Job:
        return self.plan.repeat_of(job, scenario) if scenario else job

    def whole(self, earlier: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """The single runs at the baseline, in each scenario."""
        plan, draws = self.plan, self.evidence.draws
        if by_chance.PATHS not in draws.stores:
            return {}
        assert plan.request.chance is not None
        name, gone = by_chance.followed(plan.model, plan.request)
        jobs = plan.jobs[by_chance.PATHS], plan.jobs[by_chance.EQUATIONS]
        times, labels = jobs[0].request.series, [x.label for x in jobs[0].request.columns]
        paths, some = [], []
        for scenario in plan.compare or [""]:
            runs, (equations,) = (
                draws.values(self._in_scenario(x, scenario), labels) for x in jobs
            )
            runs = runs[np.isfinite(runs).all(1)]
            if not len(runs):
                continue
            share = COMPARE[gone.operation](runs, gone.level).mean(0)
            quantiles = np.quantile(runs, list(QUANTILES.values()), axis=0)
            about = {
                "scenario": scenario,
                "quantity": name,
                "condition": f"{gone.operation} {gone.level:g}",
                "method": chance_checks.method_for(plan.model, plan.request.chance),
                "runs": len(runs),
                "time": times,
                **dict(zip(QUANTILES, quantiles, strict=True)),
                "equations": equations,
                "gone": share,
                "gone_error": np.sqrt(share * (1 - share) / len(runs)),
            }
            paths.append(pd.DataFrame(about))
            for k, run in enumerate(runs[:_SHOWN_RUNS]):
                some.append(
                    pd.DataFrame({"scenario": scenario, "run": k, "time": times, "value": run})
                )
        if not paths:
            return {}
        each = {"paths": paths, "some_runs": some}
        return {key: pd.concat(parts, ignore_index=True) for key, parts in each.items()}

    @classmethod
    def opening(cls, result: Saved, output: str) -> Iterator[Statement]:
        """The mean, and what chance decides."""
        for sentence in cls.in_brief(result, output):
            kind = "elimination" if re.search(CONDITION, output) else "runs"
            yield Statement(sentence, figure=(output, kind))

    @classmethod
    def in_brief(cls, result: Saved, output: str) -> Iterator[Sentence]:
        """The same."""
        rows = at_focus(result, "chance", output)
        if not len(rows):
            return
        rows, _ = _without_repeats(rows)
        is_a_chance = re.search(CONDITION, output) and not output.startswith("averted")
        column, where = "mean", "Over the draws"
        if rows["mean"].isna().all():
            column, where = "value", "At the baseline"
        rows = rows.dropna(subset=[column, f"{column}_error"])
        if not len(rows):
            return
        figures = []
        for row in rows.to_dict("records"):
            figure = f"{number(row[column])} ± {number(Z * row[f'{column}_error'], 2)}"
            figures.append(f"{figure} with {row['scenario']}" if "scenario" in row else figure)
        what = f"the chance of {NAME}" if is_a_chance else f"the mean of {NAME}"
        text = f"{where}, {what} is {'; '.join(figures)} (95 % intervals)."
        yield (
            text.replace("intervals", "interval") if len(rows) == 1 else text,
            [at_its_time(result, output)],
        )
        shares = rows.dropna(subset="left_to_chance")
        if len(shares):
            last = shares.iloc[-1]
            under = f"With {last['scenario']}, chance" if "scenario" in last else "Chance"
            yield unnamed(
                f"{under} alone makes {percent(last['left_to_chance'], 0)} of its variance between "
                "runs, which no measurement could remove."
            )

    findings = in_brief

    @classmethod
    def figures(cls, result: Saved, output: str) -> Iterator[Drawing]:
        """With the first simulated output: the runs, and the chance of elimination."""
        if "paths" not in result.tables or "chance" not in result.tables:
            return
        if output == result.tables["chance"]["output"].iloc[0]:
            from ensemble.display.figures import chance as drawn

            paths, some = (
                result.tables[x].fillna({"scenario": ""}) for x in ("paths", "some_runs")
            )
            label = tables.symbols_of(result).figure(paths["quantity"].iloc[0])
            yield Drawing("runs", partial(drawn.runs, paths, some, label), Rank.FIRST)
            if paths["gone"].any():
                yield Drawing("elimination", partial(drawn.elimination, paths, label), Rank.FIRST)

    @classmethod
    def how_it_was_done(cls, result: Saved) -> Iterator[Cited]:
        """The runs, and how they were simulated."""
        if runs := result.manifest["experiment"].get("runs"):
            yield Cited(
                f"Each output over time is the mean of {runs:,} stochastic runs of a draw. "
                "Scenarios shared their random numbers, and any Sobol indices are shares of a "
                "single run's variance."
            )
            if "paths" in result.tables:
                yield _HOW[result.tables["paths"]["method"].iloc[0]]


def _over_the_draws(solution: Solution, base: int, runs: int) -> dict[str, float]:
    """The rows of one base sample share inputs, so only their means count as independent."""
    assert solution.error is not None
    y = solution.value[:, 0]
    known = np.isfinite(y)
    by_sample = pd.Series(y).groupby(np.arange(len(y)) * base // len(y)).mean()
    if known.sum() < 2:
        return {}
    noise = (solution.error[known] ** 2).mean()
    of_a_run = y[known].var(ddof=1) + (runs - 1) * noise
    return {
        "mean": y[known].mean(),
        "mean_error": by_sample.sem(),
        "left_to_chance": min(runs * noise / of_a_run, 1) if of_a_run > 0 else np.nan,
    }

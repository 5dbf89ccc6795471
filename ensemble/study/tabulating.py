"""From a study's saved draws to its tables, by every analysis. Nothing is solved here."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from ensemble import waiting
from ensemble.errors import InputError
from ensemble.model.outputs import parse_outputs
from ensemble.model.outputs.solution import Column
from ensemble.sensitivity.method import Method, Response, Rows
from ensemble.storage.manifest import Added
from ensemble.study.analyses import IN_TURN, TABLES
from ensemble.study.analyses.analysis import Analysis, Evidence
from ensemble.study.saved_draws import SavedDraws

if TYPE_CHECKING:
    from ensemble.fitting.summary import Fit


def tables(draws: SavedDraws, fit: "Fit | None", added: Added | None) -> dict[str, pd.DataFrame]:
    """The study's tables by name, with the outputs and methods that were `added` to it later."""
    plan = draws.plan
    added = added or Added(outputs=[], methods=[])
    outputs = list(plan.request.outputs)
    if added["outputs"]:
        outputs += parse_outputs(added["outputs"], plan.model.system)
    evidence = Evidence(draws=draws, methods=_methods(draws, added["methods"]), fit=fit)
    analyses = [kind(evidence) for kind in IN_TURN]

    with waiting.watched(), waiting.doing("Working out the indices and tables"):
        parts = defaultdict(list)
        # One column at a time, so that memory stays bounded.
        for output in dict.fromkeys(outputs):
            for response in draws.responses(output):
                for column, rows in _rows(analyses, response):
                    parts[rows.table].append(_frame(column, rows))
        made = {name: _joined(frames) for name, frames in parts.items()}
        for analysis in analyses:
            made |= analysis.whole(made)
    return {name: made[name] for name in TABLES if name in made}


def _methods(draws: SavedDraws, added: Sequence[str]) -> list[Method]:
    """The experiment's methods, and the added ones. One that needs other draws is refused."""
    plan = draws.plan
    methods = plan.methods_named({*plan.experiment.methods, *added})
    saved = {job.name: job.wrt for job in draws.jobs}
    for method in methods:
        method.refuse_dependence()
        if plan.request.chance:
            method.refuse_runs()
        if method.name not in plan.experiment.methods and not method.suits(saved, plan.base):
            raise InputError(f"The saved draws do not suit {method.name}. It needs a new study.")
    return methods


def _rows(analyses: Sequence[Analysis], response: Response) -> Iterator[tuple[Column, Rows]]:
    """Every analysis's rows for one column of output, and then for those that follow from it."""
    derived = (more for analysis in analyses for more in analysis.derived(response))
    for one in itertools.chain([response], derived):
        so_far: dict[str, Rows] = {}
        for analysis in analyses:
            for rows in analysis.rows(one, so_far):
                so_far[rows.table] = rows
                yield one.column, rows


def _frame(column: Column, rows: Rows) -> pd.DataFrame:
    """The rows under their output's name, unless they give another, and with any time."""
    columns = {"output": column.output, **rows.columns}
    if rows.note is not None:
        columns["note"] = rows.note
    if column.time is not None:
        columns["time"] = column.time
    return pd.DataFrame(columns)


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat(parts, ignore_index=True)
    last = [name for name in ("note", "time") if name in table]
    return table[[name for name in table if name not in last] + last]

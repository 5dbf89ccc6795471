"""From a study's saved draws to its tables. Nothing is solved here."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from ensemble import waiting
from ensemble.errors import InputError
from ensemble.model.notation import overview
from ensemble.model.outputs import parse_outputs
from ensemble.model.outputs.output import Output
from ensemble.model.outputs.solution import Column
from ensemble.sensitivity import comparison, summary_statistics
from ensemble.sensitivity.method import Method, Response, Rows
from ensemble.storage import table_files
from ensemble.storage.manifest import Added
from ensemble.study.analyses import averted, by_stratum, contacts, controls
from ensemble.study.conditioning import FIT_TABLES
from ensemble.study.plan import Plan
from ensemble.study.saved_draws import SavedDraws

if TYPE_CHECKING:
    from ensemble.fitting.summary import Fit


def tables(saved: SavedDraws, fit: "Fit | None", added: Added | None) -> dict[str, pd.DataFrame]:
    """The study's tables by name, with whatever was `added` to it later."""
    added = added or Added(outputs=[], methods=[])
    outputs = parse_outputs(added["outputs"], saved.plan.model.system) if added["outputs"] else ()
    with waiting.watched(), waiting.doing("Working out the indices and tables"):
        made = _tables(saved, outputs, added["methods"])
    if fit:
        made |= {name: getattr(fit, field) for name, field in FIT_TABLES.items()}
    return made


def _tables(
    saved: SavedDraws, outputs: Sequence[Output], methods: Sequence[str]
) -> dict[str, pd.DataFrame]:
    plan, stores = saved.plan, saved.stores
    chosen = plan.methods_named({*plan.experiment.methods, *methods})
    saved_jobs = {name: plan.jobs[name].wrt for name in stores}
    for method in chosen:
        method.refuse_dependence()
        if method.name not in plan.experiment.methods and not method.suits(saved_jobs, plan.base):
            raise InputError(f"The saved draws do not suit {method.name}. It needs a new study.")
    eliminated = controls.eliminated(plan, stores)
    parts = defaultdict(list)
    for output in dict.fromkeys([*plan.request.outputs, *outputs]):
        for response in saved.responses(output):
            found = [*summary_statistics.problems(response), *_sensitivity(chosen, response)]
            found += contacts.estimate(plan.model, response)
            if "draws" in stores:
                has_threshold = output.has_threshold and not output.transforms
                found += summary_statistics.summarise(response, has_threshold)
            if plan.strategies:
                found.append(controls.effects(plan, response.solutions, eliminated))
            for rows in found:
                parts[rows.table].append(_frame(response.column, rows))
            for column, rows in _compared(plan, chosen, response) if plan.compare else ():
                parts[rows.table].append(_frame(column, rows))
    joined = {name: _joined(frames) for name, frames in parts.items()}
    joined["parameters"] = overview.quantities(plan.model, plan.wrt)
    if members := [output for output in plan.request.outputs if output.pattern]:
        joined["strata"] = by_stratum.table(plan.model, members, joined)
    if "sweep" in stores:
        joined["sweep"] = stores["sweep"].frame().drop(columns="draw")
    return {name: joined[name] for name in table_files.TABLES if name in joined}


def _compared(
    plan: Plan, methods: Sequence[Method], response: Response
) -> Iterator[tuple[Column, Rows]]:
    """What each scenario averts, analysed as any output is, and then all side by side."""
    each = averted.averted(plan, response)
    for own in each.values():
        found = [*summary_statistics.problems(own), *_sensitivity(methods, own)]
        found += summary_statistics.summarise(own, False) if "draws" in own.solutions else []
        yield from ((own.column, rows) for rows in found)
    column = response.column._replace(output=f"averted({response.column.output})")
    yield column, averted.side_by_side(plan, response, each)


def _sensitivity(methods: Sequence[Method], response: Response) -> Iterator[Rows]:
    """Each method's rows, and the comparison of the local ranking with the first global one."""
    found = {rows.table: rows for method in methods for rows in method.estimate(response)}
    yield from found.values()
    shares = [found[method.tables[0].name] for method in methods if method.shares_variance]
    if shares and "local" in found and "gradients" in response.solutions:
        yield from comparison.estimate(methods[0].space, response, found["local"], shares[0])


def _frame(column: Column, rows: Rows) -> pd.DataFrame:
    extra = {k: v for k, v in (("note", rows.note), ("time", column.time)) if v is not None}
    return pd.DataFrame({"output": column.output, **rows.columns, **extra})


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat(parts, ignore_index=True)
    last = [name for name in ("note", "time") if name in table]
    return table[[name for name in table if name not in last] + last]

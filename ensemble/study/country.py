"""The finished studies of the districts, as one result: their tables, and their sums."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ensemble import waiting
from ensemble.errors import InputError, shorten
from ensemble.formats.tables.district_table import ALL, NAME
from ensemble.model.equations.hidden_states import counts
from ensemble.model.outputs import parse_outputs
from ensemble.model.outputs.output import Output
from ensemble.sensitivity import summary_statistics
from ensemble.sensitivity.method import joined
from ensemble.storage import folder, table_files
from ensemble.storage.chunks import Chunks
from ensemble.storage.manifest import Accuracy, Manifest, district_folder
from ensemble.storage.saved_result import Saved
from ensemble.study import decision, districts, stakes
from ensemble.study.analyses import TABLES, by_district
from ensemble.study.plan import Plan

_PROPORTIONAL = 1e-5  # how near 1 the local index to a district's size must be
_MOST_NOTICES = 5  # that are of single districts
# The columns that say what a row is for, which a district without values keeps.
_KEYS = "output", "parameter", "partner", "strategy", "stratum", "label", "member", "time"


class _Folder(NamedTuple):
    """The result folder of one district."""

    path: Path
    manifest: Manifest

    def stores(self) -> dict[str, Chunks]:
        """The chunks of each job. They keep what they have read, so are not to be kept long."""
        return {job: Chunks(self.path, self.manifest, job) for job in self.manifest["jobs"]}


def finish(plan: Plan, root: Path, manifest: Manifest) -> None:
    """Write the tables of all districts. Only one district's draws are in memory at a time."""
    entries = manifest["districts"]
    if all(entry["reason"] for entry in entries):
        first = entries[0]
        raise InputError(f"No district can be studied. {first['name']}: {first['reason']}")
    parts: dict[str, dict[str, pd.DataFrame]] = defaultdict(dict)
    notices: dict[str, list[str]] = defaultdict(list)
    checks, studied = [], {}
    for name, result in _studied(root, manifest):
        for table, rows in (result.tables | by_district.tables_of(result)).items():
            parts[table][name] = rows
        for notice in result.notices:
            notices[notice].append(name)
        if "accuracy" in result.manifest:
            checks.append(result.manifest["accuracy"])
        studied[name] = _Folder(result.path, result.manifest)

    reasons = {entry["name"]: entry["reason"] for entry in entries}
    tables = {table: _stacked(parts[table], reasons, table) for table in TABLES if table in parts}
    tables["parameters"] = _shared_parameters(plan, tables["parameters"])
    tables["district_inputs"] = _inputs(plan, parts["parameters"], reasons)
    if sums := list(_sums(plan, studied.values(), manifest, local=tables.get("local"))):
        whole = pd.concat([tables["by_district"], pd.DataFrame(sums)], ignore_index=True)
        tables["by_district"] = _with_text_filled(whole)
    if keys := plan.experiment.economics:
        with waiting.watched(), waiting.doing("Weighing the strategies in all districts"):
            at_stake = stakes.gathered(plan, ((k, x.stores()) for k, x in studied.items()))
            tables |= decision.tables(at_stake, keys, districts=reasons, seed=plan.experiment.seed)
        tables |= decision.with_third_ranking(tables, keys)
    manifest["accuracy"] = _worst(checks)
    if len(checks) < len(studied):
        manifest["accuracy"]["districts"] = len(checks)
    manifest["notices"] = list(dict.fromkeys([*manifest["notices"], *_notices(manifest, notices)]))
    folder.finish(root, manifest, {name: tables[name] for name in TABLES if name in tables})


def _studied(root: Path, manifest: Manifest) -> Iterator[tuple[str, Saved]]:
    for number, entry in enumerate(manifest["districts"]):
        if not entry["reason"]:
            yield entry["name"], Saved(district_folder(root, number))


def _stacked(
    parts: Mapping[str, pd.DataFrame], reasons: Mapping[str, str], table: str
) -> pd.DataFrame:
    """Each district's rows under its name. One that has no study gets the reason in their place."""
    first = next(iter(parts.values()))
    keys = first.filter(_KEYS).drop_duplicates()
    blocks = {}
    for name, reason in reasons.items():
        if name in parts:
            blocks[name] = parts[name]
        elif reason and table not in ("problems", "parameters"):
            blocks[name] = keys.assign(note=reason)
    whole = pd.concat(blocks.values(), ignore_index=True)
    whole = whole[list(dict.fromkeys([*first, *whole]))].rename(columns={NAME: f"input:{NAME}"})
    whole.insert(0, NAME, np.repeat(list(blocks), [len(rows) for rows in blocks.values()]))
    return _with_text_filled(whole)


def _with_text_filled(table: pd.DataFrame) -> pd.DataFrame:
    return table.fillna(dict.fromkeys(table_files.text_columns(table), ""))


def _shared_parameters(plan: Plan, stacked: pd.DataFrame) -> pd.DataFrame:
    """One row for each parameter, without any number that differs between the districts."""
    table = stacked.drop_duplicates("parameter").drop(columns=NAME).set_index("parameter")
    numbers = ["value", "low", "high"]
    differs = stacked.groupby("parameter")[numbers].nunique().gt(1).loc[table.index]
    table[numbers] = table[numbers].mask(differs)
    table.loc[differs.any(axis=1), "distribution"] = "by district"
    return table.reset_index()


def _inputs(
    plan: Plan, parameters: Mapping[str, pd.DataFrame], reasons: Mapping[str, str]
) -> pd.DataFrame:
    """The districts' table, with the baseline of whatever was adjusted to a target."""
    assert isinstance(plan.experiment.districts, dict)
    columns = dict(plan.experiment.districts)
    table = pd.DataFrame({NAME: columns.pop(NAME)})
    for heading, cells in columns.items():
        table[heading] = [np.nan if cell == "" else cell for cell in cells]
    for target in (plan.experiment.targets or {}).values():
        values = {
            name: rows["value"][rows["parameter"] == target.adjust].iloc[0]
            for name, rows in parameters.items()
        }
        table[target.adjust] = table[NAME].map(values)
    table.insert(len(table.columns), "note", table[NAME].map(reasons), allow_duplicates=True)
    return table


def _adding_up(plan: Plan, local: pd.DataFrame | None) -> list[Output]:
    """The outputs of `add_up`; or else each count that is proportional to a column, such as people.

    A count per head is no such count, and the sum of those would mean nothing.
    """
    system, experiment = plan.model.system, plan.experiment
    if experiment.add_up is not None:
        return list(parse_outputs(experiment.add_up, system)) if experiment.add_up else []
    if local is None:
        return []
    to_columns = local[local["parameter"].isin(districts.quantities(plan.model, experiment))]
    misses = (to_columns["index"] - 1).abs().groupby([local["output"], local["parameter"]]).max()
    proportional = set(misses[misses < _PROPORTIONAL].index.get_level_values("output"))
    return [
        output
        for output in plan.request.outputs
        if output.text in proportional and not output.transforms and output.family == "trajectory"
        if counts(system, [output.expression(system)])
    ]


def _sums(
    plan: Plan, studied: Iterable[_Folder], manifest: Manifest, local: pd.DataFrame | None
) -> Iterator[dict[str, object]]:
    """A row for each output that adds up, and for what each scenario averts of it."""
    outputs = _adding_up(plan, local)
    last = {column.output: column for column in plan.request.columns}
    columns = [last[output.text] for output in outputs]
    main = [plan.jobs[name] for name in ("baseline", "draws") if name in plan.jobs]
    # A decision has its own sums for each scenario.
    compared = [] if plan.experiment.economics and not plan.methods else list(plan.compare)
    repeats = [plan.repeat_of(job, scenario) for job in main for scenario in compared]
    totals = {job.name: np.zeros((job.count, len(columns))) for job in (*main, *repeats)}
    if not columns or not main:
        return
    for district in studied:
        stores = district.stores()
        for job, total in totals.items():
            total += stores[job].read([x.label for x in columns])
    lacking = [entry["name"] for entry in manifest["districts"] if entry["reason"]]
    without = f"the sum is without {shorten(', '.join(lacking))}" if lacking else ""

    for k, column in enumerate(columns):
        by_output = {column.output: {job.name: totals[job.name][:, k] for job in main}}
        for scenario in compared[1:]:
            pair = compared[0], scenario
            by_output[f"averted[{scenario}]({column.output})"] = {
                job.name: np.subtract(*(totals[plan.repeat_of(job, x).name][:, k] for x in pair))
                for job in main
            }
        for output, by_job in by_output.items():
            row: dict[str, object] = {NAME: ALL, "output": output, "note": without}
            if "baseline" in by_job:
                row["value"] = by_job["baseline"][0]
            if "draws" in by_job:
                spread = summary_statistics.describe(by_job["draws"])
                row |= {key: spread[key] for key in summary_statistics.QUANTILES}
                if gaps := np.isnan(by_job["draws"]).sum():
                    row["note"] = joined(without, f"{gaps:,} draws lack a value in some district")
            if column.time is not None:
                row["time"] = column.time
            yield row


def _worst(checks: list[Accuracy]) -> Accuracy:
    """The self-checks of all the districts, as one."""
    whole, *others = checks
    for check in others:
        whole["draws"] += check["draws"]
        whole["by_diffrax"] = whole.get("by_diffrax", 0) + check.get("by_diffrax", 0)
        whole["difference"] = max(whole["difference"], check["difference"])
        for output, seen in whole["outputs"].items():
            more = check["outputs"][output]
            seen["difference"] = max(seen["difference"], more["difference"])
            seen["unconfirmed"] += more["unconfirmed"]
            seen["changes"] = list(dict.fromkeys([*seen["changes"], *more["changes"]]))
            seen["errors"] = np.maximum(seen["errors"], more["errors"]).tolist()
    return whole


def _notices(manifest: Manifest, notices: Mapping[str, list[str]]) -> Iterator[str]:
    """Why any district has no study, and the first few of the districts' own notices."""
    lacking = [(x["name"], x["reason"]) for x in manifest["districts"] if x["reason"]]
    their_own = [
        (shorten(", ".join(names)), notice)
        for notice, names in notices.items()
        if notice not in manifest["notices"]
    ]
    for listed, lead, place in (
        (lacking, "{} has no values. {}", "district_inputs.csv"),
        (their_own, "In {}: {}", "each district's manifest"),
    ):
        yield from (lead.format(*pair) for pair in listed[:_MOST_NOTICES])
        if len(listed) > _MOST_NOTICES:
            yield f"{len(listed) - _MOST_NOTICES:,} more notices like those are in {place}."

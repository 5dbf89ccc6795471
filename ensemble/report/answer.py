"""The three or four sentences with which a report opens."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ensemble.display import ranking, tables
from ensemble.display.saved_rows import at_focus
from ensemble.display.sentences import Sentence, listed
from ensemble.display.tables import number
from ensemble.report import findings
from ensemble.sensitivity.comparison import percent
from ensemble.sensitivity.method import CONDITION
from ensemble.sensitivity.methods import GLOBAL
from ensemble.storage.saved_result import Saved

_MOST = 4  # sentences
_NAMED = 4  # of several parameters that tie


class Headline(NamedTuple):
    """What a study says of its first output."""

    sentences: list[Sentence]
    outputs: list[str]  # those that they speak of
    figures: list[tuple[str, str]]  # the outputs and kinds that would show it, the best first


def answer(result: Saved) -> Headline:
    """The first output's value, and then what the study was set up to ask of it."""
    output = result.manifest["outputs"][0]
    opening, outputs, figures = [], [], []
    strata = result.tables.get("strata", pd.DataFrame({"member": []}))
    if len(patterns := strata[strata["member"] == output]):
        members = at_focus(result, "strata", pattern := patterns["output"].iloc[0])
        opening, outputs, figures = (
            [*findings.by_stratum(members)],
            [pattern],
            [(pattern, "strata")],
        )
        size = members.filter(["value", "median"]).dropna(axis=1, how="all")
        output = members["member"][size.iloc[:, 0].idxmax()] if size.shape[1] else output
    sentences = [*opening, *_value(result, output)]
    if best := findings.best_scenario(
        at_focus(result, "scenarios", averted := f"averted({output})")
    ):
        sentences.append(best[0])
        outputs.append(averted)
        figures.append((averted, "scenarios"))
    controls = _controls(result, output)
    measuring = list(findings.worth_measuring(result, output)) or list(_leading(result, output))
    others = [*_target(result, output), *measuring, *_difference(result, output)]
    if controls:
        figures += [(output, "controls")] * (not measuring)
    sentences += [*controls, *others, *_swept(result, output)]
    kinds = "comparison", "fan", *(t.name for t in GLOBAL), "sweep", "local", "distribution"
    return Headline(sentences[:_MOST], [*outputs, output], figures + [(output, x) for x in kinds])


def in_brief(result: Saved, output: str) -> list[Sentence]:
    """The same for any other output, or nothing if it only gathers others."""
    parts = _value, _controls, _target, findings.worth_measuring
    return [sentence for part in parts for sentence in part(result, output)]


def _at_its_time(result: Saved, output: str) -> str:
    """The output's name; for a series, that of its value at one time."""
    each = (at_focus(result, name, output) for name in ("local", "summary"))
    times = [rows["time"].iloc[0] for rows in each if "time" in rows and len(rows)]
    return output.replace("@series", f"@{times[0]:g}") if times else output


def _controls(result: Saved, output: str) -> list[Sentence]:
    rows = at_focus(result, "controls", output)
    return [(text.replace("_", " "), names) for text, names in findings.best_control(rows)]


def _value(result: Saved, output: str) -> Iterator[Sentence]:
    local, summary = (at_focus(result, name, output) for name in ("local", "summary"))
    fitted, parts = "fit" in result.tables, []
    if re.search(CONDITION, output) and len(summary) and summary["mean"].notna().all():
        yield findings.how_often(next(summary.itertuples()), _at_its_time(result, output))
        return
    if len(local) and pd.notna(value := local["value"].iloc[0]):
        parts.append(
            (f"at the {'best fit to the data' if fitted else 'baseline'}", f"is {number(value)}")
        )
    for s in summary.dropna(subset="mean").itertuples() if len(summary) else ():
        known = s.draws - s.undefined - s.failed
        draws = "the posterior" if fitted else "the parameter draws"
        draws = (
            f"the {known:,} of {s.draws:,} draws that have a value" if known < s.draws else draws
        )
        low, high = number(s.q025), number(s.q975)
        low = "almost 0" if 0 < s.q025 < 1e-9 * s.q975 else low
        spread = f"is {low}" if low == high else f"lies between {low} and {high}"
        if 0 < s.share_above_1 < 1:
            spread += f", and in {percent(s.share_above_1, 0)} it is above 1"
        parts.append((f"in 95 % of {draws}", spread))
    if parts:
        (where, what), *others = parts
        rest = "".join(f"; {there} it {that}" for there, that in others)
        yield f"{where[0].upper()}{where[1:]}, \0 {what}{rest}.", [_at_its_time(result, output)]


def _target(result: Saved, output: str) -> Iterator[Sentence]:
    """By the local index. A parameter is moved the way that lowers the output."""
    rows = ranking.targets(result, output)
    if not (names := ranking.leaders(rows, "index", 1)):
        return
    rows = rows.set_index("parameter").loc[names[:_NAMED]]
    effect = f"lowers \0 by about {number(abs(rows['index'].iloc[0]), 2)} %"
    ways = ["less" if x > 0 else "more" for x in rows["index"] * rows["value"]]
    if len(names) == 1:
        text = f"The parameter to target is \0: 1 % {ways[0]} of it {effect}."
    else:
        rows = rows.iloc[np.argsort(ways, kind="stable")]
        each = (f"1 % {x} of {listed(ways.count(x), 'or')}" for x in sorted(set(ways)))
        count = f"{len(names):,} parameters" if len(names) > _NAMED else "Several parameters"
        text = f"{count} tie as the one to target: {', or '.join(each)}, {effect}."
    yield text, [*rows.index, _at_its_time(result, output)]


def _leading(result: Saved, output: str) -> Iterator[Sentence]:
    """By the first global method, where none gives first-order indices."""
    for table in GLOBAL:
        measure = table.measure
        if (
            measure
            and measure.name
            and (names := ranking.leaders(at_focus(result, table.name, output), measure.column, 2))
        ):
            yield (
                f"Over the ranges it depends most on {listed(len(names[:_NAMED]))}, by "
                f"{measure.name}.",
                names[:_NAMED],
            )
            return


def _difference(result: Saved, output: str) -> Iterator[Sentence]:
    """Why the rankings differ, told by the parameter that heads either, if it has a cause."""
    table = findings.compared(result, output)
    if not len(table) or table["first"].isna().all() or table["local_rank"].isna().all():
        return
    movers = ranking.movers(table)
    heads = [
        *ranking.worth_measuring(result, output).index[:1],
        *table["parameter"][table["local_rank"] == 1],
    ]
    own = [movers[movers["parameter"] == name] for name in heads]
    if not len(movers):
        yield (
            "The local and the global ranking differ at most where parameters are close, or "
            "hardly matter.",
            [],
        )
        return
    row = next(pd.concat([*own, movers]).itertuples())
    moves, why, _ = findings.move(row)
    lead = "Below the top, the" if len(heads) > len(set(heads)) else "The"
    yield (
        f"{lead} two rankings differ, because a target is judged by a small change at the "
        "baseline, "
        f"and a measurement over the whole ranges: by its full share, \0 {moves}, as {why}.",
        [row.parameter],
    )


def _swept(result: Saved, output: str) -> Iterator[Sentence]:
    if "sweep" not in result.tables:
        return
    table, over = result.tables["sweep"], [x.removeprefix("input:") for x in tables.swept(result)]
    column = [output, *tables.series_columns(table, output)][-1]
    if column in table and (values := table[column]).notna().any():
        ends = f"{number(values.min())} to {number(values.max())}"
        yield f"Over the sweep of {listed(len(over))}, \0 runs from {ends}.", [*over, column]

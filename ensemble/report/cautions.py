"""How far to trust a study, in sentences."""

import re
from collections.abc import Iterator

from ensemble.display import saved_rows, tables
from ensemble.display.decision import whole_country
from ensemble.display.sentences import Sentence, unnamed
from ensemble.display.tables import number
from ensemble.sensitivity.method import CONSTANT
from ensemble.storage import migrations
from ensemble.storage.manifest import Role
from ensemble.storage.saved_result import Saved
from ensemble.study.analyses import TABLES

_GRAVE = "stricter solve", "converged", "goes negative", "is not met", "heavy tail", "it failed"
_PROBLEMS, _NOTES = 4, 2  # that are told of one output, and of each of its tables
_REDRAWN = "tied", "shapley"  # designs made from the main one's draws, which have its problems
_OUTCOMES = {"ok": "has a caveat", "undefined": "is undefined", "failed": "failed"}


def self_check(result: Saved) -> str:
    """The sentence on the study's self-check."""
    if not (checked := result.manifest.get("accuracy")):
        return "This study was saved without a self-check. Run it again to have one."
    if not checked["draws"]:
        return "Stochastic runs have no stricter solve. Each of their means has a sampling error."
    how = "more strictly"
    if result.manifest["experiment"].get("runs"):
        how += ", but for their stochastic runs"
    if count := checked.get("districts"):
        how += f" in {count:,} of the districts"
    if count := checked.get("by_diffrax"):
        how += f", {count:,} of them by diffrax"
    return (
        f"Self-check: {checked['draws']:,} draws, the extreme ones included, were solved again "
        f"{how}. The largest relative difference is {number(checked['difference'], 2)}."
    )


def inaccuracies(result: Saved, output: str) -> Iterator[Sentence]:
    """What the self-check found wrong with one output."""
    checked = result.manifest.get("accuracy")
    if not checked or output not in checked["outputs"]:
        return
    seen = checked["outputs"][output]
    if seen["changes"]:
        yield unnamed(
            f"A stricter solve differs by up to a relative {number(seen['difference'], 2)}, which "
            f"changes {', and '.join(seen['changes'])}. {checked['advice']}."
        )
    if seen["unconfirmed"]:
        yield unnamed(
            f"In {seen['unconfirmed']:,} of the {checked['draws']:,} draws that were checked, a "
            "stricter solve gives it no value. Treat it with care."
        )


def _of_members(result: Saved, members: list[str]) -> Iterator[Sentence]:
    """Each kind of caution once, for the first member that has it."""
    kinds: dict[str, list[Sentence]] = {}
    for member in members:
        for text, names in _cautions(result, member):
            kind = re.sub(r"[\d\0][\d\0.,]*|\[[^]]*\]| and ", "", text).replace(" ", "")
            kinds.setdefault(kind, []).append((f"\0: {text}", [member, *names]))
    for (text, names), *others in kinds.values():
        if others:
            text += f" The like holds for {len(others):,} more."
        yield text, names


def cautions(result: Saved, output: str) -> Iterator[Sentence]:
    """Every reason to take care with one output."""
    if members := saved_rows.folded(result).get(output):
        yield from _of_members(result, members)
    yield from _cautions(result, output)


def _cautions(result: Saved, output: str) -> Iterator[Sentence]:
    yield from inaccuracies(result, output)
    yield from _problems(result, output)
    told = set()
    # The notices say already why a district has no values.
    lacking = [x["name"] for x in result.manifest.get("districts", ()) if x["reason"]]
    for name in (table.name for table in TABLES.values() if table.warns):
        rows = saved_rows.part(result, name, output)
        if "district" in rows:
            rows = rows[~rows["district"].isin(lacking)]
        for note in tables.notes_of(rows)[:_NOTES]:
            if note not in told:
                told.add(note)
                yield unnamed(f"{name}: {note}")


def _problems(result: Saved, output: str) -> Iterator[Sentence]:
    """The reasons for which most draws have no plain value."""
    problems = saved_rows.part(result, "problems", output)
    if not len(problems):
        return
    jobs = migrations.jobs_of(result.manifest)
    # What goes wrong in a scenario is told under what that scenario averts.
    problems = problems[["scenario" not in jobs[name] for name in problems["design"]]]
    worst = problems.sort_values("draws", ascending=False, kind="stable")
    worst = worst.drop_duplicates(["design", "reason"])
    roles = worst["design"].map(lambda name: jobs[name]["role"])
    repeats = (roles == Role.CONTROL) & worst.duplicated(["draws", "reason"])
    echoes = (roles == Role.GRADIENTS) | worst["design"].isin(_REDRAWN)
    for row in worst[~repeats & ~echoes].head(_PROBLEMS).itertuples():
        job = jobs[row.design]
        where = f"In {row.draws:,} of {row.of:,} draws"
        if job["role"] == Role.BASELINE:
            where = "At the baseline"
        elif job["role"] == Role.CONTROL:
            where += f" under {job['strategy']}" if "strategy" in job else " without control"
        elif row.design != "draws":
            where += f" of {row.design}"
        if "district" in problems:
            where = f"In {row.district}, {where[0].lower()}{where[1:]}"
        yield unnamed(f"{where} it {_OUTCOMES[row.status]}: {row.reason}.")


def draws_left_out(result: Saved) -> list[str]:
    """What a decision had to leave out."""
    if "economics" not in result.tables:
        return []
    return tables.notes_of(whole_country(result).drop(columns="district", errors="ignore"))


def by_gravity(result: Saved, outputs: list[str]) -> list[Sentence]:
    """The study's notices and these outputs' cautions, from those that put an answer in doubt."""
    doubts = [unnamed(notice) for notice in (*result.notices, *draws_left_out(result))]
    for output in outputs:
        for text, names in cautions(result, output):
            if not text.endswith(f"{CONSTANT} (at time 0)."):  # as every series is
                doubts.append((f"\0: {text}", [output, *names]))
    return sorted(doubts, key=_gravity)


def _gravity(caution: Sentence) -> int:
    """The place of the first of the grave words that it holds."""
    text, _ = caution
    return next((k for k, word in enumerate(_GRAVE) if word in text), len(_GRAVE))

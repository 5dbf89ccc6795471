"""What the terminal shows of a study, a fit or a plan. A single question need not import it."""

from collections.abc import Mapping

import pandas as pd

from ensemble.cli.printing import paragraph, view
from ensemble.display import optimum, precision, saved_rows, tables
from ensemble.display.sentences import worded
from ensemble.errors import notify
from ensemble.report import cautions, findings
from ensemble.report.answer import answer
from ensemble.sensitivity.methods import GLOBAL
from ensemble.storage.saved_result import Saved
from ensemble.study.analyses.fit import FIT, how_to_read

_BRIEF = [
    "parameter",
    "local_index",
    "local_place",
    "ST",
    "effect",
    "global_place",
    "information_rank",
    "cause",
]
_OF_INDICES = "comparison", *(table.name for table in GLOBAL), "local"  # the best first


def doubts(result: Saved) -> None:
    """Give a study's self-check warnings as notices, where no summary is printed."""
    for output in result.manifest["outputs"]:
        for sentence in cautions.inaccuracies(result, output):
            notify(f"{output}: {worded(sentence)}")


def fit(frame: pd.DataFrame, log_likelihood: float, converged: bool) -> None:
    """Print a fit's table, and how to read it."""
    shown = FIT.view(frame)
    view(shown)
    print()
    for note in shown.notes:
        paragraph(note, "! ")
    paragraph(how_to_read(log_likelihood, converged, sampled="mean" in frame))


def _main_tables(result: Saved, output: str) -> None:
    """Print an output's best table of indices, and then those of the other analyses."""
    views = {shown.name: shown for shown in findings.views_of(result, output)}
    of_indices = [name for name in _OF_INDICES if name in views]
    others = [name for name in views if views[name].table.is_main and name not in of_indices]
    if "economics" in result.tables:  # the decision has each scenario, with its cost
        others = [name for name in others if name != "scenarios"]
    for name in of_indices[:1] + others:
        shown = views[name]
        if "time" in shown.frame:
            continue
        view(shown._replace(frame=shown.frame.filter(_BRIEF)) if name == "comparison" else shown)
        told_elsewhere = []  # among the cautions
        if name in of_indices or shown.table.warns:
            told_elsewhere = tables.notes_of(saved_rows.part(result, name, output))
        for note in shown.notes:
            if note not in told_elsewhere:
                paragraph(note)
        print()


def _decision(result: Saved) -> None:
    print("\nDecision\n========")
    for shown in findings.views_of(result, ""):
        if shown.name in findings.OF_THE_DECISION:
            print(shown.title)
            view(shown._replace(frame=shown.frame.drop(columns="why", errors="ignore")))
            for note in shown.notes:
                paragraph(note)
            print()
    for sentence in (*answer(result).sentences, *findings.of_the_decision(result)):
        paragraph(worded(sentence), "- ")


def plan(tables_by_name: Mapping[str, pd.DataFrame]) -> None:
    """Print an optimum's tables, and its checks as sentences."""
    for shown in optimum.views(tables_by_name):
        print(shown.title)
        if shown.table is optimum.CHECKS:
            for row in shown.frame.itertuples():
                paragraph(row.finding, "- " if row.passed == "yes" else "! ")
        else:
            view(shown)
        for note in shown.notes:
            paragraph(note)
        print()
    if "district" not in tables_by_name["optimum"]:
        achieved, in_words, _ = optimum.sentences(tables_by_name)
        paragraph(f"{worded(achieved)} {worded(in_words)}")


def summary(result: Saved) -> None:
    """Print any fit, each output's main table and findings, and any decision."""
    if about := result.manifest.get("fit"):
        print("\nFit\n===")
        fit(result.tables["fit"], about["log_likelihood"], about["converged"])
    if "optimum" in result.tables:
        print("\nThe best plan\n=============")
        plan(result.tables)
    # Over districts, the decision's own tables say what each strategy does.
    decision_alone = {"economics", "by_district"} <= result.tables.keys()
    for output in [] if decision_alone else findings.outputs_of(result):
        print(f"\n{output}\n{'=' * len(output)}")
        _main_tables(result, output)
        for lead, sentences in (("- ", findings.findings), ("! ", cautions.cautions)):
            for sentence in sentences(result, output):
                paragraph(worded(sentence), lead)
    if "economics" in result.tables:
        _decision(result)
    counts = ", ".join(f"{count:,} {status}" for status, count in result.manifest["counts"].items())
    print(f"\nDraws: {counts}.")
    paragraph(
        f"{precision.reached(result.manifest, result.tables)} {cautions.self_check(result)}".strip()
    )
    print(f"Tables, figures and report: {result.path / 'report.html'}")

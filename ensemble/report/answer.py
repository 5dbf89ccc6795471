"""The three or four sentences with which a report opens."""

from typing import NamedTuple

from ensemble.display.sentences import Sentence
from ensemble.sensitivity.methods import GLOBAL
from ensemble.storage.saved_result import Saved
from ensemble.study.analyses import IN_TURN, showing
from ensemble.study.analyses.analysis import Statement

_MOST = 4  # sentences
# The figures that stand beside them if no sentence names one of its own, the best first.
_OTHERWISE = "comparison", "fan", *(x.name for x in GLOBAL), "sweep", "local", "distribution"


class Headline(NamedTuple):
    """What a study says of its first output."""

    sentences: list[Sentence]
    outputs: list[str]  # those that they speak of
    figures: list[tuple[str, str]]  # the outputs and kinds that would show it, the best first


def decision(result: Saved) -> list[Statement]:
    """What the study says should be done, if it was asked that."""
    return [one for analysis in showing(result, IN_TURN) for one in analysis.decision(result)]


def answer(result: Saved) -> Headline:
    """Any decision; or else the first output's value, and what the study was to ask of it."""
    if decided := decision(result):
        sentences = [one.sentence for one in decided if one.sentence]
        return Headline(sentences, outputs=[], figures=[x.figure for x in decided if x.figure])
    output = result.manifest["outputs"][0]
    for analysis in showing(result, IN_TURN):
        output = analysis.focus(result, output)
    said = [
        one for analysis in showing(result, IN_TURN) for one in analysis.opening(result, output)
    ]
    sentences = [one.sentence for one in said if one.sentence]
    others = [one.output for one in said if one.output]
    figures = [one.figure for one in said if one.figure]
    figures += [(output, kind) for kind in _OTHERWISE]
    return Headline(sentences=sentences[:_MOST], outputs=[*others, output], figures=figures)


def in_brief(result: Saved, output: str) -> list[Sentence]:
    """The same for any other output, or nothing if it only gathers others."""
    return [
        sentence
        for analysis in showing(result, IN_TURN)
        for sentence in analysis.in_brief(result, output)
    ]

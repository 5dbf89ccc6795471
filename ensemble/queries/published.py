"""The numbers that the built-in models' papers print, each beside ours.

Each paper has a file in `published_values`. A block of that file is a table or a passage of the
paper. It keeps the numbers as text, so that their last printed digit is known.
"""

import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd

from ensemble.errors import require
from ensemble.formats.loading import find_document
from ensemble.model.layout.document import Sections
from ensemble.model.model import Model, from_document
from ensemble.queries.local_sensitivity import local_sensitivity
from ensemble.queries.solving import entrance
from ensemble.queries.solving.question import asking, request_of
from ensemble.queries.thresholds import Scan

DIFFERS = "DIFFERS"
_PRINTED = Path(__file__).parent / "published_values"
_COLUMNS = ["model", "scenario", "where", "quantity", "printed", "ours", "verdict", "note"]
_UNIT_OF_ZERO = 1e-9  # stands for the last digit, where a paper prints 0
_ROUNDING = 1e-9  # relative: so that a difference of just one unit agrees
_AS_RECORDED = 1e-4  # relative: how near ours must be to that of a known difference

# What a number is of, how the paper prints it, and our value.
_Compared = tuple[str, str, float]


@asking("Working out the published numbers")
def compare(models: Sequence[str] = ()) -> pd.DataFrame:
    """A row for each number that these papers print, with ours and a verdict."""
    papers = sorted(path.stem for path in _PRINTED.glob("*.toml"))
    chosen = [require("paper with printed results", name, papers) for name in models]
    rows = []
    for name in chosen or papers:
        rows += _rows_of_paper(name)
    return pd.DataFrame(rows, columns=_COLUMNS)


def _rows_of_paper(name: str) -> list[tuple[object, ...]]:
    """The rows of `compare` for one model."""
    paper = tomllib.loads((_PRINTED / f"{name}.toml").read_text(encoding="utf-8"))
    blocks = paper["block"]
    has_indices = any("indices" in block for block in blocks)
    # One list of outputs for all blocks, so that each model compiles once.
    outputs = []
    for block in blocks:
        outputs += [*block.get("values", ()), *block.get("outputs", ())]
    rows: list[tuple[object, ...]] = []
    for block in blocks:
        scenario = block["scenario"]
        model = _model_of(name, paper, block)
        known_differences = block.get("known", {})
        for quantity, printed, ours in _numbers(model, block, outputs, has_indices):
            verdict, note = judge(printed, ours, known_differences.get(quantity, {}))
            rounded = float(f"{ours:.7g}")
            rows.append((name, scenario, block["where"], quantity, printed, rounded, verdict, note))
    return rows


def _model_of(name: str, paper: Sections, block: Sections) -> Model:
    """The built-in model as a block has it, with any other strata and further definitions."""
    document = find_document(name)
    data = dict(document.data)
    for section, more in (
        ("strata", block.get("strata")),
        ("definitions", paper.get("definitions")),
    ):
        if more:
            data[section] = data[section] | more
    return from_document(replace(document, data=data), block["scenario"]).set(block.get("set"))


def judge(printed: str, ours: float, known: Sections) -> tuple[str, str]:
    """The verdict and its note. Agreement is to one unit of the last printed digit.

    A known difference excuses only the value that it records.
    """
    if float(printed) == 0:
        unit = _UNIT_OF_ZERO
    else:
        unit = 10.0 ** int(Decimal(printed).as_tuple().exponent)
    difference = abs(ours - float(printed))
    if difference <= unit * (1 + _ROUNDING):
        return "agrees", ""
    if difference <= unit * known.get("units", 0):
        return "agrees", f"to {known['units']} units of the last digit"
    if np.isclose(ours, known.get("ours", np.nan), rtol=_AS_RECORDED, atol=0):
        return known["verdict"], known["why"]
    return DIFFERS, ""


def _numbers(
    model: Model, block: Sections, outputs: list[str], has_indices: bool
) -> Iterator[_Compared]:
    """Each number of a block, with ours. A paper that has no indices needs no derivatives."""
    if has_indices and ("values" in block or "indices" in block):
        yield from _values_and_indices(model, block, outputs)
    elif "values" in block:
        request = request_of(model, outputs, until=None, points=None, options={})
        solved = entrance.solve(model, request, {}, 1).value[0]
        ours = dict(zip((column.output for column in request.columns), solved, strict=True))
        for output, printed in block["values"].items():
            yield output, printed, ours[output]
    if "along" in block:
        scan = Scan(model, block["along"], block["between"])
        yield from _threshold_points(scan, block)
        yield from _equilibria(scan, block, baseline=model.parameters[scan.name])


def _values_and_indices(model: Model, block: Sections, outputs: list[str]) -> Iterator[_Compared]:
    """Outputs at the baseline, and their local indices: a row of those for each parameter."""
    table = local_sensitivity(model, outputs).set_index(["output", "parameter"]).sort_index()
    for output, printed in block.get("values", {}).items():
        yield output, printed, table.loc[output, "value"].iloc[0]
    for parameter, row in block.get("indices", {}).items():
        for output, printed in zip(block["outputs"], row.split(), strict=True):
            ours = table.loc[(output, parameter), "index"]
            yield f"index of {output} to {parameter}", printed, ours


def _threshold_points(scan: Scan, block: Sections) -> Iterator[_Compared]:
    """Numbers at the scan's points, each named by a kind of point and then a column.

    Ours is NaN unless the scan has just one point of that kind.
    """
    for quantity, printed in block.get("points", {}).items():
        kind, column = quantity.split()
        if column == scan.name:
            column = "value"
        matches = scan.points.loc[scan.points["kind"] == kind, column]
        ours = matches.iloc[0] if len(matches) == 1 else np.nan
        yield quantity, printed, ours


def _equilibria(scan: Scan, block: Sections, baseline: float) -> Iterator[_Compared]:
    """Numbers at the baseline's equilibria, each named by a kind of equilibrium and a column."""
    # The interval ends at the baseline, so both endemic equilibria are among the branches.
    here = scan.branches[np.isclose(scan.branches["value"], baseline, rtol=1e-12)]
    for quantity, printed in block.get("equilibria", {}).items():
        kind, column = quantity.split()
        is_disease_free = here["branch"] == "disease-free"
        if kind == "disease-free":
            is_meant = is_disease_free
        else:
            is_meant = ~is_disease_free & (here["stable"] == (kind == "stable"))
        matches = here.loc[is_meant, column]
        ours = matches.iloc[0] if len(matches) else np.nan
        yield quantity, printed, ours

"""The numbers that the built-in models' papers print, each beside ours."""

import tomllib
from collections.abc import Iterator, Sequence
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd

from ensemble.errors import require
from ensemble.formats.loading import load_model
from ensemble.model.layout.document import Sections
from ensemble.model.model import Model
from ensemble.queries.local_sensitivity import local_sensitivity
from ensemble.queries.solving.question import asking
from ensemble.queries.thresholds import Scan

DIFFERS = "DIFFERS"
_PRINTED = Path(__file__).parent / "published_values"
_COLUMNS = ["model", "scenario", "where", "quantity", "printed", "ours", "verdict", "note"]


@asking("Working out the published numbers")
def compare(models: Sequence[str] = ()) -> pd.DataFrame:
    """A row for each number that these papers print, with ours and a verdict."""
    known = sorted(path.stem for path in _PRINTED.glob("*.toml"))
    rows = []
    for name in [require("paper with printed results", name, known) for name in models] or known:
        blocks = tomllib.loads((_PRINTED / f"{name}.toml").read_text(encoding="utf-8"))["block"]
        # One list of outputs for all blocks, so that each model compiles once.
        outputs = [o for b in blocks for o in (*b.get("values", ()), *b.get("outputs", ()))]
        for block in blocks:
            model = load_model(name, block["scenario"]).set(block.get("set"))
            for quantity, printed, ours in _numbers(model, block, outputs):
                verdict = judge(printed, ours, block.get("known", {}).get(quantity, {}))
                rows.append(
                    (
                        name,
                        block["scenario"],
                        block["where"],
                        quantity,
                        printed,
                        float(f"{ours:.7g}"),
                        *verdict,
                    )
                )
    return pd.DataFrame(rows, columns=_COLUMNS)


def judge(printed: str, ours: float, known: Sections) -> tuple[str, str]:
    """The verdict and its note. Agreement is to one unit of the last printed digit.

    A known difference excuses only the value that it records.
    """
    unit = 10.0 ** int(Decimal(printed).as_tuple().exponent) if float(printed) else 1e-9
    if abs(ours - float(printed)) <= unit * (1 + 1e-9):
        return "agrees", ""
    if abs(ours - float(printed)) <= unit * known.get("units", 0):
        return "agrees", f"to {known['units']} units of the last digit"
    if np.isclose(ours, known.get("ours", np.nan), rtol=1e-4, atol=0):
        return known["verdict"], known["why"]
    return DIFFERS, ""


def _numbers(model: Model, block: Sections, outputs: list[str]) -> Iterator[tuple[str, str, float]]:
    if "values" in block or "indices" in block:
        table = local_sensitivity(model, outputs).set_index(["output", "parameter"]).sort_index()
        for output, printed in block.get("values", {}).items():
            yield output, printed, table.loc[output, "value"].iloc[0]
        for parameter, row in block.get("indices", {}).items():
            for output, printed in zip(block["outputs"], row.split(), strict=True):
                yield (
                    f"index of {output} to {parameter}",
                    printed,
                    table.loc[(output, parameter), "index"],
                )
    if "along" in block:
        scan = Scan(model, block["along"], block["between"])
        for quantity, printed in block.get("points", {}).items():
            kind, column = quantity.split()
            found = scan.points.loc[
                scan.points["kind"] == kind, "value" if column == scan.name else column
            ]
            yield quantity, printed, found.iloc[0] if len(found) == 1 else np.nan
        # The interval ends at the baseline, so both endemic equilibria are among the branches.
        here = scan.branches[
            np.isclose(scan.branches["value"], model.parameters[scan.name], rtol=1e-12)
        ]
        for quantity, printed in block.get("equilibria", {}).items():
            kind, column = quantity.split()
            free = here["branch"] == "disease-free"
            found = here.loc[
                free if kind == "disease-free" else ~free & (here["stable"] == (kind == "stable")),
                column,
            ]
            yield quantity, printed, found.iloc[0] if len(found) else np.nan

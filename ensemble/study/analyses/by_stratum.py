"""Outputs such as I[age]@100 side by side: a row for each label."""

import re
from collections.abc import Mapping, Sequence

import pandas as pd

from ensemble.model.equations.strata import ALL, split
from ensemble.model.model import Model
from ensemble.model.outputs.output import Output

_SPREAD = ["q025", "q25", "median", "q75", "q975"]


def table(
    model: Model, outputs: Sequence[Output], tables: Mapping[str, pd.DataFrame]
) -> pd.DataFrame:
    """Each of these outputs with its pattern and labels, its baseline and its spread."""
    rows = []
    for output in outputs:
        asked = re.split(r"[][,\s]+", output.pattern.partition("[")[2].partition("]")[0])
        axes = model.system.strata.axes[split(output.subject)[0]]
        own = model.system.strata.completed(*split(output.subject))
        varied = {k: s for k, s in enumerate(axes) if s in asked and own[k] != ALL}
        stratum, label = ", ".join(varied.values()), ", ".join(own[k] for k in varied)
        rows.append((output.pattern, stratum, label, output.text))
    frame = pd.DataFrame(rows, columns=["output", "stratum", "label", "member"])
    for name, columns in (("local", ["value"]), ("summary", _SPREAD)):
        if name in tables:
            keys = ["member", *(["time"] if "time" in tables[name] else [])]
            more = tables[name].rename(columns={"output": "member"})[keys + columns]
            frame = frame.merge(more.drop_duplicates(keys), "left", [k for k in keys if k in frame])
    return frame[[name for name in frame if name != "time"] + ["time"] * ("time" in frame)]

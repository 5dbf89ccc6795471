"""The arrays from which a fit, a calibration or a search goes on. They are data, and never code."""

import io
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ensemble.errors import RunError, notify
from ensemble.storage import atomic_write

FILE = "designs/conditioning.npz"  # in a result folder
OF_THE_OPTIMUM = "designs/optimum.npz"


def packed(tables: Mapping[str, pd.DataFrame]) -> dict[str, np.ndarray]:
    """Tables as arrays: one for each column, named as in `table.best`."""
    return {
        f"{name}.{x}": np.array(table[x].tolist()) for name, table in tables.items() for x in table
    }


def unpacked(state: Mapping[str, np.ndarray]) -> dict[str, pd.DataFrame]:
    """The tables among these arrays."""
    columns: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    for key, values in state.items():
        name, dot, heading = key.partition(".")
        if dot:
            columns[name][heading] = values
    return {name: pd.DataFrame(table) for name, table in columns.items()}


@dataclass(frozen=True)
class Checkpoint:
    """One file, which belongs to the work that `identity` stands for. With no path, none."""

    path: Path | None
    identity: str
    spare: bool = False  # whether the work goes on if the file cannot be written

    def load(self) -> dict[str, np.ndarray]:
        """What was saved, or nothing if the file is missing, damaged or of other work."""
        if self.path is None or not self.path.exists():
            return {}
        try:
            with np.load(io.BytesIO(self.path.read_bytes()), allow_pickle=False) as saved:
                state = dict(saved)
            return state if state.pop("identity") == self.identity else {}
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
            notify(f"{self.path} is damaged, so what it held must be found again.")
            return {}

    def save(self, state: dict[str, np.ndarray]) -> None:
        """Replace what was saved."""
        if self.path is not None:
            content = io.BytesIO()
            np.savez(content, identity=self.identity, **state)  # type: ignore[arg-type]
            try:
                atomic_write.write(self.path, content.getvalue())
            except RunError:
                if not self.spare:
                    raise

"""The arrays from which a fit or a calibration goes on. They are data, and never code."""

import io
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ensemble.errors import RunError, notify
from ensemble.storage import atomic_write

FILE = "designs/conditioning.npz"  # in a result folder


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

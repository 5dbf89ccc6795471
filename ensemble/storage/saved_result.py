"""A finished result folder, read back. It holds only data, and reading it needs no JAX."""

from functools import cached_property
from pathlib import Path

import pandas as pd

from ensemble.errors import InputError, require
from ensemble.storage import table_files
from ensemble.storage.chunks import Chunks
from ensemble.storage.manifest import TableEntry, main_job, read_manifest


class Saved:
    """A finished study: its `path`, `manifest` and `tables`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.manifest = read_manifest(path)
        if not self.manifest["complete"]:
            raise InputError(f"The study in {path} is not finished. Run it again to go on.")
        listed = self.manifest["tables"]
        # A name that is no plain word would lead out of the folder.
        self.tables = {x: self._table(x, listed[x]) for x in listed if x.isidentifier()}

    def _table(self, name: str, about: TableEntry) -> pd.DataFrame:
        try:
            table = table_files.read_csv(self.path / f"{name}.csv", about["text"])
            if len(table) == about["rows"] and table_files.text_columns(table) == about["text"]:
                return table
        except (OSError, ValueError, KeyError):
            pass
        raise InputError(
            f"{self.path / name}.csv is missing or changed. `ensemble analyse {self.path}` "
            "makes it again from the saved draws."
        )

    @property
    def name(self) -> str:
        """The experiment's name."""
        return str(self.manifest["experiment"]["name"])

    @property
    def notices(self) -> list[str]:
        """What the user was told about the study, to be shown with its numbers."""
        return list(self.manifest["notices"])

    @cached_property
    def draws(self) -> pd.DataFrame:
        """A row for each draw of the main design: its inputs, outputs, status and reason."""
        return self.design(main_job(self.manifest))

    def design(self, name: str) -> pd.DataFrame:
        """The draws of any of the designs that the manifest lists under `jobs`."""
        return Chunks(
            self.path, self.manifest, require("design", name, self.manifest["jobs"])
        ).frame()

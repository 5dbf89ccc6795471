"""A finished result folder, read back. It holds only data, and reading it needs no JAX."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from ensemble.errors import InputError, require
from ensemble.storage import table_files
from ensemble.storage.chunks import Chunks
from ensemble.storage.manifest import Manifest, TableEntry, district_folder, main_job, read_manifest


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
        return design_of(self.path, self.manifest, require("design", name, self.manifest["jobs"]))


def design_of(
    root: Path, manifest: Manifest, job: str, names: Sequence[str] | None = None
) -> pd.DataFrame:
    """These columns of a job's draws, or all. With districts, each of them has all the draws."""
    if "districts" not in manifest:
        return Chunks(root, manifest, job).frame(names)
    parts = {}
    for number, district in enumerate(manifest["districts"]):
        if not district["reason"]:
            folder = district_folder(root, number)
            parts[district["name"]] = Chunks(folder, read_manifest(folder), job).frame(names)
    # A district that could not be studied keeps its rows, with the numbers of the draws alone.
    like = next(iter(parts.values())).filter(["draw"])
    whole = [
        parts[x["name"]]
        if x["name"] in parts
        else like.assign(status="undefined", reason=x["reason"])
        for x in manifest["districts"]
    ]
    table = pd.concat(whole, ignore_index=True)[list(next(iter(parts.values())))]
    districts = [district["name"] for district in manifest["districts"]]
    table.insert(0, "district", np.repeat(districts, len(like)), allow_duplicates=True)
    return table

"""What a result folder is made of: finishing one, copying one and clearing one."""

import shutil
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import pandas as pd
import tomli_w

from ensemble import status
from ensemble.errors import InputError, RunError, notify
from ensemble.storage import figure_files, table_files
from ensemble.storage.atomic_write import write
from ensemble.storage.manifest import (
    DISTRICTS,
    MANIFEST,
    Manifest,
    TableEntry,
    district_folder,
    main_job,
    read_manifest,
    write_manifest,
)
from ensemble.storage.saved_result import design_of

_BESIDE_THE_TABLES = (
    "draws.parquet", "designs", "figures", "report.html", "model.toml", "experiment.toml",
    DISTRICTS,
)  # fmt: skip
_REPLACED = ".replaced"  # where a result that is overwritten waits to be deleted


def names(tables: Iterable[str]) -> list[str]:
    """What a result with these tables is made of.

    The manifest comes last, so that a folder is known as ours for as long as it holds anything.
    """
    return [*_BESIDE_THE_TABLES, *(f"{name}.csv" for name in tables), MANIFEST]


def write_sources(folder: Path, manifest: Manifest) -> None:
    """Write the two files from which the study can be run again, wherever the folder goes."""
    write(folder / "model.toml", tomli_w.dumps(manifest["model"]))
    write(folder / "experiment.toml", tomli_w.dumps(manifest["experiment"]))


def finish(folder: Path, manifest: Manifest, tables: Mapping[str, pd.DataFrame]) -> None:
    """Write the tables, and then the manifest that calls the study complete."""
    for name, table in tables.items():
        write(folder / f"{name}.csv", table_files.to_csv(table))
    for name, counts in _counts(folder, manifest).items():
        manifest["jobs"][name]["counts"] = {each: int(counts[each]) for each in status.STATUSES}
    outdated = [name for name in manifest["tables"] if name not in tables and name.isidentifier()]
    manifest["tables"] = {
        name: TableEntry(rows=len(table), text=table_files.text_columns(table))
        for name, table in tables.items()
    }
    manifest["counts"], manifest["complete"] = manifest["jobs"][main_job(manifest)]["counts"], True
    write_manifest(folder, manifest)
    for name in outdated:  # as a plan is, once its budget is taken out
        (folder / f"{name}.csv").unlink(missing_ok=True)


def _counts(folder: Path, manifest: Manifest) -> dict[str, Counter[str]]:
    """How many draws of each job have each status. Districts have counted their own."""
    jobs = manifest["jobs"]
    if "districts" not in manifest:
        statuses = {job: design_of(folder, manifest, job, ["status"])["status"] for job in jobs}
        return {job: Counter(x.value_counts().to_dict()) for job, x in statuses.items()}
    counts: dict[str, Counter[str]] = {job: Counter() for job in jobs}
    for number, district in enumerate(manifest["districts"]):
        own = None if district["reason"] else read_manifest(district_folder(folder, number))
        for job, count in counts.items():
            count.update(own["jobs"][job]["counts"] if own else {"undefined": jobs[job]["draws"]})
    return counts


def copy(source: Path, target: Path, manifest: Manifest, *, tables: Collection[str]) -> bool:
    """Replace the result in `target`. Returns whether it now has its report and figures.

    `tables` are all that any result may have.
    """
    clear(target, tables)
    write_manifest(target, {**manifest, "complete": False})
    try:
        drawn = figure_files.copy(source, target)
        for path in (source / name for name in names(tables) if name not in (MANIFEST, "figures")):
            if path.is_dir():
                shutil.copytree(path, target / path.name, dirs_exist_ok=True)
            elif path.exists():
                shutil.copyfile(path, target / path.name)
    except OSError as error:
        raise RunError(f"Cannot save to {target}: {error}.") from None
    write_manifest(target, manifest)
    return drawn and (target / "report.html").exists()


def clear(folder: Path, tables: Collection[str]) -> None:
    """Remove the result, and leave the user's own files. If any part cannot go, it all stays.

    `tables` are all that any result may have.
    """
    with suppress(InputError):
        # A contacts.csv or posterior.csv that the study did not write is the user's.
        written = read_manifest(folder)["tables"]
        tables = [name for name in tables if name in written]
    paths = figure_files.ours(folder)
    paths += [folder / name for name in names(tables) if name != "figures"]
    aside = folder / _REPLACED
    shutil.rmtree(aside, ignore_errors=True)
    if paths := [path for path in paths if path.exists() or path.is_symlink()]:
        _set_aside(paths, aside)
        shutil.rmtree(aside, ignore_errors=True)
    if aside.exists():
        notify(f"Some files of the old result could not be deleted. They are in {aside}.")


def _set_aside(paths: Sequence[Path], aside: Path) -> None:
    """Move them all, or none. Unlike deleting, a move can be undone."""
    moved = []
    try:
        aside.mkdir(exist_ok=True)
        for path in paths:
            moved.append((path.replace(aside / path.name), path))
    except OSError as error:
        for there, path in reversed(moved):
            there.replace(path)
        with suppress(OSError):
            aside.rmdir()
        raise RunError(
            f"Cannot replace {paths[len(moved)]}: {error.strerror or error}. If another program "
            "has it open, close it and give the same command again. The old result is whole."
        ) from None

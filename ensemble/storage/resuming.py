"""Going on with a study that a folder already holds, and refusing to mix two."""

from collections.abc import Collection, Mapping
from pathlib import Path

from ensemble.errors import InputError
from ensemble.storage import folder, migrations
from ensemble.storage.manifest import MANIFEST, Manifest, read_manifest, samples_of, write_manifest

STOPPING = "precision", "max_samples"  # the keys that decide only how far a study goes


def resume_or_start(
    root: Path,
    fresh: Manifest,
    inputs: Mapping[str, migrations.Inputs],
    *,
    tables: Collection[str],
    overwrite: bool,
) -> Manifest:
    """The manifest to go on with: the folder's own, or `fresh` once the folder is cleared.

    `inputs` gives the draws of each job, to compare with those that another release saved.
    `tables` are all that any result may have.
    """
    saved = existing(root, tables=tables, overwrite=overwrite)
    if saved is None:
        folder.clear(root, tables)
    elif migrations.is_unfinished_version_of(saved, fresh):
        migrations.carry_over(root, saved, fresh, inputs)
    else:
        require_same(root, saved, fresh)
        _stop_as(root, saved, fresh)
        if "economics" in fresh["experiment"]:  # it is saved along with the tables that it gives
            saved["experiment"]["economics"] = fresh["experiment"]["economics"]
        return saved
    write_manifest(root, fresh)
    return fresh


def _stop_as(root: Path, saved: Manifest, fresh: Manifest) -> None:
    """Give the saved study the new one's precision, unless that might have stopped it sooner."""
    before, now = (
        {k: x["experiment"][k] for k in STOPPING if k in x["experiment"]} for x in (saved, fresh)
    )
    if before == now:
        return
    if saved.get("doublings") and (
        now.get("precision", 1) > before["precision"] or now["max_samples"] < samples_of(saved)
    ):
        raise InputError(
            f"{root} holds this study with {samples_of(saved):,} samples, for a precision of "
            f"{before['precision']:g}. Ask for as much, choose another folder (--out), or replace "
            "it (--overwrite)."
        )
    saved["experiment"] = {k: x for k, x in saved["experiment"].items() if k not in STOPPING} | now
    write_manifest(root, saved)


def existing(root: Path, *, tables: Collection[str], overwrite: bool) -> Manifest | None:
    """The manifest of a result that is to be kept. Files in the way of a new one are refused."""
    if not (root / MANIFEST).exists():
        for name in folder.names(tables):
            if (root / name).exists():
                raise InputError(f"{root} holds {name} but no result. Choose another folder.")
        return None
    return None if overwrite else read_manifest(root)


def require_same(root: Path, saved: Manifest, wanted: Manifest) -> None:
    """Refuse a folder that holds another study."""
    if saved["identity"] != wanted["identity"]:
        raise InputError(
            f"{root} holds a different study, or one from another release. "
            "Choose another folder (--out), or replace it (--overwrite)."
        )

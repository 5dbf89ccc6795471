"""What can be done with a finished study, without solving: analysing it again, and copying it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ensemble.errors import InputError, require
from ensemble.sensitivity.methods import NAMES
from ensemble.storage import folder, resuming
from ensemble.storage.locking import locked
from ensemble.storage.manifest import Added, Manifest, district_folder, read_manifest, samples_of
from ensemble.storage.saved_result import Saved
from ensemble.study import conditioning, country, provenance, tabulating
from ensemble.study.analyses import TABLES
from ensemble.study.saved_draws import SavedDraws


@contextmanager
def analysed(root: Path, outputs: Sequence[str], methods: Sequence[str]) -> Iterator[None]:
    """Make the tables again, with these added. The folder stays locked until the block ends."""
    read_manifest(root)  # which refuses a folder that is not there, where locking would make one
    with locked(root):
        manifest = read_manifest(root)
        if manifest["experiment"].get("districts") and "districts" not in manifest:
            raise InputError(f"The study in {root} is not finished. Run it again to go on.")
        added = manifest.setdefault("added", Added(outputs=[], methods=[]))
        methods = [require("method", method, NAMES) for method in methods]
        added["outputs"] = list(dict.fromkeys([*added["outputs"], *outputs]))
        added["methods"] = list(dict.fromkeys([*added["methods"], *methods]))
        if "districts" in manifest:
            for number, district in enumerate(manifest["districts"]):
                if not district["reason"]:
                    within = district_folder(root, number)
                    _tabulate(within, read_manifest(within), added)
            country.finish(provenance.plan_of(manifest), root, manifest)
        else:
            _tabulate(root, manifest, added)
        yield


def _tabulate(root: Path, manifest: Manifest, added: Added) -> None:
    manifest["added"] = added
    conditioned = conditioning.of_folder(root, manifest)
    draws = SavedDraws(conditioned.plan, root, manifest)
    folder.finish(root, manifest, tabulating.tables(draws, conditioned.fit, added))


@contextmanager
def copied(result: Saved, target: Path, *, overwrite: bool) -> Iterator[bool]:
    """Copy a result, and give whether the copy has its report. It is locked within the block."""
    manifest, now = result.manifest, read_manifest(result.path)
    if now["identity"] != manifest["identity"] or samples_of(now) != samples_of(manifest):
        raise InputError(f"{result.path} has since been overwritten by another study.")
    with locked(target):
        if there := resuming.existing(target, tables=TABLES, overwrite=overwrite):
            resuming.require_same(target, there, manifest)
            if samples_of(there) > samples_of(manifest):
                raise InputError(
                    f"{target} holds this study with more samples. Choose another folder, or "
                    "overwrite it."
                )
        yield folder.copy(result.path, target, manifest, tables=TABLES)

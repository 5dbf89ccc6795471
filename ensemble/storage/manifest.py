"""manifest.json: what a result folder holds, and how it was made."""

import json
from enum import StrEnum
from pathlib import Path
from typing import NotRequired, TypedDict

from ensemble.errors import InputError
from ensemble.model.layout.document import Sections
from ensemble.model.layout.schema import check_format
from ensemble.storage.atomic_write import write

FORMAT = 1
MANIFEST = "manifest.json"
DISTRICTS = "by_district"  # the folder of the districts' own results


class Role(StrEnum):
    """What a job is for."""

    BASELINE = "baseline"  # the local indices
    SAMPLE = "sample"  # the design of a global method, or the study's plain sample
    GRADIENTS = "gradients"  # derivatives at the independent draws
    CONTROL = "control"  # the baseline and the independent draws, under a strategy or under none
    CONTACTS = "contacts"  # the local indices to the elements of matrices
    SWEEP = "sweep"
    PATHS = "paths"  # single stochastic runs at the baseline, or the equations beside them


class JobEntry(TypedDict):
    """One list of draws."""

    draws: int
    chunk: int  # draws in each file
    role: NotRequired[str]  # a `Role`; `migrations.jobs_of` gives it for folders that lack it
    scenario: NotRequired[str]  # the compared scenario that it is solved in
    strategy: NotRequired[str]  # the control that it is solved under
    counts: NotRequired[dict[str, int]]  # by status, once the study is finished


class TableEntry(TypedDict):
    """What a table's file must look like to be read."""

    rows: int
    text: list[str]  # the columns that hold text


class OutputAccuracy(TypedDict):
    """What the self-check found of one output."""

    difference: float  # the largest, relative
    unconfirmed: int  # draws to which the stricter solve gives no value
    changes: list[str]  # what the difference shows in
    errors: list[float]  # the largest absolute difference in each column


class Accuracy(TypedDict):
    """What solving some draws again, more strictly, showed."""

    draws: int
    by_diffrax: NotRequired[int]  # how many of those its `diffeqsolve` integrated
    districts: NotRequired[int]  # how many of them they came from, if not from all
    rtol: float
    difference: float
    advice: str
    outputs: dict[str, OutputAccuracy]


class Added(TypedDict):
    """What was analysed after the study, from its saved draws."""

    outputs: list[str]
    methods: list[str]


class FitEntry(TypedDict):
    """What a fit found, beside its tables."""

    log_likelihood: float
    converged: bool
    steps: int
    held: list[str]


class KernelEntry(TypedDict):
    """How one kernel of the study was compiled."""

    kernel: str  # what it computes
    build: str  # fused, in parts or plain
    note: str  # why it is not fused, and whatever speed was lost


class DistrictEntry(TypedDict):
    """One district, whose own study is a result folder within this one."""

    name: str
    reason: str  # why it could not be studied, or ""


class Manifest(TypedDict):
    """The whole file. docs/result-folders.md describes each entry."""

    format: int
    identity: str
    complete: bool
    seed: int
    scenario: str | None
    device: str
    versions: dict[str, str]
    counts: dict[str, int]
    notices: list[str]
    jobs: dict[str, JobEntry]
    sampler: str | None
    outputs: list[str]
    tables: dict[str, TableEntry]
    experiment: Sections
    model: Sections
    accuracy: NotRequired[Accuracy]
    kernels: NotRequired[list[KernelEntry]]
    doublings: NotRequired[int]  # of the experiment's `samples`, on the way to its `precision`
    added: NotRequired[Added]
    fit: NotRequired[FitEntry]
    events: NotRequired[dict[str, list[float]]]  # when each fires at the baseline
    district: NotRequired[str]  # its name, if this is the study of one district among others
    districts: NotRequired[list[DistrictEntry]]  # if there are any, each of them has the `jobs`


def district_folder(root: Path, number: int) -> Path:
    """The result folder of a district, by its place in the table from 0."""
    return root / DISTRICTS / f"{number + 1:04}"


def main_job(manifest: Manifest) -> str:
    """The name of the job whose draws stand for the study."""
    jobs = manifest["jobs"]
    return next(name for name in ("draws", "sweep", *jobs) if name in jobs)


def samples_of(manifest: Manifest) -> int:
    """The base samples that the study has come to."""
    return int(manifest["experiment"]["samples"]) << manifest.get("doublings", 0)


def read_manifest(folder: Path) -> Manifest:
    """The folder's manifest. A damaged one, or one of a newer format, is refused."""
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(f"{folder} is not a result folder: it has no {MANIFEST}.")
    try:
        manifest: Manifest = json.loads(path.read_bytes())
        check_format({"format": manifest["format"]}, FORMAT, "result folder")
        for key in ("identity", "complete", "jobs", "model", "experiment", "tables", "notices"):
            if key not in manifest:
                raise KeyError(key)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} is damaged. Restore it, or run again with --overwrite.") from None
    return manifest


def write_manifest(folder: Path, manifest: Manifest) -> None:
    """Replace the folder's manifest."""
    write(folder / MANIFEST, json.dumps(manifest, indent=1, ensure_ascii=False) + "\n")

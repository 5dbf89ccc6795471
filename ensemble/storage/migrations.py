"""What it takes to open a folder that an earlier release saved."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ensemble.arrays import Columns
from ensemble.errors import notify
from ensemble.model.layout.document import Sections
from ensemble.storage.chunks import Chunks
from ensemble.storage.manifest import JobEntry, Manifest, Role

Inputs: TypeAlias = Callable[[np.ndarray], Columns]  # of some rows of a job
# What a study did that was saved before it had these keys.
_FORMER = {"replicates": 1}


def experiment_of(manifest: Manifest) -> Sections:
    """The saved experiment, with the keys that it lacks set to what it then did."""
    return _FORMER | manifest["experiment"]


def jobs_of(manifest: Manifest) -> dict[str, JobEntry]:
    """The jobs, each with its role. Earlier releases told that only by a job's name."""
    experiment = manifest["experiment"]
    strategies = experiment.get("strategies", [])
    if strategies == ["all"]:
        strategies = list(manifest["model"].get("controls", {}) | experiment.get("controls", {}))
    jobs = {}
    for name, saved in manifest["jobs"].items():
        entry = jobs[name] = saved.copy()
        if "role" in entry:
            continue
        if repeat := re.fullmatch(r"scenario-(\d+)-(.+)", name):
            entry["scenario"] = list(experiment["compare"])[int(repeat[1]) - 1]
            name = repeat[2]
        if control := re.fullmatch(r"control-(\d+)", name):
            entry["role"] = Role.CONTROL
            if number := int(control[1]):
                entry["strategy"] = strategies[number - 1]
        else:
            entry["role"] = name if name in list(Role) else Role.SAMPLE
    return jobs


def is_unfinished_version_of(saved: Manifest, fresh: Manifest) -> bool:
    """Whether `saved` is this study, stopped under a release that drew some design otherwise."""

    def settings(manifest: Manifest) -> Sections:
        ignored = {"name", "description", *(_FORMER.keys() - saved["experiment"].keys())}
        return {k: v for k, v in manifest["experiment"].items() if k not in ignored}

    redrawn = not saved["complete"] and saved["identity"] != fresh["identity"]
    return redrawn and saved["model"] == fresh["model"] and settings(saved) == settings(fresh)


def carry_over(root: Path, saved: Manifest, fresh: Manifest, inputs: Mapping[str, Inputs]) -> None:
    """Make the saved chunks part of `fresh`, in each job whose draws are still the same."""
    for name, entry in saved["jobs"].items():
        old = Chunks(root, saved, name)
        as_many = name in inputs and entry["draws"] == fresh["jobs"][name]["draws"]
        if as_many and old.were_drawn_by(inputs[name]):
            fresh["jobs"][name]["chunk"] = entry["chunk"]
            old.hand_over(Chunks(root, fresh, name))
        elif old.discard():
            notify(f"The draws of {name} have changed since they were saved, and are solved again.")

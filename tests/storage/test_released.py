"""What the release 9fd2f95 saved still opens, goes on and is analysed."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import ensemble

SAVED = Path(__file__).parents[1] / "saved/9fd2f95"


@pytest.fixture(params=["scenarios", "controls", "sweep", "fit", "precision"])
def folder(request, tmp_path):
    return Path(shutil.copytree(SAVED / request.param, tmp_path / "result"))


def assert_same_tables(ours, theirs):
    assert list(ours) == list(theirs)
    for name, table in theirs.items():
        pd.testing.assert_frame_equal(ours[name][table.columns], table, rtol=1e-9, atol=1e-9)


def test_a_folder_opens_and_is_analysed(folder):
    saved = ensemble.load_result(folder)
    for job, entry in saved.manifest["jobs"].items():
        assert len(saved.design(job)) == entry["draws"]
    assert_same_tables(ensemble.analyse(folder).tables, saved.tables)
    assert "<svg" in (folder / "report.html").read_text(encoding="utf-8")


def test_a_folder_that_was_stopped_goes_on(folder):
    saved = ensemble.load_result(folder)
    stopped = saved.manifest | {"complete": False, "tables": {}}
    del stopped["accuracy"]
    (folder / "manifest.json").write_text(json.dumps(stopped), encoding="utf-8")
    lost, *kept = sorted(folder.glob("**/part-*.parquet"), reverse=True)
    for file in [lost, *folder.glob("*.csv")]:
        file.unlink()
    written = [file.stat().st_mtime_ns for file in kept]
    resumed = ensemble.run(folder / "experiment.toml", folder, quiet=True, report=False)
    assert [file.stat().st_mtime_ns for file in kept] == written
    assert_same_tables(resumed.tables, saved.tables)

"""Studies that are stopped, damaged or repeated."""

import errno
import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from long_study import COMMAND, STUDY, parts, tables, wait_for
from numpy.testing import assert_allclose

import ensemble
from ensemble import InputError
from ensemble.queries.solving import entrance
from ensemble.storage import locking

pytestmark = pytest.mark.optimised

SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture
def copy(whole, tmp_path):
    return Path(shutil.copytree(whole, tmp_path / "copy"))


def test_killed_and_started_again(whole, tmp_path):
    kept = {}
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job passes on "ignore"
    for count, how in (
        (1, signal.SIGKILL),
        (15, signal.SIGINT),
        (35, signal.SIGKILL),
        (56, signal.SIGKILL),
    ):
        with subprocess.Popen(
            [*COMMAND, "--out", tmp_path], stderr=subprocess.PIPE, text=True
        ) as process:
            wait_for(lambda count=count: len(parts(tmp_path)) >= count)
            process.send_signal(how)
            said = process.communicate(timeout=30)[1]
        if how == signal.SIGINT:
            assert (
                process.returncode == 130
                and "same command again" in said
                and "Traceback" not in said
            )
            with pytest.raises(InputError, match="not finished"):
                ensemble.load_result(tmp_path)
        assert kept.items() <= parts(tmp_path).items()
        kept = parts(tmp_path)
    ensemble.run("ross_macdonald", tmp_path, **STUDY)
    assert kept.items() <= parts(tmp_path).items() and tables(tmp_path) == tables(whole)


def test_only_a_damaged_chunk_is_solved_again(whole, copy):
    before = parts(copy)
    victim = copy / "draws.parquet" / list(before)[3]
    content = bytearray(victim.read_bytes())
    content[5000] ^= 1
    victim.write_bytes(content)
    with pytest.raises(InputError, match="Chunk 3 .* damaged"):
        len(ensemble.load_result(copy).draws)
    with pytest.warns(ensemble.Notice, match="damaged"):
        ensemble.run("ross_macdonald", copy, **STUDY)
    assert [name for name, when in parts(copy).items() if when != before[name]] == [victim.name]
    assert tables(copy) == tables(whole)


def test_a_full_disk(whole, tmp_path, monkeypatch):
    def fsync(descriptor):
        if len(parts(tmp_path)) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(ensemble.RunError, match="No space left"):
        patch.setattr(os, "fsync", fsync)
        ensemble.run("ross_macdonald", tmp_path, **STUDY)
    kept = parts(tmp_path)
    assert not list(tmp_path.glob("**/.partial*"))
    ensemble.run("ross_macdonald", tmp_path, **STUDY)
    assert kept.items() < parts(tmp_path).items() and tables(tmp_path) == tables(whole)


def test_nothing_is_overwritten_unasked(whole, copy, tmp_path):
    (copy / "mine.txt").write_text("keep")
    for change in ({"seed": 1}, {"set": {"a": 0.2}}, {"rtol": 1e-5}):
        with pytest.raises(InputError, match="different study"):
            ensemble.run("ross_macdonald", copy, **STUDY | change)
    with locking.locked(copy), pytest.raises(InputError, match="Another process"):
        ensemble.run("ross_macdonald", copy, **STUDY)
    assert tables(copy) == tables(whole)
    small = ensemble.run("ross_macdonald", copy, overwrite=True, **STUDY | {"samples": 16})
    assert len(pd.read_parquet(copy / "draws.parquet")) == 16 * 7 and (copy / "mine.txt").exists()
    with pytest.raises(InputError, match="different study"):
        small.save(whole)
    (tmp_path / "model.toml").write_text("mine")
    with pytest.raises(InputError, match="holds model.toml"):
        small.save(tmp_path, overwrite=True)


def test_a_result_can_be_run_again_from_its_own_files(whole, copy):
    before = parts(copy)
    ensemble.run(copy / "experiment.toml", copy, quiet=True, report=False)
    assert parts(copy) == before and tables(copy) == tables(whole)


def test_saved_draws_are_analysed_without_solving(copy, monkeypatch):
    monkeypatch.setattr(entrance, "solve", None)
    (copy / "sobol.csv").unlink()
    with pytest.raises(InputError, match="ensemble analyse"):
        ensemble.load_result(copy)
    result = ensemble.analyse(copy, "log(R0)", "prcc")
    logged = result.tables["sobol"].query("output == 'log(R0)'")
    assert_allclose(logged["S1"], logged["ST"], atol=1e-3)  # the logarithm of a product is a sum
    assert "prcc" in result.tables and (copy / "report.html").exists()
    with pytest.raises(InputError, match="new study"):
        ensemble.analyse(copy, "x@3")
    assert ensemble.load_result(copy).tables["sobol"].equals(result.tables["sobol"])


def test_format_1_opens(tmp_path):
    root = Path(shutil.copytree(SAVED / "format1", tmp_path / "r"))
    saved = ensemble.load_result(root)
    p = saved.draws
    assert_allclose(p["R0"], (p.m * p.a**2 * p.b / (p.mu * p.r)) ** 0.5)
    assert ensemble.load_model(root / "model.toml").parameters["m"] == 2
    for result in (ensemble.analyse(root), ensemble.run(root / "experiment.toml", quiet=True)):
        for name in ("local", "summary", "controls"):
            pd.testing.assert_frame_equal(
                result.tables[name][saved.tables[name].columns], saved.tables[name]
            )
    (root / "manifest.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(InputError, match="newer"):
        ensemble.load_result(root)


def test_a_study_left_unfinished_by_an_earlier_release_goes_on(tmp_path):
    """It lacks eFAST's draws, and its Morris grid for a log-normal parameter is another."""
    root = Path(shutil.copytree(SAVED / "format1-unfinished", tmp_path / "r"))
    keys, before = {"quiet": True, "report": False}, list(parts(root).values())
    fresh = ensemble.run(root / "experiment.toml", **keys)
    with pytest.warns(ensemble.Notice, match="draws of morris have changed"):
        resumed = ensemble.run(root / "experiment.toml", root, **keys)
    assert list(parts(root).values()) == before
    for name, table in fresh.tables.items():
        pd.testing.assert_frame_equal(resumed.tables[name], table, rtol=1e-9)

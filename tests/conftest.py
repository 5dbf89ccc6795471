import contextlib
import gc
import io
import math
import os
import subprocess
import sys
import tempfile
from collections import OrderedDict
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from hypothesis import settings
from long_study import STUDY

import ensemble
from ensemble import _settings, waiting
from ensemble.cli import invoke
from ensemble.engine import compilation

UNOPTIMISED = OrderedDict()
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--as-users", action="store_true", help="compile every test as for users")


def pytest_configure(config):
    """Workers and subprocesses share one cache of compilations, which is not the user's."""
    waiting.PATIENCE = math.inf  # what a test prints must not depend on the machine's speed
    gc.set_threshold(100_000, 50)  # as the command does: tracing makes many short-lived objects
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)  # code may yet be saved
        config.add_cleanup(folder.cleanup)
        os.environ["ENSEMBLE_CACHE"] = os.environ.get("ENSEMBLE_TEST_CACHE", folder.name)
        os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for workers, whose idle threads would spin


@pytest.fixture
def cli(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*arguments, status=0):
        out, err = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            code = invoke([str(x) for x in arguments])
        assert code == status, err.getvalue()
        out.seek(0)
        return SimpleNamespace(out=out.getvalue(), err=err.getvalue(), csv=lambda: pd.read_csv(out))

    return call


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Most models here are solved once, and compile several times as fast with no optimiser."""
    with pytest.MonkeyPatch.context() as patch:
        if not item.get_closest_marker("optimised") and not item.config.getoption("--as-users"):
            options = {
                "xla_backend_optimization_level": 0,
                "xla_cpu_parallel_codegen_split_count": 1,  # other tests have the other cores
            }
            patch.setattr(_settings, "compiler_options", lambda device: options)
            patch.setattr(compilation, "_executables", UNOPTIMISED)
        return (yield)


@pytest.fixture
def python():
    """Run code in a new process, and give what it prints."""

    def run(code, **environment):
        command = [sys.executable, "-c", code]
        done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.fixture
def written(tmp_path):
    def load(text, name="model.toml", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return ensemble.load_model(tmp_path / name, **options)

    return load


@pytest.fixture
def own():
    """The models in tests/models, which are not built in."""
    return lambda name: ensemble.load_model(Path(__file__).parent / "models" / f"{name}.toml")


@pytest.fixture(scope="session")
def whole(tmp_path_factory):
    return ensemble.run("ross_macdonald", tmp_path_factory.mktemp("whole"), **STUDY).path

import contextlib
import io
import os
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from hypothesis import settings

import ensemble
from ensemble import _settings
from ensemble.cli import invoke

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Workers and subprocesses share one cache of compilations, which is not the user's."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["ENSEMBLE_CACHE"] = os.environ.get("ENSEMBLE_TEST_CACHE", folder.name)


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


@pytest.fixture
def unoptimised(monkeypatch):
    """For models that are compiled once and solved once: it is several times as quick."""
    options = {"xla_backend_optimization_level": 0}
    monkeypatch.setattr(_settings, "compiler_options", lambda device: options)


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

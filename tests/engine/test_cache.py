"""Whatever state the cache is in, it costs only time."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import jax
import numpy as np
import pytest

import ensemble
from ensemble.dynamics.trajectory.attempts import Followed, by_our_loop
from ensemble.engine import cache, compilation, fingerprint
from ensemble.queries.solving.request import Solver
from ensemble.workload import Workload

DECAY = 'states = { x = 1 }\nparameters = { k = 1 }\nequations = { x = "-k * x" }\n'
CPU = jax.devices("cpu")[0]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("ENSEMBLE_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "kernels"


@dataclass(frozen=True)
class Times:
    """The least that the engine takes for a kernel."""

    factor: float
    label = "a product"
    workload = Workload(loop="own", states=1, footprint=1)

    def prepare(self):
        pass

    def __call__(self, rows, shared):
        return {"value": self.factor * rows, "code": 0 * rows.astype("int8"), "cost": rows[0]}

    def trials(self, shared):
        return [shared]

    def disagreement(self, found, rows, shared, plainly):
        return "" if (found["value"] == plainly(1, shared)["value"]).all() else "it differs"


def times(factor, optimised=False):
    """2 times the factor, as a new process would find it, and whether that had to be compiled."""
    rows, solve = np.full((9, 1), 2.0), compilation.Optimised(Times(factor), (2, 8), brief=False)
    if not optimised:
        solve = solve.plain
    values = solve(rows, (), CPU)["value"]
    assert not optimised or solve.confirms(rows, values, (), CPU)
    return values[8, 0], solve._compiled[CPU].packed is None


@pytest.mark.parametrize("optimised", [True, False])
def test_either_kind_of_program_is_saved(folder, optimised):
    assert [times(3, optimised), times(3, optimised)] == [(6, True), (6, False)]


@pytest.mark.parametrize("optimised", [True, False])
def test_saved_code_that_fails_when_called_is_compiled_again(folder, monkeypatch, optimised):
    def broken(numbers):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function not found")

    times(3, optimised)
    with monkeypatch.context() as patch:
        patch.setattr(cache, "unpack", lambda *_: broken)
        assert times(3, optimised) == (6, True)
    assert times(3, optimised) == (6, False)


@pytest.mark.parametrize("damage", ["empty", "cut", "one bit", "another kernel"])
def test_a_damaged_entry_is_replaced(folder, damage):
    assert [times(3), times(3)] == [(6, True), (6, False)]
    (entry,) = folder.iterdir()
    times(5)
    own, (other,) = entry.read_bytes(), set(folder.iterdir()) - {entry}
    flipped = own[:-99] + bytes([own[-99] ^ 1]) + own[-98:]
    ways = {
        "empty": b"",
        "cut": own[:100],
        "one bit": flipped,
        "another kernel": other.read_bytes(),
    }
    entry.write_bytes(ways[damage])
    assert [times(3), times(3)] == [(6, True), (6, False)]


@pytest.mark.parametrize(
    "owner, name, other", [(cache, "_processor", lambda: "another"), (jax, "__version__", "9")]
)
def test_code_for_another_processor_or_release_is_not_run(folder, monkeypatch, owner, name, other):
    times(3)
    monkeypatch.setattr(owner, name, other)
    assert times(3) == (6, True)


def test_a_read_only_cache_is_still_read(folder, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    times(3)
    monkeypatch.setattr(cache.tempfile, "NamedTemporaryFile", refuse)  # root ignores a mode
    monkeypatch.setattr(cache.os, "utime", refuse)
    assert [times(3), times(5), times(5)] == [(6, False), (10, True), (10, True)]


@pytest.mark.skipif(os.name == "nt", reason="needs file modes")
def test_a_folder_that_others_can_write_to_is_not_used(folder):
    times(3)
    assert not folder.stat().st_mode & 0o077
    folder.chmod(0o777)
    assert times(3) == (6, True)


def test_the_entry_used_longest_ago_makes_room(folder, monkeypatch):
    times(3), times(5)
    for entry in folder.iterdir():
        os.utime(entry, (0, 0))
    monkeypatch.setattr(cache, "_LIMIT", 2.5 * entry.stat().st_size)
    times(3), times(7)
    assert len(list(folder.iterdir())) == 2
    assert [times(3), times(7), times(5)] == [(6, False), (14, False), (10, True)]


def test_two_processes_fill_it_at_once_and_a_third_neither_traces_nor_compiles(python, tmp_path):
    code = """
import ensemble, jax, sys
seen = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: seen.append(event))
model = ensemble.load_model({path!r}).set(k={k})
last = ensemble.simulate(model, until=2, points={points})["x"][0, -1]
print(last, any("compile" in event for event in seen), "diffrax" in sys.modules)
"""
    (path := tmp_path / "decay.toml").write_text(DECAY)

    def ask(k, points):
        own = code.format(path=str(path), k=k, points=points)
        last, *slow = python(own, ENSEMBLE_CACHE=str(tmp_path / "cache")).split()
        assert float(last) == pytest.approx(np.exp(-2 * k), rel=1e-6)
        return slow

    with ThreadPoolExecutor() as pool:
        assert ["True", "False"] in list(pool.map(ask, [1, 2], [5, 9]))
    assert ask(0.5, 300) == ["False", "False"]


CHAIN = """
strata = { stage = 60 }
states = { "x[stage]" = 1 }
parameters = { inflow = 4 }
flows = { "-> x[s]" = "inflow", "x[s] ->" = "x[s]^2" }
"""
ASK = """
import ensemble, numpy as np
for draws in None, {{"{name}": np.full(70, {value})}}:
    print(ensemble.evaluate({path!r}, draws, "{output}")["{output}"].iloc[-1])
"""


def test_saved_code_that_calls_lapack_works_in_a_new_process(python, tmp_path):
    (path := tmp_path / "chain.toml").write_text(CHAIN)
    code = ASK.format(path=str(path), name="inflow", value=9, output="x@equilibrium")
    for _ in range(2):
        found = python(code, ENSEMBLE_CACHE=str(tmp_path / "cache")).split()
        assert list(map(float, found)) == pytest.approx([60 * 2, 60 * 3])
    assert all(b"lapack_" in x.read_bytes()[:999] for x in tmp_path.glob("cache/kernels/*"))


def test_jaxs_own_cache_does_not_spoil_ours(python, tmp_path):
    (path := tmp_path / "decay.toml").write_text(DECAY)
    code = ASK.format(path=str(path), name="k", value=2, output="x@1")
    own = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    own["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    entries = []
    for ours in ("first", "second", "second"):
        found = python(code, ENSEMBLE_CACHE=str(tmp_path / ours), **own).split()
        assert list(map(float, found)) == pytest.approx(np.exp([-1, -2]))
        entries.append({x.name: x.stat().st_ino for x in tmp_path.glob(f"{ours}/kernels/*")})
    assert entries[1] == entries[2] and any((tmp_path / "jax").iterdir())  # none was replaced


def key(model, solver="Tsit5"):
    wanted = Followed(model.system.vector, times=np.ones(1))
    attempts = by_our_loop(model.system, wanted, Solver(solver, rtol=1e-6), directions=0)
    return fingerprint.of(attempts[0].kernel)


def test_a_kernel_is_known_by_all_that_is_compiled_into_it(written, monkeypatch):
    series = "series = {{ rain = {{ times = [0, 1], values = [1, {}] }} }}"
    event = "events = {{ pulse = {{ at = {}, set = {{ x = 2 }} }} }}"
    texts = [
        DECAY.replace("-k * x", x) for x in ("-k * x", "-k * x * x", "-k * x * 2", "-k * x * 3")
    ]
    texts += [DECAY.replace("-k", "-rain") + series.format(x) for x in (2, 3)]
    texts += [DECAY + event.format(x) for x in (1, 2)]
    keys = [*(key(written(text)) for text in texts), key(written(DECAY), "Rodas4")]
    assert None not in keys and len(set(keys)) == len(keys)
    assert key(written(DECAY).set(k=7, x=2)) == keys[0]
    monkeypatch.setattr(fingerprint, "_source", lambda: b"a later release")
    assert key(written(DECAY)) not in keys


def test_a_function_is_known_by_what_it_computes_and_not_by_its_name(folder):
    for factor in (1, 2):
        model = ensemble.Model.from_function(
            lambda t, y, p, factor=factor: -factor * p.k * y, states={"x": 1}, parameters={"k": 1}
        )
        assert key(model) is None
        assert ensemble.evaluate(model, outputs="x@1")["x@1"][0] == pytest.approx(np.exp(-factor))

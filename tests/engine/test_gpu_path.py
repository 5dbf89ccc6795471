"""The path that a GPU takes, without one."""

import re
from contextlib import suppress
from dataclasses import replace

import jax
import numpy as np
import pytest
import stratified

from ensemble import _settings
from ensemble.engine.kernel import chunked
from ensemble.model.values import inputs
from ensemble.queries.solving import kernels
from ensemble.queries.solving.request import Chance, Request, Solver


def test_the_gpu_path_on_two_cpu_devices(python):
    code = """
import ensemble, numpy as np
from ensemble.engine import compilation
cases = {"ross_macdonald": ["R0", "x@equilibrium", "x@50"], "ngwa2001": ["I_v@30"]}
for name, outputs in cases.items():
    draws = ensemble.sample(name, 256)
    usual, wide = (ensemble.evaluate(name, draws, outputs, device=d) for d in ("cpu", "cpu-wide"))
    np.testing.assert_allclose(wide[outputs], usual[outputs], rtol=1e-6)
many = ensemble.sample("ross_macdonald", 2**17)
assert (ensemble.evaluate("ross_macdonald", many, "R0", device="cpu-wide")["status"] == "ok").all()
print(max(len(e.plain._compiled) for e in compilation._executables.values()))
"""
    assert python(code, JAX_NUM_CPU_DEVICES="2").strip() == "2"


DELAYED = """
infected = ["I"]
states = { S = 99, I = 1 }
parameters = { beta = 0.004, gamma = 0.1 }
flows = { "S -> I" = "beta * S * delay(I, 2)", "I -> S" = "gamma * I" }
"""
SIS = DELAYED.replace("delay(I, 2)", "I")
TRIGGERED = SIS + 'events.lockdown = { when = "I > 20", set = { beta = "beta / 2" } }'
PERIODIC = "period = 10" + SIS.replace("beta * S", "beta * (1 + sin(pi * t / 5) / 2) * S")
KINDS = {
    "trajectory": (SIS, ["I@5", "I@max", "Rt@5"]),
    "equilibrium": (SIS, ["I@equilibrium"]),
    "reproduction": (SIS, ["R0"]),
    "delay": (DELAYED, ["I@5"]),
    "event": (TRIGGERED, ["I@5"]),
    "periodic R0": (PERIODIC, ["R0"]),
    "cycle": (PERIODIC, ["I@cycle_mean"]),
    "diffrax": (SIS, ["I@5", "I@max", "Rt@5"]),
    "outbreak": (SIS, ["outbreak_probability"]),
    "strata": (None, ["I@5", "R0", "I@equilibrium"]),
}


def library_calls(function, *arguments):
    """The routines outside XLA that the function calls, once lowered for CUDA."""
    lowered = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",))
    return set(re.findall(r'custom_call @"?([\w.]+)', lowered.as_text()))


def on_the_host(calls):
    # cuSOLVER's and cuBLAS's routines are on the device, but the hybrid ones are LAPACK's.
    return {x for x in calls if not re.match(r"cu(solver|blas|_lu_pivots)", x)}


@pytest.mark.parametrize("thorough", [False, pytest.param(True, marks=pytest.mark.long)])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_kernel_lowers_for_cuda_and_stays_there(kind, thorough, written, monkeypatch):
    """The first kernel tried; or, if `thorough`, every fallback and with derivatives."""
    if kind == "diffrax" and thorough:
        # The derivative of its implicit solver calls the host, but only to raise an error.
        monkeypatch.setattr("equinox._errors._error", lambda x, *_, **__: x)
    text, outputs = KINDS[kind]
    model = written(text) if text else stratified.seirs(12)
    solver = Solver(engine="diffrax" if kind == "diffrax" else "fast")
    system, request = model.system, Request.of(model, outputs, 20, None, solver)
    for solve in kernels.solves(model, system, request, [0] * thorough):
        attempts = solve.way.attempts if thorough else solve.way.attempts[:1]
        for kernel, shared in {x.kernel: x.shared for x in attempts}.items():
            kernel.prepare()
            shared = shared._replace(data=inputs.data(model, system))
            with _settings.own_jax():
                rows = np.ones((1, len(system.inputs), 1024))
                assert not on_the_host(library_calls(chunked(kernel), rows, np.int64(1), shared))


@pytest.mark.parametrize(
    "text, how", [(TRIGGERED, "exact"), (PERIODIC, "exact"), (PERIODIC, "leap")]
)
def test_stochastic_runs_lower_for_cuda_and_stay_there(text, how, written):
    model = written(text)
    request = replace(
        Request.of(model, ["I@5", "I@max"], 20, None, Solver()), chance=Chance(2, 0, how)
    )
    (solve,) = kernels.solves(model, model.system, request, [])
    ((kernel, shared, *_),) = solve.way.attempts
    with _settings.own_jax():
        rows = np.ones((1, len(model.system.inputs) + 2, 1024))
        assert not library_calls(chunked(kernel), rows, np.int64(1), shared)


def test_a_call_to_the_host_would_be_seen():
    square = np.eye(3, dtype=np.float32)
    assert on_the_host(library_calls(jax.numpy.linalg.eigvals, square))
    with suppress(ValueError):  # with no GPU, a callback may not even lower
        assert on_the_host(library_calls(lambda x: jax.pure_callback(np.sin, square, x), square))

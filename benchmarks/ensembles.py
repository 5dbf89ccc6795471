"""Many draws by us and by a peer, each in a process of its own, in turns at equal error."""

import pickle
import subprocess
import sys
from contextlib import closing, suppress
from types import SimpleNamespace

import contenders
import numpy as np
import psutil
import turns
from processes import ENVIRONMENT, HERE, heading, row

MODELS = HERE.parent / "tests" / "models"
STEP = 10**-0.25
ONE_CORE = "import one_core, runpy, sys; runpy.run_path(sys.argv.pop(1), run_name='__main__')"
DEFAULT = {
    "model": "chitnis2008",
    "rates": "chitnis",
    "ours": "ours",
    "peer": None,
    "reference": "odeint",
    "count": 8192,
    "peers": 256,  # of the draws, for the peer
    "checked": 128,
    "until": 3650,
    "points": 121,
    "tolerance": 1e-6,
    "one_core": False,
    "wrt": None,
}
OWN_MODEL = {"model": MODELS / "vaccination.toml", "rates": "vaccination"}
HEYOKA = {"peer": "heyoka", "one_core": True, "peers": 8192}
CASES = {
    "heyoka": HEYOKA,
    "heyoka-1e-8": HEYOKA | {"tolerance": 1e-8},
    "heyoka-1e-10": HEYOKA | {"tolerance": 1e-10},
    "heyoka-own-model": HEYOKA | OWN_MODEL,
    "numba": {"peer": "numba", "one_core": True, "peers": 8192},
    "trajectories": {"peer": "plain_jax", "peers": 8192},
    "ducrot2008": {"peer": "plain_jax", "model": "ducrot2008", "rates": "ducrot"},
    "own-model": OWN_MODEL | {"peer": "plain_jax", "peers": 8192},
    "one-core": {"peer": "roadrunner", "one_core": True, "peers": 2048},
    "derivatives": {
        "peer": "plain_jacfwd",
        "ours": "ours_derivatives",
        "reference": "differences",
        "count": 1024,
        "peers": 24,
        "checked": 24,
    },
    "equilibria": {
        "peer": "odeint_fsolve",
        "ours": "ours_equilibria",
        "reference": "settled",
        "count": 32768,
        "tolerance": 1.49e-8,
    },
    "stiff": {"peer": "odeint", "model": MODELS / "stiff.toml", "rates": "stiff"},
    "delay": {
        "peer": "method_of_steps",
        "model": "ngwa2001",
        "reference": "method_of_steps",
        "until": 365,
        "peers": 24,
        "checked": 24,
    },
}


def sbml(model):
    """The equations as rate rules, for libRoadRunner."""
    import libsbml

    from ensemble.expressions.printing import as_text

    document = libsbml.SBMLDocument(3, 1)
    own, system = document.createModel(), model.system
    for name, value in (
        model.parameters | model.start | dict.fromkeys(model.definitions, 0)
    ).items():
        item = own.createParameter()
        item.setId(name), item.setValue(value), item.setConstant(name in model.parameters)
    rates = zip(system.states, system.rates, strict=True)
    for create, trees in (
        (own.createAssignmentRule, system.definitions),
        (own.createRateRule, rates),
    ):
        for name, tree in trees:
            (
                (rule := create()).setVariable(name),
                rule.setMath(libsbml.parseL3Formula(as_text(tree))),
            )
    return libsbml.writeSBMLToString(document)


def prepare(case, folder):
    import ensemble

    job = SimpleNamespace(**DEFAULT | case)
    model = ensemble.load_model(job.model)
    job.draws = ensemble.sample(model, job.count, method="random")
    job.names, job.start = list(job.draws), list(model.start.values())
    job.wrt = job.wrt or job.names
    job.bounds = [model.quantities[name].spread.get("range") for name in job.names]
    job.times, checked = np.linspace(0, job.until, job.points), job.draws[: job.checked]
    job.exact = getattr(contenders, job.reference)(job)(checked, 1e-12)
    path = job.exact if job.exact.ndim == 3 else contenders.odeint(job)(checked, 1e-10)
    job.peaks = np.maximum(np.abs(path).max(1, keepdims=True), 1e-3)
    job.sbml = sbml(model) if job.peer == "roadrunner" else None
    (folder / "job").write_bytes(pickle.dumps(job))
    return job


class Side:
    """A contender, which solves the job's draws whenever it is called."""

    def __init__(self, name, job, folder, device="cpu"):
        pinned = ["-c", ONE_CORE] * job.one_core
        self.process = psutil.Popen(
            [sys.executable, *pinned, HERE / "measure.py", folder / "job", name, device],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL,
            text=True, bufsize=1, env=ENVIRONMENT, cwd=HERE,
        )  # fmt: skip
        self.name, self.tol, self.count = (
            name,
            job.tolerance,
            job.count if name.startswith("ours") else job.peers,
        )
        self.checked = job.checked
        self._ask(self.tol, self.checked, False)

    def _ask(self, *question):
        print(*question, file=self.process.stdin)
        return float(self.process.stdout.readline() or sys.exit(f"{self.name} has failed."))

    def error(self, factor=1):
        return self._ask(self.tol * factor, self.checked, True)

    def __call__(self):
        self._ask(self.tol, self.count, False)
        return range(self.count)

    @property
    def megabytes(self):
        """At the peak, where the system says."""
        with suppress(OSError), open(f"/proc/{self.process.pid}/status") as lines:
            for line in (line for line in lines if line.startswith("VmHWM")):
                return int(line.split()[1]) * 1024 / 1e6
        return self.process.memory_info().rss / 1e6

    def close(self):
        self.process.communicate()


def equalise(ours, peer):
    """Tighten whichever is less accurate. We never end up the less accurate one."""
    own = ours.error()
    while peer.tol > 1e-12 and peer.error(STEP) >= own:
        peer.tol *= STEP
    theirs = peer.error()
    while ours.tol > 1e-12 and ours.error() > theirs:
        ours.tol *= STEP


def against_peers(names, folder):
    heading("case", "peer", "ratio", "µs a draw", "error", "peak MB")
    for name in names:
        job = prepare(CASES[name], folder)
        with (
            closing(Side(job.ours, job, folder)) as ours,
            closing(Side(job.peer, job, folder)) as peer,
        ):
            if name != "equilibria":  # Newton's method takes both to rounding error
                equalise(ours, peer)
            row(
                name,
                job.peer,
                turns.cells(turns.race(ours, peer)),
                f"{ours.error():.0e} / {peer.error():.0e}",
                f"{ours.megabytes:,.0f} / {peer.megabytes:,.0f}",
            )


def tangents(folder):
    """Derivatives of a trajectory, in plain runs that save the same times at the same tolerance.

    Errors are not made equal: that of a run is below what the differences of a reference can show.
    """
    heading("derivatives", "saved times", "in plain runs", "µs a draw", "error")
    (own := folder / "plain").mkdir()
    for points in (2, 121):
        size = {"count": 2048, "checked": 64, "points": points}
        with closing(Side("ours", prepare(size, own), own)) as plain:
            for wrt in (["sigma_v"], None):
                job = prepare(CASES["derivatives"] | size | {"wrt": wrt}, folder)
                with closing(Side(job.ours, job, folder)) as ours:
                    found = turns.cells(turns.race(ours, plain), cost=True)
                    errors = f"{ours.error():.0e} / {plain.error():.0e}"
                    row(str(len(job.wrt)), str(points), found, errors)


def gpu(folder, device="gpu"):
    """Our own work on a GPU, with our own on the CPU as the peer."""
    from ensemble import InputError
    from ensemble.engine import devices

    try:
        print(f"\n{devices.find(device)}, against {devices.find('cpu')}")
    except InputError as error:
        sys.exit(str(error))
    heading("case", "ratio", "µs a draw", "error")
    for name, count in (("trajectories", 2**15), ("derivatives", 2**11), ("equilibria", 2**16)):
        job = prepare(CASES[name] | {"count": count}, folder)
        with (
            closing(Side(job.ours, job, folder, device)) as ours,
            closing(Side(job.ours, job, folder)) as peer,
        ):
            row(
                name,
                turns.cells(turns.race(ours, peer)),
                f"{ours.error():.0e} / {peer.error():.0e}",
            )

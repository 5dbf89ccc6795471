"""What each rewrite gains, on one core: rewrites.py KERNEL. It prints JSON."""

import json
import sys
from collections import Counter, OrderedDict
from pathlib import Path

import one_core  # noqa: F401
from turns import race

TESTS = Path(__file__).parents[1] / "tests"
sys.path.insert(0, str(TESTS))

import numpy as np  # noqa: E402
from stratified import seirs  # noqa: E402

import ensemble  # noqa: E402
from ensemble.engine import compilation, rewriting  # noqa: E402


def job(kernel):
    """A function that solves the kernel's draws, and returns an item for each."""
    sources = {"own-model": TESTS / "models/vaccination.toml", "stiff": TESTS / "models/stiff.toml"}
    model = seirs(50) if kernel == "strata" else sources.get(kernel, "chitnis2008")
    model = ensemble.load_model(model)
    draws = ensemble.sample(model, 256 if kernel == "strata" else 4096, method="random")
    times = np.linspace(0, 365, 53) if kernel == "strata" else np.linspace(0, 3650, 121)

    def solve():
        if kernel == "derivative":
            ensemble.local_sensitivity(model, "i_h@3650", draws, wrt="sigma_v", rtol=1e-6)
        elif kernel == "equilibria":
            ensemble.evaluate(model, draws, "i_h@equilibrium")
        else:
            ensemble.simulate(model, draws, times, rtol=1e-6, atol=1e-6)
        return draws

    return solve


def compiled_with(changes, solve):
    """`solve` with kernels of its own, and how often each of these rewrites was made in them."""
    kernels, made, rewrite = OrderedDict(), Counter(), rewriting.rewrite

    def side():
        compilation._executables = kernels
        return solve()

    rewriting.REWRITES, rewriting.rewrite = changes, lambda module: made.update(rewrite(module))
    side()
    rewriting.rewrite = rewrite
    return side, made


def main(kernel):
    every, solve, found = rewriting.REWRITES, job(kernel), {}
    ours, made = compiled_with(every, solve)
    for change in (x for x in every if made[x.__name__]):
        without, _ = compiled_with(tuple(x for x in every if x is not change), solve)
        found[change.__name__] = race(ours, without) | {"made": made[change.__name__]}
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])

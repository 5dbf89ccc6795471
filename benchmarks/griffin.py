"""Five years of griffin2014 with nets, on one core: griffin.py CASE. It prints JSON."""

import itertools
import json
import sys

import one_core  # noqa: F401
from turns import race

# isort: split

import numpy as np
from griffin_numpy import Griffin

import ensemble

MODEL = ensemble.load_model("griffin2014", "nets")
OUTPUTS = ["prevalence_2_10@1825", "cases_under_5@1825"]
DRAWS = 16
CALLS = itertools.count()


def draws():
    """Other draws in each call, so that every start is solved. They differ only by rounding."""
    return {"EIR": 10 + 1e-13 * (DRAWS * next(CALLS) + np.arange(DRAWS))}


def ours():
    return ensemble.evaluate(MODEL, draws(), OUTPUTS)[OUTPUTS].to_numpy()


def values():
    def peer():
        return np.array([Griffin(MODEL.parameters).run(1825)])

    exact = ensemble.evaluate(MODEL, {"EIR": [10]}, OUTPUTS, solver="Tsit5", rtol=1e-11)[
        OUTPUTS
    ].to_numpy()
    errors = [float(np.abs(solve() / exact - 1).max()) for solve in (ours, peer)]
    return race(ours, peer) | {"errors": errors}


def derivative():
    def with_one():
        return ensemble.local_sensitivity(MODEL, OUTPUTS[1], draws(), wrt="net_start")

    ours()  # so that no round compiles
    return race(with_one, ours)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))

"""Optimal control of tuberculosis (Jung, Lenhart and Feng 2002): plans.py CASE. It prints JSON."""

import json
import sys
import tempfile
from pathlib import Path

if sys.argv[1] in ("one_search", "whole_answer", "gradient"):
    import one_core  # noqa: F401
from turns import race

# isort: split

import numpy as np

import ensemble
from ensemble.optimising.journal import Journal
from ensemble.optimising.search import Effort, search
from ensemble.queries.planning.by_adjoint import ByAdjoint
from ensemble.queries.planning.problem import AT_BASELINE
from ensemble.study.best_plan import described

BEST = 5152.073  # as published
START = {"S": 19000, "L1": 9000, "I1": 1000, "L2": 500, "I2": 250, "T": 250}
VALUES = {"beta": 13, "b2": 0.029, "mu": 0.0143, "k1": 0.5, "k2": 1, "r1": 2, "r2": 1}
VALUES |= {"p": 0.4, "q": 0.1}
MODEL = """
[definitions]
ordinary = "beta * I1 / 30000"
resistant = "b2 * I2 / 30000"
dropping_out = "(1 - u2) * r2 * I1"
J = "cumulative(L2 + I2 + 25 * u1^2 + 250 * u2^2)"
[equations]
S = "30000 * mu - (ordinary + resistant + mu) * S"
L1 = "ordinary * (S + T) + p * dropping_out - (resistant + k1 + u1 * r1 + mu) * L1"
I1 = "k1 * L1 - (r2 + mu) * I1"
L2 = "resistant * (S + L1 + T) + q * dropping_out - (k2 + mu) * L2"
I2 = "k2 * L2 - mu * I2"
T = "u1 * r1 * L1 + r2 * I1 - (p + q) * dropping_out - (ordinary + resistant + mu) * T"
"""
PROBLEM = {
    "minimise": "J@5",
    "choose": {name: {"range": [0.05, 0.95], "over_time": True} for name in ("u1", "u2")},
}


def model():
    sections = {"states": START, "parameters": VALUES | {"u1": 0.05, "u2": 0.05}}
    lines = [
        line
        for section, values in sections.items()
        for line in (f"[{section}]", *(f"{name} = {x}" for name, x in values.items()))
    ]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "tuberculosis.toml")).write_text("\n".join(lines) + MODEL)
        return ensemble.load_model(path)


def ipopt(intervals):
    """Multiple shooting in CasADi, with one Runge-Kutta step an interval, and exact Hessians."""
    import casadi

    beta, b2, mu, k1, k2, r1, r2, p, q = VALUES.values()
    x, u = casadi.SX.sym("x", 7), casadi.SX.sym("u", 2)
    (S, L1, I1, L2, I2, T), (u1, u2) = casadi.vertsplit(1000 * x[:6]), casadi.vertsplit(u)
    ordinary, resistant, dropping_out = beta * I1 / 30000, b2 * I2 / 30000, (1 - u2) * r2 * I1
    rates = casadi.vertcat(
        30000 * mu - (ordinary + resistant + mu) * S,
        ordinary * (S + T) + p * dropping_out - (resistant + k1 + u1 * r1 + mu) * L1,
        k1 * L1 - (r2 + mu) * I1,
        resistant * (S + L1 + T) + q * dropping_out - (k2 + mu) * L2,
        k2 * L2 - mu * I2,
        u1 * r1 * L1 + r2 * I1 - (p + q) * dropping_out - (ordinary + resistant + mu) * T,
        L2 + I2 + 25 * u1**2 + 250 * u2**2,
    )
    f, h = casadi.Function("f", [x, u], [rates / 1000]), 5 / intervals  # states in thousands
    a = f(x, u)
    b = f(x + h / 2 * a, u)
    c = f(x + h / 2 * b, u)
    step = casadi.Function("step", [x, u], [x + h / 6 * (a + 2 * b + 2 * c + f(x + h * c, u))])

    start = np.r_[list(START.values()), 0] / 1000
    states, controls = casadi.SX.sym("X", 7, intervals), casadi.SX.sym("U", 2, intervals)
    gaps = step.map(intervals)(casadi.horzcat(start, states[:, :-1]), controls) - states
    program = {"x": casadi.veccat(controls, states), "f": states[-1, -1], "g": casadi.vec(gaps)}
    quietly = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = casadi.nlpsol("solver", "ipopt", program, quietly)
    middle = np.full((2, intervals), 0.5)
    guess = casadi.veccat(middle, step.mapaccum(intervals)(start, middle))
    low, high = (
        np.r_[np.full(2 * intervals, bound), np.full(7 * intervals, free)]
        for bound, free in ((0.05, -np.inf), (0.95, np.inf))
    )
    return lambda: [1000 * float(solver(x0=guess, lbx=low, ubx=high, lbg=0, ubg=0)["f"])]


def against_ipopt(ours):
    """The peer has the finest grid on which it stays the less accurate."""

    def error(solve):
        return abs(solve()[0] / BEST - 1)

    own = error(ours)
    finer = 100 * np.sqrt(error(ipopt(100)) / own)  # its error goes as the square of an interval
    peer = ipopt(int(0.98 * finer))
    return race(ours, peer) | {"errors": [own, error(peer)]}


def tuberculosis():
    return described(model(), {"optimise": PROBLEM, "methods": []}, None, "auto").task


def one_search():
    """What the peer does: one search from the middle of the ranges, on a problem that is set up."""
    task = tuberculosis()
    solver = ByAdjoint(task, AT_BASELINE)
    effort, steps = Effort(starts=1, tolerance=1e-5, seed=0, settled=1e-5), solver.steps

    def ours():
        solver.steps = steps
        found = search(solver, task.choices, task.goals, effort, journal=Journal.unsaved(), tell=id)
        return found.best.values

    return against_ipopt(ours)


def whole_answer():
    """Reading the problem, five searches, and the strict solve."""
    loaded = model()
    return against_ipopt(lambda: [ensemble.optimise(loaded, optimise=PROBLEM, quiet=True).value])


def gradient():
    """The gradient to 200 values, beside a run of the model under that plan."""
    task = tuberculosis()
    plan, solver = task.choices.steady([0.5, 0.5], 99), ByAdjoint(task, AT_BASELINE)
    solver.sharpen(plan, np.array([1e-7 * BEST]))
    grid = solver._grid(plan.intervals, solver.steps)

    def with_gradient():
        return [solver(plan).slope([np.ones(1)])]

    return race(with_gradient, lambda: [solver._run(grid, plan, None)])


def once():
    return {"value": ensemble.optimise(model(), optimise=PROBLEM, quiet=True).value}


def across_draws():
    problem = PROBLEM | {"across": "draws"}
    best = ensemble.optimise(model(), optimise=problem, samples=256, percent=20, quiet=True)
    return {"value": best.value, "checks": list(best.checks["finding"])}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))

"""Stochastic SEIRS over a year, on one core: chance.py CASE. It prints JSON."""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import one_core  # noqa: F401
from turns import race

# isort: split

import numpy as np

import ensemble

BETA, SIGMA, GAMMA, OMEGA = 0.5, 0.25, 0.2, 1 / 60
TIMES = np.linspace(0, 365, 53)
RUNS = 512
warnings.simplefilter("ignore", ensemble.Notice)


def seirs(people):
    text = f"""
    states = {{ S = {people - people // 1000}, E = 0, I = {people // 1000}, R = 0 }}
    parameters = {{ b = {BETA / people}, sigma = {SIGMA}, gamma = {GAMMA}, omega = {OMEGA} }}
    [flows]
    "S -> E" = "b * S * I"
    "E -> I" = "sigma * E"
    "I -> R" = "gamma * I"
    "R -> S" = "omega * R"
    """
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "seirs.toml")).write_text(text, encoding="utf-8")
        return ensemble.load_model(path)


def runs_of(people, how):
    model = seirs(people)
    return lambda: ensemble.simulate(model, times=TIMES, runs=RUNS, stochastic=how)["I"]


def exact():
    """Both sides are exact, so the errors are those of sampling, in the last mean of I."""
    import rebop

    peer, random = rebop.Gillespie(), np.random.default_rng(0)
    peer.add_reaction(BETA / 10_000, ["S", "I"], ["E", "I"])
    for rate, source, target in ((SIGMA, "E", "I"), (GAMMA, "I", "R"), (OMEGA, "R", "S")):
        peer.add_reaction(rate, [source], [target])
    start = {"S": 9990, "E": 0, "I": 10, "R": 0}

    def theirs(runs=32):
        each = (peer.run(start, tmax=365, nb_steps=52, rng=random) for _ in range(runs))
        return np.array([run["I"].to_numpy() for run in each])

    ours = runs_of(10_000, "exact")
    lasts = [ours()[:, -1], theirs(RUNS)[:, -1]]
    errors = [float(x.std() / np.sqrt(RUNS)) for x in lasts]
    assert abs(lasts[0].mean() - lasts[1].mean()) < 4 * np.hypot(*errors)
    return race(ours, theirs) | {"errors": [x / lasts[0].mean() for x in errors]}


def leaps():
    """A million people, beside ten thousand."""
    few = runs_of(10_000, "leap")
    few()
    return race(runs_of(1_000_000, "leap"), few)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))

"""Time one contender, in a process of its own: measure.py JOB_FILE CONTENDER [TARGET_ERROR]."""

import json
import os
import pickle
import sys
import time
from pathlib import Path

import contenders
import numpy as np

STEP = 10**-0.25


def error(found, job):
    """The 90th percentile over draws of the worst error, as a share of that state's peak.

    A derivative is multiplied by its parameter first.
    """
    gap = np.abs(found[: len(job.exact)] - job.exact)
    if gap.ndim == 4:
        gap = (gap * job.draws.to_numpy()[: len(gap), None, None]).max(3)
    return float(np.quantile((gap / job.peaks).max((1, 2)), 0.9))


def main(path, name, target=None):
    job = pickle.loads(Path(path).read_bytes())
    if job.one_core and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    solve, tol = getattr(contenders, name)(job), job.tolerance
    draws = job.draws if name.startswith(("ours", "plain")) else job.draws[: job.looped]

    def timed():
        start = time.perf_counter()
        found = error(solve(draws, tol), job)
        return time.perf_counter() - start, found

    first, second = timed()[0], timed()
    checked = draws[: len(job.exact)]
    # Whichever is less accurate is tightened. We never end up the less accurate one.
    while target and tol > 1e-12:
        if name.startswith("ours"):
            if error(solve(checked, tol), job) <= float(target):
                break
        elif error(solve(checked, tol * STEP), job) < float(target):
            break
        tol *= STEP
    runs = [second] if tol == job.tolerance else []
    while len(runs) < 2 or (len(runs) < 9 and sum(seconds for seconds, _ in runs) < 6):
        runs.append(timed())
    best, found = min(runs)
    compiling = first - second[0] if name.startswith("ours") else getattr(job, "compiling", 0)
    print(
        json.dumps(
            {"us": 1e6 * best / len(draws), "error": found, "compile": compiling, "tol": tol}
        )
    )


if __name__ == "__main__":
    main(*sys.argv[1:])

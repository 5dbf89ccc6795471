"""The default study as a SALib and SciPy script. It solves a share of the draws and scales up."""

import json
import pickle
import sys
import time
from pathlib import Path

import contenders
import numpy as np
import pandas as pd
from SALib.analyze.sobol import analyze
from SALib.sample.sobol import sample

SHARE = 32

job = pickle.loads(Path(sys.argv[1]).read_bytes())
problem = {"num_vars": len(job.names), "names": job.names, "bounds": job.bounds}
draws = pd.DataFrame(sample(problem, 4096, calc_second_order=False, seed=0), columns=job.names)
start = time.perf_counter()
found = contenders.odeint_fsolve(job)(draws[::SHARE], job.tolerance)[:, 0]
spent = time.perf_counter() - start
for y in (found[:, 0], found[:, 3] / found[:, 1:5].sum(1)):
    analyze(problem, np.tile(y, SHARE), calc_second_order=False)
print(json.dumps({"unspent": spent * (SHARE - 1)}))

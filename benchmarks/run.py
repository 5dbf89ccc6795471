"""The benchmark: python benchmarks/run.py [CASE ...]. It prints Markdown tables."""

import json
import os
import platform
import re
import sys
import tempfile
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import budget_study
import commands
import ensembles
import turns
from processes import HERE, heading, process, row


def strata(folder):
    heading("states", "first answer, s", "whole process, s", "MB")
    for ages in (4, 50, 250):
        seconds, memory, said = process(HERE / "strata.py", "first", ages)
        print(
            f"| {4 * ages:,} | {json.loads(said)['seconds']:.1f} | {seconds:.1f} | {memory:,.0f} |"
        )
    heading("case", "states", "ratio", "µs a draw", "error", "MB")
    cases = [
        ("trajectories", 50),
        ("trajectories", 250),
        ("r0", 50),
        ("r0_derived", 50),
        ("elements", 50),
    ]
    for case, ages in cases:
        in_turns(f"{case} | {4 * ages:,}", "strata.py", case, ages)


def seasons(folder):
    heading("case", "ratio", "µs a draw", "error", "MB")
    for case in ("events", "periodic_r0"):
        in_turns(case, "seasons.py", case)


def griffin(folder):
    heading("case", "ratio", "µs a draw", "error", "MB")
    in_turns("five years, beside NumPy", "griffin.py", "values")
    heading("case", "cost", "ms a draw, with it and without")
    found = json.loads(process(HERE / "griffin.py", "derivative")[2])
    row("one derivative", turns.cells(found, cost=True, unit=1e3))
    unit = min(process("-c", "import jax, pandas")[0] for _ in range(3))
    heading("with an empty cache", "s", "over `import jax, pandas`", "MB")
    asked = "'griffin2014', 'nets'), "
    for label, call in (
        (
            "first value",
            f"evaluate(ensemble.load_model({asked}{{'EIR': [10]}}, 'cases_under_5@730')",
        ),
        ("first indices", f"local_sensitivity(ensemble.load_model({asked}'cases_under_5@730')"),
    ):
        seconds, memory, _ = process("-c", f"import ensemble; ensemble.{call}")
        row(label, f"{seconds:.0f}", f"{seconds / unit:.0f}", f"{memory:,.0f}")


def districts(folder):
    heading("districts", "s", "MB")
    for count in (1, 10, 100):  # the first fills the cache
        rows = (f"d{k},{0.25 + 0.25 * k / count}" for k in range(count))
        (folder / "districts.csv").write_text("\n".join(["district,sigma_v", *rows]))
        (study := folder / "study.toml").write_text(
            'model = "chitnis2008"\ndistricts = "districts.csv"\nmethods = ["local", "prcc"]\n'
            'outputs = "i_h@365"\nsamples = 1024'
        )
        seconds, memory, _ = commands.run(folder, study, ENSEMBLE_CACHE=str(folder / "cache"))
        if count > 1:
            row(f"{count}", f"{seconds:.0f}", f"{memory:,.0f}")


def budget(folder):
    heading("districts", "s", "MB", "of which the allocation, s")
    for count in (3, 300):  # the first fills the cache
        study = budget_study.write(folder, count)
        seconds, memory, _ = commands.run(folder, study, ENSEMBLE_CACHE=str(folder / "cache"))
        row(
            f"{count}", f"{seconds:.0f}", f"{memory:,.0f}", f"{budget_study.allocating(folder):.1f}"
        )


def plans(folder):
    heading("tuberculosis, beside IPOPT", "ratio", "µs a plan", "error", "MB")
    for case in ("one_search", "whole_answer"):
        in_turns(case, "plans.py", case)
    heading("case", "cost", "µs, with it and without")
    found = json.loads(process(HERE / "plans.py", "gradient")[2])
    row("a gradient to 200 values", turns.cells(found, cost=True))
    unit = min(process("-c", "import jax, pandas")[0] for _ in range(3))
    heading("with an empty cache", "s", "over `import jax, pandas`", "MB")
    for label, case in (("at the baseline", "once"), ("across 256 draws", "across_draws")):
        seconds, memory, _ = process(HERE / "plans.py", case)
        row(label, f"{seconds:.0f}", f"{seconds / unit:.1f}", f"{memory:,.0f}")


def chance(folder):
    heading("case", "ratio", "µs a run", "sampling error", "MB")
    in_turns("exact, beside rebop", "chance.py", "exact")
    heading("case", "cost", "µs a run")
    found = json.loads(process(HERE / "chance.py", "leaps")[2])
    row("leaps: a million people over ten thousand", turns.cells(found, cost=True))
    heading("runs of each of 128 draws", "s", "MB")
    (study := folder / "village.toml").write_text(
        'infected = ["I"]\nstates = { S = 45, I = 5 }\nparameters = { b = 0.004, r = 0.1 }\n'
        'flows = { "S -> I" = "b * S * I", "I -> S" = "r * I" }\n'
        'study = { outputs = "I@series", until = 50, methods = [], samples = 128, percent = 20 }'
    )
    for runs in (100, 1000, 30_000):  # the first fills the cache
        arguments = "-m", "ensemble", "run", study, "--runs", runs, "--out", folder / str(runs)
        seconds, memory, _ = process(*arguments, ENSEMBLE_CACHE=str(folder / "cache"))
        row(f"{runs:,}", f"{seconds:.0f}", f"{memory:,.0f}")


def fit(folder):
    heading("peer", "ratio", "µs an effective sample", "error", "MB")
    for case in ("stretch", "tuned"):
        in_turns(case, "fit.py", case)
    seconds, memory, _ = commands.run(folder, HERE.parent / "experiments" / "school.toml")
    print(f"\nThe school study, with an empty cache: {seconds:.0f} s, {memory:,.0f} MB")


def rewrites(folder):
    heading("kernel", "left out", "times made", "time without it, over ours", "µs a draw")
    for kernel in ("chitnis2008", "own-model", "derivative", "equilibria", "stiff", "strata"):
        for name, found in json.loads(process(HERE / "rewrites.py", kernel)[2]).items():
            row(kernel, f"`{name}`", str(found["made"]), turns.cells(found))


def in_turns(label, script, *arguments):
    _, memory, said = process(HERE / script, *arguments)
    found = json.loads(said)
    errors = " / ".join(f"{x:.0e}" for x in found["errors"])
    row(label, turns.cells(found), errors, f"{memory:,.0f}")


def processor():
    """Its name, and its widest vector instructions."""
    from numpy._core._multiarray_umath import __cpu_features__ as has

    widths = {
        "AVX512F": "AVX-512 (512 bits)",
        "AVX2": "AVX2 (256 bits)",
        "ASIMD": "NEON (128 bits)",
    }
    name = platform.processor() or platform.machine()
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        name = next((x.split(":")[1].strip() for x in lines if x.startswith("model name")), name)
    widest = next((x for key, x in widths.items() if has.get(key)), "128 bits")
    limit = re.search(r"xla_cpu_max_isa=(\w+)", os.environ.get("XLA_FLAGS", ""))
    held = f", with XLA held to {limit[1]}" if limit else ""
    return f"{name}, {widest}{held}"


def main(chosen):
    whole = commands.first, commands.again, commands.study, commands.scale, commands.large
    own = ensembles.tangents, *whole
    here = strata, seasons, griffin, districts, budget, plans, chance, fit, rewrites
    others = {case.__name__: case for case in (*own, *here, ensembles.gpu)}
    names = [*ensembles.CASES, *others]
    if unknown := set(chosen) - set(names):
        sys.exit(f"Unknown case {min(unknown)}. Choose from: {', '.join(names)}.")
    chosen = chosen or names[:-1]  # a GPU only on request
    threads = process("-c", "from ensemble._settings import cores; print(cores())")[2].strip()
    print(
        f"{processor()}, {threads} cores; Python {platform.python_version()}, jax {version('jax')}"
    )
    with tempfile.TemporaryDirectory() as folder:
        if raced := [name for name in chosen if name in ensembles.CASES]:
            ensembles.against_peers(raced, Path(folder))
        for name in (name for name in chosen if name in others):
            (own_folder := Path(folder, name)).mkdir()
            others[name](own_folder)


if __name__ == "__main__":
    main(sys.argv[1:])

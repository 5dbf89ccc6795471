"""Commands as a user runs them: whole processes, with their imports and reports."""

import compileall
import itertools
import json
import tempfile
from functools import partial

import turns
from ensembles import CASES, prepare
from processes import HERE, heading, process, row


def run(folder, *options, **environment):
    return process(
        "-m", "ensemble", "run", *options, "--out", folder / "result", "--overwrite", **environment
    )


def study(folder):
    prepare(CASES["equilibria"], folder)
    seconds, memory, said = process(HERE / "salib_study.py", folder / "job")
    peer = seconds + json.loads(said)["unspent"]
    print(
        f"\nThe default study by SALib and SciPy, scaled from 1/32 of its draws: "
        f"{peer:.0f} s, {memory:.0f} MB"
    )
    for cache in ("empty", "filled"):
        seconds, memory, _ = run(folder, "chitnis2008", ENSEMBLE_CACHE=str(folder / "cache"))
        print(
            f"Ours, cache {cache}: {seconds:.1f} s (**{peer / seconds:.1f}×**), {memory:.0f} MB",
            flush=True,
        )


def scale(folder):
    cache = {"ENSEMBLE_CACHE": str(folder / "cache")}
    fixed = [run(folder, "chitnis2008", "--samples", 64, **cache)[0] for _ in "12"][1]
    print(
        f"\n| study | draws | s | µs a draw, less {fixed:.1f} s of start and report | MB |"
        "\n|---|---|---|---|---|"
    )
    for label, base, options in (
        ("scalars", 5264, ()),
        ("scalars", 52632, ()),
        ("series", 5264, ("-o", "i_h@series")),
    ):
        seconds, memory, _ = run(folder, "chitnis2008", "--samples", base, *options, **cache)
        each = 1e6 * (seconds - fixed) / (19 * base)
        print(
            f"| {label} | {19 * base:,} | {seconds:.0f} | {each:.0f} | {memory:,.0f} |", flush=True
        )


def large(folder):
    """Twenty SEI patches on a ring: 60 states and 50 parameters."""
    states, flows = ["[states]"], ["[flows]"]
    rates = {f"beta{k}": 0.3 + k / 100 for k in range(20)} | {f"gamma{k}": 0.1 for k in range(20)}
    rates |= {f"sigma{k}": 0.2 for k in range(9)} | {"mixing": 0.05}
    for k in range(20):
        states += [f"S{k} = 990", f"E{k} = 0", f"I{k} = 10"]
        flows += [
            f'"S{k} -> E{k}" = "beta{k} * S{k} * (I{k} + mixing * I{(k + 1) % 20}) / 1000"',
            f'"E{k} -> I{k}" = "sigma{k % 9} * E{k}"',
            f'"I{k} -> S{k}" = "gamma{k} * I{k}"',
        ]
    infected = [f"{kind}{k}" for k in range(20) for kind in "EI"]
    lines = [
        f"infected = {infected}",
        *states,
        "[parameters]",
        *(f"{k} = {x}" for k, x in rates.items()),
        *flows,
    ]
    (folder / "large.toml").write_text("\n".join(lines))
    options = folder / "large.toml", "-o", "R0", "-o", "infected@equilibrium", "--samples", 256
    (cold, memory, said), warm = (
        run(folder, *options, ENSEMBLE_CACHE=str(folder / "cache")) for _ in "12"
    )
    counts = next(line for line in said.splitlines() if line.startswith("Draws:"))
    print(
        f"\n60 states, 50 parameters. {counts} {cold:.0f} s and {memory:,.0f} MB "
        f"with an empty cache, {warm[0]:.0f} s with it filled."
    )


def again(folder):
    """A second question, over the time that Python takes to import JAX and pandas."""
    cache, asked = {"ENSEMBLE_CACHE": str(folder / "cache")}, itertools.count(1)

    def question(command, k):
        times = "--until", 300 + 7 * k, "--points", 20 + 13 * k
        return {
            "local": ("--set", f"mu_1v={0.033 + k / 1e3}", "-o", "R0", "-o", f"i_h@{100 + k}"),
            "simulate": ("--set", f"mu_1v={0.033 + k / 1e3}", *times),
            "run": ("--seed", k, "--out", folder / "result", "--overwrite"),
        }[command]

    def ask(command):
        options = question(command, next(asked))
        return [process("-m", "ensemble", command, "chitnis2008", *options, **cache)]

    compileall.compile_dir(HERE.parent / "ensemble", quiet=1)  # as pip does on installing
    heading("command", "first, s", "again, over `import jax, pandas`", "s")
    for command in ("local", "simulate", "run"):
        cold = ask(command)[0][0]
        found = turns.race(partial(ask, command), lambda: [process("-c", "import jax, pandas")])
        row(f"`{command}`", f"{cold:.1f}", turns.cells(found, cost=True, unit=1e6))


SEASONAL = """
infected = ["I"]
period = 365
states = { S = 990, I = 10 }
parameters = { beta = 0.3, gamma = 0.1, swing = 0.4 }

[flows]
"S -> I" = "beta * (1 + swing * cos(2 * pi * t / 365)) * S * I / 1000"
"I -> S" = "gamma * I"
"""


def first(folder):
    """A first question about a new model, over the time to import JAX and pandas."""
    readme = (HERE.parent / "README.md").read_text(encoding="utf-8")
    (small := folder / "malaria.toml").write_text(readme.split("```toml")[1].split("```")[0])
    (seasonal := folder / "seasonal.toml").write_text(SEASONAL)
    three = "-o", "R0", "-o", "I@equilibrium", "-o", "I@365"
    questions = {
        "`local` of three outputs": ("local", small, *three),
        "`threshold`": ("threshold", small, "--parameter", "b", "--between", 0.001, 0.3),
        "`formula`": ("formula", small),
        "`local` of a seasonal model": ("local", seasonal),
        "`run`": ("run", small, "--out", folder / "result", "--overwrite"),
    }

    def ask(question):
        with tempfile.TemporaryDirectory() as empty:
            return [process("-m", "ensemble", *question, ENSEMBLE_CACHE=empty)]

    compileall.compile_dir(HERE.parent / "ensemble", quiet=1)
    heading("with an empty cache", "over `import jax, pandas`", "s")
    for label, question in questions.items():
        found = turns.race(partial(ask, question), lambda: [process("-c", "import jax, pandas")])
        row(label, turns.cells(found, cost=True, unit=1e6))

"""The command that finds the best plan."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import ensemble
from ensemble.cli import options as o
from ensemble.errors import notify


def optimise(
    experiment: Annotated[str, Argument(help="An experiment file with an [optimise] section.")],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Save the plan, its figures and a report.")
    ] = None,
    indices: Annotated[
        bool, Option("--indices", help="Say how the optimum moves with each parameter.")
    ] = False,
    samples: Annotated[int | None, Option(help="The number of draws to tune a plan to.")] = None,
    seed: o.Seed = None,
    until: o.Until = None,
    scenario: o.Scenario = None,
    set: o.Set = None,
    parameters: o.Table = None,
    infected: o.Infected = None,
    solver: o.Solver = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    device: o.Device = "auto",
    overwrite: o.Overwrite = False,
    format: o.Format = o.Formats.table,
    engine: o.Engine = None,
) -> None:
    """The best plan: numbers and functions of time, within bounds and under constraints."""
    from ensemble.cli import printing, summaries

    keys = o.study_keys(scenario, set, parameters, infected)
    keys |= {"solver": solver, "rtol": rtol, "atol": atol, "device": device, "engine": engine}
    try:
        best = ensemble.optimise(
            experiment, out, samples=samples, seed=seed, until=until, overwrite=overwrite, **keys
        )
    except KeyboardInterrupt:
        again = ", without --overwrite," if overwrite else ""
        print(f"\nStopped. Give the same command{again} again to go on.", file=sys.stderr)
        raise
    asked_for = best.indices if indices else best.table
    if format == o.Formats.csv:
        printing.table(asked_for, format)
    else:
        summaries.plan(best.tables)
    if out:
        notify(f"Tables, figures and report: {out / 'report.html'}")

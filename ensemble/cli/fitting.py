"""Commands that find parameters from what is known of the outputs."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import ensemble
from ensemble.cli import options as o
from ensemble.errors import InputError, notify


def fit(
    experiment: Annotated[str, Argument(help="An experiment file with a [fit] section.")],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Save the posterior, figures and a report.")
    ] = None,
    samples: Annotated[int | None, Option(help="The number of posterior draws to save.")] = None,
    seed: o.Seed = None,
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
    best: Annotated[
        bool, Option("--best", help="Only the best fit and its limits, with no posterior.")
    ] = False,
    likelihood: Annotated[
        bool, Option("--likelihood", help="Only the log-likelihood at the baseline, after --set.")
    ] = False,
) -> None:
    """Fit a model to data: the best fit with its limits, and the posterior."""
    from ensemble.cli import printing, summaries

    keys = o.study_keys(scenario, set, parameters, infected)
    keys |= {"solver": solver, "rtol": rtol, "atol": atol, "device": device, "engine": engine}
    if likelihood:
        if best or out:
            raise InputError("--likelihood fits nothing, so it takes neither --best nor --out.")
        value = ensemble.log_likelihood(experiment, **keys)
        if format == o.Formats.csv:
            print(f"log_likelihood\n{value!r}")
        else:
            print(f"The log-likelihood is {value:.6f}.")
        return
    try:
        fitted = ensemble.fit(
            experiment,
            out,
            samples=samples,
            seed=seed,
            overwrite=overwrite,
            posterior=not best,
            **keys,
        )
    except KeyboardInterrupt:
        again = ", without --overwrite," if overwrite else ""
        print(f"\nStopped. Give the same command{again} again to go on.", file=sys.stderr)
        raise
    if format == o.Formats.csv:
        printing.table(fitted.table, format)
    else:
        summaries.fit(fitted.table, fitted.log_likelihood, fitted.converged)
    if out:
        notify(f"Tables, figures and report: {out / 'report.html'}")


def calibrate(
    model: o.Source,
    target: Annotated[list[str], Option(metavar="OUTPUT=VALUE", help="Such as R0=2. Repeatable.")],
    adjust: Annotated[list[str], Option(metavar="NAMES", help="A parameter for each target.")],
    draws: Annotated[
        Path | None, Option(metavar="TABLE", help="A row for each draw; by default the baseline.")
    ] = None,
    between: Annotated[
        tuple[float, float] | None,
        Option(metavar="A B", help="Where to look; by default the range."),
    ] = None,
    until: o.Until = None,
    scenario: o.Scenario = None,
    set: o.Set = None,
    parameters: o.Table = None,
    infected: o.Infected = None,
    solver: o.Solver = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    device: o.Device = "auto",
    format: o.Format = o.Formats.table,
    engine: o.Engine = None,
) -> None:
    """In each draw, the value of a parameter that gives an output its target."""
    from ensemble.cli import printing

    targets = {}
    for item in target:
        output, sign, value = (part.strip() for part in item.rpartition("="))
        if not (output and sign and value) or output in targets:
            raise InputError(f"Give --target once for each output, as in R0=2, not '{item}'.")
        targets[output] = value
    table = ensemble.calibrate(
        o.model_of(model, scenario, set, parameters, infected), targets, o.names(adjust), draws,
        between=between, until=until, solver=solver, rtol=rtol, atol=atol, device=device,
        engine=engine,
    )  # fmt: skip
    printing.table(table, format)

"""Commands that put one question to a model and print the answer."""

from pathlib import Path
from typing import Annotated

from typer import Option

import ensemble
from ensemble.cli import options as o
from ensemble.errors import RunError, notify


def local(
    model: o.Source,
    output: o.Outputs = None,
    wrt: Annotated[list[str] | None, Option(metavar="NAMES", help="Only these inputs.")] = None,
    start_values: Annotated[bool, Option("--start-values", help="Start values too.")] = False,
    elements: o.Elements = None,
    until: o.Until = None,
    points: o.Points = None,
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
    runs: Annotated[int | None, Option(hidden=True)] = None,
) -> None:
    """Local indices, dx/dp * p/x, at the baseline."""
    from ensemble.cli import printing

    loaded = o.model_of(model, scenario, set, parameters, infected)
    table = ensemble.local_sensitivity(
        loaded, output, wrt=o.names(wrt) or None, start_values=start_values, until=until,
        points=points, solver=solver, rtol=rtol, atol=atol, device=device, engine=engine,
        elements=o.names(elements), runs=runs,
    )  # fmt: skip
    printing.table(table if format == o.Formats.csv else table.drop(columns="note"), format)
    printing.checked(table.attrs.get("difference"), format)
    printing.notes(table)


def simulate(
    model: o.Source,
    until: o.Until = None,
    points: o.Points = None,
    events: Annotated[bool, Option("--events", help="Print when events fire instead.")] = False,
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
    runs: o.Runs = None,
    seed: o.Seed = None,
    stochastic: o.Stochastic = None,
) -> None:
    """The states and definitions over time."""
    from ensemble.cli import printing

    solved = ensemble.simulate(
        o.model_of(model, scenario, set, parameters, infected), until=until, points=points,
        definitions=True, events=events, solver=solver, rtol=rtol, atol=atol, device=device,
        engine=engine, runs=runs, seed=seed, stochastic=stochastic,
    )  # fmt: skip
    if solved.stochastic:
        printing.runs(solved, format)
        return
    table = solved.to_frame().reset_index("time") if solved.events is None else solved.events
    if events:
        table = table.drop(columns="draw")
    printing.table(table.reset_index(drop=True), format)
    printing.checked(solved.difference, format)
    if solved.status[0] != "ok":
        raise RunError(f"The run stopped early: {solved.reason[0]}.")
    if solved.reason[0]:
        notify(f"{solved.reason[0][0].upper()}{solved.reason[0][1:]}.")


def evaluate(
    model: o.Source,
    draws: Annotated[
        Path | None, Option(metavar="TABLE", help="A row for each draw; by default the baseline.")
    ] = None,
    output: o.Outputs = None,
    until: o.Until = None,
    points: o.Points = None,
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
    runs: o.Runs = None,
    seed: o.Seed = None,
    stochastic: o.Stochastic = None,
) -> None:
    """Outputs for each row of your own table of draws."""
    from ensemble.cli import printing

    table = ensemble.evaluate(
        o.model_of(model, scenario, set, parameters, infected), draws, output, until=until,
        points=points, solver=solver, rtol=rtol, atol=atol, device=device, engine=engine,
        runs=runs, seed=seed, stochastic=stochastic,
    )  # fmt: skip
    # Rows need a name where a series or a wide table repeats them.
    named = draws and format == o.Formats.table and "draw" not in table
    printing.by_time(table.reset_index(names="draw") if named else table, keys=1, format=format)
    printing.checked(table.attrs.get("difference"), format)
    for status, count in table["status"].value_counts().items():
        if status != "ok" and count:
            notify(f"{count:,} of {len(table):,} draws have the status {status}; see `reason`.")


def threshold(
    model: o.Source,
    parameter: Annotated[str, Option(metavar="NAME", help="The parameter to vary.")],
    between: Annotated[tuple[float, float], Option(metavar="A B", help="Its interval.")],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Save the branches and a diagram.")
    ] = None,
    show: Annotated[str | None, Option(metavar="NAME", help="What the diagram shows.")] = None,
    against: Annotated[
        str | None, Option(metavar="R0", help="Draw it against R0, and not the parameter.")
    ] = None,
    branches: Annotated[bool, Option("--branches", help="Print the branches instead.")] = False,
    scenario: o.Scenario = None,
    set: o.Set = None,
    parameters: o.Table = None,
    infected: o.Infected = None,
    format: o.Format = o.Formats.table,
) -> None:
    """Where R0 = 1, folds and Hopf points, along one parameter."""
    from ensemble.cli import printing
    from ensemble.errors import require

    loaded = o.model_of(model, scenario, set, parameters, infected)
    if show:
        require("state or definition", show.partition("[")[0], loaded.system.observables)
    if against:
        require("axis", against, [loaded.known(parameter), "R0"])
    thresholds = ensemble.threshold(loaded, parameter, between)
    printing.table(thresholds.branches if branches else thresholds.points, format)
    if thresholds.points.empty:
        notify("No threshold was found in this interval.")
    if out:
        notify(f"The branches and the diagram are in {thresholds.save(out, show, against)}.")

"""Commands that run a study, or work on a saved one."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import ensemble
from ensemble.cli import options as o
from ensemble.errors import InputError, notify

Source = Annotated[
    str, Argument(metavar="EXPERIMENT_OR_MODEL", help="An experiment file, or a model.")
]
Out = Annotated[Path | None, Option(metavar="DIR", help="The result folder.")]
# By their files' names, since importing them would slow --help.
_METHODS = sorted(p.stem for p in Path(__file__).parents[1].glob("sensitivity/methods/[a-z]*.py"))
Methods = Annotated[
    list[str] | None, Option("--method", metavar="NAMES", help=f"Any of {', '.join(_METHODS)}.")
]


def _study(source: str, out: Path | None, **keys: Any) -> "ensemble.Result":
    try:
        result = ensemble.run(source, out, **keys)
    except KeyboardInterrupt:
        advice = ""
        if out:
            without = ", without --overwrite," if keys.get("overwrite") else ""
            advice = f" Finished chunks are saved: give the same command{without} again to go on."
        print(f"\nStopped.{advice}", file=sys.stderr)
        raise
    for notice in result.notices:
        notify(notice)
    return result


def run(
    source: Source,
    out: Annotated[Path | None, Option(metavar="DIR", help="By default results/<name>.")] = None,
    samples: o.Samples = None,
    precision: Annotated[
        float | None, Option(help="Double the samples until each total index is known to ± this.")
    ] = None,
    max_samples: Annotated[int | None, Option(help="With --precision; by default 65,536.")] = None,
    seed: o.Seed = None,
    output: o.Outputs = None,
    method: Methods = None,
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
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A dask scheduler.")] = None,
    overwrite: o.Overwrite = False,
    format: o.Format = o.Formats.table,
    engine: o.Engine = None,
    runs: o.Runs = None,
    stochastic: o.Stochastic = None,
) -> None:
    """Run a study into a result folder, or go on with one that was stopped."""
    from ensemble.cli import printing, summaries

    result = _study(
        source, out or Path("results/{name}"), samples=samples, seed=seed, outputs=output,
        methods=o.names(method) or None, until=until, points=points, solver=solver, rtol=rtol,
        atol=atol, device=device, engine=engine, scheduler=scheduler, overwrite=overwrite,
        elements=o.names(elements) or None, precision=precision, max_samples=max_samples,
        runs=runs, stochastic=stochastic,
        **o.study_keys(scenario, set, parameters, infected),
    )  # fmt: skip
    if format == o.Formats.csv:
        printing.table(next(iter(result.tables.values())), format)
        summaries.doubts(result)
    else:
        summaries.summary(result)


def controls(
    source: Source,
    output: o.Outputs = None,
    strength: Annotated[
        float | None, Option(help="0.1, the default, moves parameters by 10 %.")
    ] = None,
    strategy: Annotated[list[str] | None, Option(metavar="NAMES", help="Only these.")] = None,
    samples: o.Samples = None,
    seed: o.Seed = None,
    until: o.Until = None,
    out: Out = None,
    scenario: o.Scenario = None,
    set: o.Set = None,
    parameters: o.Table = None,
    infected: o.Infected = None,
    device: o.Device = "auto",
    overwrite: o.Overwrite = False,
    format: o.Format = o.Formats.table,
    engine: o.Engine = None,
) -> None:
    """Rank control strategies: by the local index, exactly, and over the ranges."""
    from ensemble.cli import printing, summaries
    from ensemble.report import findings

    result = _study(
        source, out, outputs=output, strength=strength, strategies=o.names(strategy) or "all",
        methods=[], sweep={}, samples=samples, seed=seed, until=until, device=device, engine=engine,
        overwrite=overwrite, **o.study_keys(scenario, set, parameters, infected),
    )  # fmt: skip
    if format == o.Formats.csv:
        printing.table(result.tables["controls"], format)
    else:
        strength = result.manifest["experiment"]["strength"]
        for view in findings.views(result):
            if view.name == "controls":
                print(f"\n{view.output}: change at strength {strength:g}")
                printing.view(view)
    printing.notes(result.tables["controls"])
    summaries.doubts(result)


def sweep(
    source: Source,
    vary: Annotated[
        list[str], Option(metavar="NAME[=A:B]", help="Once or twice; by default over its range.")
    ],
    output: o.Outputs = None,
    steps: Annotated[int, Option(help="Values of each parameter.")] = 41,
    log: Annotated[bool, Option("--log", help="Space them logarithmically.")] = False,
    until: o.Until = None,
    out: Out = None,
    scenario: o.Scenario = None,
    set: o.Set = None,
    parameters: o.Table = None,
    infected: o.Infected = None,
    device: o.Device = "auto",
    overwrite: o.Overwrite = False,
    format: o.Format = o.Formats.table,
    engine: o.Engine = None,
) -> None:
    """Outputs over a grid of one or two parameters; with --out, a curve or heat map too."""
    from ensemble.cli import printing, summaries
    from ensemble.study.analyses.swept import key_columns

    over = {}
    for name, _, ends in map(o.assigned, vary):
        if name in over or (ends and ends.count(":") != 1):
            raise InputError("Give --vary once for each parameter, as NAME or NAME=0.1:0.5.")
        over[name] = {"range": ends.split(":") if ends else None, "points": steps, "log": log}
    result = _study(
        source, out, outputs=output, sweep=over, methods=[], strategies=[], until=until,
        device=device, engine=engine, overwrite=overwrite,
        **o.study_keys(scenario, set, parameters, infected),
    )  # fmt: skip
    printing.by_time(result.tables["sweep"], len(key_columns(result)), format)
    summaries.doubts(result)


def export(
    folder: o.Folder,
    to: Annotated[Path, Option(metavar="FILE", help="Ending in .xlsx, .tex, .md or .json.")],
) -> None:
    """Write a result's tables as a workbook, LaTeX, Markdown or JSON."""
    print(f"Wrote {ensemble.load_result(folder).export(to)}")


def analyse(
    folder: o.Folder,
    output: Annotated[
        list[str] | None, Option("--output", "-o", help="Add log(O) or O > N, for a saved O.")
    ] = None,
    method: Annotated[
        list[str] | None, Option(metavar="NAMES", help="Add prcc, dgsm or shapley.")
    ] = None,
) -> None:
    """Make the tables and the report again from saved draws, without solving."""
    from ensemble.cli import summaries

    summaries.summary(ensemble.analyse(folder, output or (), o.names(method)))


def reproduce(
    models: Annotated[
        list[str] | None, Argument(metavar="[MODEL]...", help="By default all.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Save a table for each paper.")] = None,
    format: o.Format = o.Formats.table,
) -> None:
    """The numbers that the papers print, beside ours. Exits 1 on an unexplained difference."""
    from ensemble.cli import printing
    from ensemble.queries import published
    from ensemble.storage import atomic_write, table_files

    table = published.compare(models or ())
    if out:
        for name, rows in table.groupby("model"):
            atomic_write.write(out / f"{name}.csv", table_files.to_csv(rows))
    printing.table(table, format)
    counts = ", ".join(f"{k}: {n}" for k, n in table["verdict"].value_counts().items())
    print(f"\n{len(table)} printed numbers. {counts}.", file=sys.stderr)
    if (table["verdict"] == published.DIFFERS).any():
        raise Exit(1)

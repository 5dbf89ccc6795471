"""Commands for writing a model and seeing what was understood."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import ensemble
from ensemble.cli import options as o
from ensemble.errors import InputError

if TYPE_CHECKING:
    from ensemble.model.model import Model


def models(
    model: Annotated[str | None, Argument(metavar="[MODEL]", help="The model to describe.")] = None,
    scenario: o.Scenario = None,
    set: o.Set = None,
    parameters: o.Table = None,
    infected: o.Infected = None,
    format: o.Format = o.Formats.table,
) -> None:
    """List the built-in models, or show one: equations, values, disease-free state, F and V."""
    import pandas as pd

    from ensemble.cli import printing
    from ensemble.formats.loading import builtin_names

    if model is None:
        built_in = [ensemble.load_model(name) for name in builtin_names()]
        rows = [(m.name, " ".join(m.scenarios), m.file.description) for m in built_in]
        printing.table(pd.DataFrame(rows, columns=["model", "scenarios", "description"]), format)
        return
    from ensemble.model.notation import overview

    loaded = o.model_of(model, scenario, set, parameters, infected)
    values = overview.quantities(loaded, list(loaded.quantities)).drop(columns="symbol")
    if format == o.Formats.csv:
        printing.table(values, format)
        return
    for text in filter(None, (loaded.label, loaded.file.description, loaded.file.source)):
        printing.paragraph(text)
    for title, lines in overview.sections(loaded.system, loaded.file).items():
        print(f"\n{title}", *lines, sep="\n  ")
    print("\nParameters and start values")
    printing.table(values)
    if loaded.system.has_r0 and not loaded.system.period:
        _generations(loaded)


def _generations(model: "Model") -> None:
    import pandas as pd

    from ensemble.cli import printing
    from ensemble.queries import r0_breakdown

    parts, caveat = r0_breakdown.at_baseline(model)
    print("\nDisease-free state")
    if len(model.states) <= r0_breakdown.SHOWN:
        printing.table(pd.DataFrame(parts.free, columns=model.states))
    else:
        totals = {
            f"sum({name})": parts.free[:, rows].sum(1) for name, rows in model.system.spans.items()
        }
        printing.table(pd.DataFrame(totals))
    infected = model.system.elements(model.system.infected)
    for title, matrix in (("F: new infections", parts.f[0]), ("V: all other changes", parts.v[0])):
        if not matrix.size:
            continue
        print(f"\n{title}, of each row's state, per member of each column's")
        rows = pd.Index(infected, name=" ")
        printing.table(pd.DataFrame(matrix, rows, infected).reset_index())
    remark = f" ({caveat})" if caveat else ""
    print(f"\nR0, the spectral radius of F V^-1: {parts.r0[0]:.8g}{remark}")


def _write_new(path: Path, text: str, overwrite: bool, then: str = "ensemble check") -> None:
    from ensemble.storage import atomic_write

    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or replace it (--overwrite).")
    atomic_write.write(path, text)
    advice = f" Next: {then} {path}" if then else ""
    print(f"Wrote {path}.{advice}")


def new(
    file: Annotated[Path, Argument(help="The model file to write.")] = Path("model.toml"),
    overwrite: o.Overwrite = False,
) -> None:
    """Write a starter model, an SEIR with births, to edit."""
    starter = (Path(__file__).parent / "starter.toml").read_text(encoding="utf-8")
    _write_new(file if file.suffix else file.with_suffix(".toml"), starter, overwrite)


def check(
    file: Annotated[str, Argument(help="A model or an experiment.")],
    output: o.Outputs = None,
    scenario: o.Scenario = None,
    set: o.Set = None,
    parameters: o.Table = None,
    infected: o.Infected = None,
    diagram: Annotated[
        Path | None, Option(metavar="FILE", help="List the flows, and draw them in this .svg file.")
    ] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Check a model or an experiment, without running its study."""
    from ensemble.study import budget, dry_run
    from ensemble.study.experiment import describe, lacks_span
    from ensemble.study.plan import Plan

    keys = o.study_keys(scenario, set, parameters, infected)
    values = keys.pop("set")
    model, experiment = describe(file, keys | {"outputs": output}, values)
    # A model is valid without the time span that its default outputs would need.
    open_ended = lacks_span(model, experiment)
    plan = Plan(model, experiment.model_copy(update={"until": 1.0}) if open_ended else experiment)
    dry_run.check(plan)
    outputs = ", ".join(dict.fromkeys(x.pattern or x.text for x in plan.request.outputs))
    print(
        f"{file} is valid: {len(model.states)} states, {len(model.system.parameters)} parameters."
    )
    if open_ended:
        print(
            "It changes with time, so give its study a time span (--until) or outputs (--output)."
        )
    else:
        print(f"Its study of {outputs} needs {budget.estimate(plan)}.")
    if diagram:
        _draw(model, diagram if diagram.suffix else diagram.with_suffix(".svg"), overwrite)


def _draw(model: "Model", path: Path, overwrite: bool) -> None:
    from ensemble.model.notation import arrows, diagram
    from ensemble.model.notation.names import Names

    if path.suffix.lower() != ".svg":
        raise InputError(f"The diagram is SVG. Name it {path.with_suffix('.svg')}.")
    print("\nFlows", *arrows.as_lines(arrows.arrows(model.system)), sep="\n  ")
    if (drawn := diagram.diagram(model.system, Names.of(model.written()))) is None:
        raise InputError(f"A diagram may have {diagram.MOST} compartments. Strata count only once.")
    _write_new(path, str(drawn), overwrite, "")


def formula(
    model: o.Source,
    latex: Annotated[bool, Option("--latex", help="Print LaTeX, for amsmath.")] = False,
    matrices: Annotated[bool, Option("--matrices", help="Print F and V too.")] = False,
    seconds: Annotated[float, Option(help="How long SymPy may search.")] = 30,
    scenario: o.Scenario = None,
    set: o.Set = None,
    parameters: o.Table = None,
    infected: o.Infected = None,
) -> None:
    """R0 and its indices in closed form; or, for an experiment's plan, Pontryagin's conditions."""
    from ensemble.cli import printing
    from ensemble.display.symbols import Symbols
    from ensemble.queries.formula import formulas
    from ensemble.report.formulas import as_latex, as_text
    from ensemble.study import plan_formulas

    if plan_formulas.is_a_plan(model):
        from ensemble.report import conditions

        keys = o.study_keys(scenario, set, parameters, infected)
        principle, loaded = plan_formulas.derived(model, keys, keys.pop("set"))
        if latex:
            print(conditions.as_latex(principle, Symbols.of(loaded.written())))
        else:
            print(conditions.as_text(principle, printing.width()))
        return
    loaded = o.model_of(model, scenario, set, parameters, infected)
    closed_forms = formulas(loaded, seconds)
    if latex:
        print(as_latex(closed_forms, Symbols.of(loaded.written()), matrices))
    else:
        print(as_text(closed_forms, printing.width(), matrices))


def convert(
    model: o.Source,
    to: Annotated[Path, Option(metavar="FILE", help="The model file to write.")],
    scenario: o.Scenario = None,
    set: o.Set = None,
    parameters: o.Table = None,
    infected: o.Infected = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Write an SBML or built-in model as a model file, to edit."""
    from ensemble.formats.model_file import as_toml

    _write_new(to, as_toml(o.model_of(model, scenario, set, parameters, infected)), overwrite)

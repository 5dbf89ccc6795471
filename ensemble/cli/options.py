"""Arguments that several commands share."""

import re
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import ensemble
from ensemble.errors import InputError

if TYPE_CHECKING:
    from ensemble.model.model import Model


DATE = re.compile(r"\d{4}-\d\d-\d\d")


class Formats(StrEnum):
    """How a table is printed."""

    table = "table"
    csv = "csv"


Source = Annotated[str, Argument(metavar="MODEL", help="A built-in name, or a TOML or SBML file.")]
Folder = Annotated[Path, Argument(metavar="DIR", help="A result folder.")]
Scenario = Annotated[str | None, Option(metavar="NAME", help="The scenario; by default the first.")]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Change a parameter or a start value. Repeatable."),
]
Table = Annotated[Path | None, Option(metavar="TABLE", help="A table of values and ranges.")]
Infected = Annotated[
    list[str] | None, Option(metavar="STATES", help="The infected states, as E,I.")
]
Outputs = Annotated[
    list[str] | None,
    Option(
        "--output", "-o", metavar="OUTPUT", help="Such as R0, I@max or I@equilibrium. Repeatable."
    ),
]
Elements = Annotated[
    list[str] | None, Option(metavar="ARRAYS", help="Give each element of these its own index.")
]
Until = Annotated[
    float | None,
    Option(
        metavar="TIME",
        parser=lambda x: x if DATE.fullmatch(x) else float(x),
        help="The end of the time span, or its date.",
    ),
]
Points = Annotated[int | None, Option(help="The number of saved times; by default 121.")]
Samples = Annotated[int | None, Option(help="The number of base samples.")]
Seed = Annotated[int | None, Option(help="Fixes every random choice.")]
Runs = Annotated[int | None, Option(help="Make whole people move at random, so many times.")]
Stochastic = Annotated[str | None, Option(help="With --runs: auto (the default), exact or leap.")]
Device = Annotated[str, Option(help="auto, cpu, gpu, or one of them such as gpu:1.")]
Engine = Annotated[str | None, Option(help="fast (the default), plain or diffrax.")]
Solver = Annotated[str | None, Option(help="auto (the default), or one such as Tsit5 or Rodas4.")]
Rtol = Annotated[float | None, Option(help="Relative tolerance; by default 1e-7.")]
Atol = Annotated[float | None, Option(help="Absolute tolerance; by default it follows each state.")]
Format = Annotated[Formats, Option("--format", help="csv has full precision and nothing else.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is there.")]


def names(given: list[str] | None) -> list[str]:
    """The names in a repeatable option, parted by commas or spaces."""
    return [name for item in given or () for name in re.findall(r"(?:\[[^][]*\]|[^,\s])+", item)]


def assigned(item: str) -> tuple[str, str, str]:
    """The name, the = and the value. A label within the name may hold an = too."""
    match = re.fullmatch(r"((?:\[[^][]*\]|[^=])*)(=?)(.*)", item, re.DOTALL)
    if not match:
        return item, "", ""
    name, sign, value = match.groups()
    return name.strip(), sign, value.strip()


def assignments(given: list[str] | None) -> dict[str, str]:
    """The values of --set, by name."""
    values: dict[str, str] = {}
    for item in given or ():
        name, sign, value = assigned(item)
        if not (name and sign and value):
            raise InputError(f"--set takes NAME=VALUE, as in --set beta=0.5, not '{item}'.")
        values[name] = value
    return values


def model_of(
    source: str, scenario: Scenario, values: Set, table: Table, infected: Infected
) -> "Model":
    """The model that these options describe. Its notes are given as notices."""
    from ensemble.errors import notify

    model = ensemble.load_model(source, scenario, parameters=table, infected=names(infected))
    for note in model.notes:
        notify(note)
    return model.set(assignments(values))


def study_keys(scenario: Scenario, values: Set, table: Table, infected: Infected) -> dict[str, Any]:
    """The same four options, as `ensemble.run` takes them."""
    return {
        "scenario": scenario,
        "set": assignments(values),
        "parameter_table": table,
        "infected": names(infected) or None,
    }

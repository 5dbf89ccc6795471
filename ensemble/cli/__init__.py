"""The command line: arguments in, tables out. Heavy libraries load only within a command."""

import atexit
import gc
import os
import sys
import warnings
from typing import Annotated, Any

import typer

import ensemble
from ensemble.cli import fitting, modelling, planning, questions, studies
from ensemble.errors import InputError, Notice, RunError

_INTERRUPTED = 130  # the exit status after Ctrl-C
_WITH_FILES_TO_REMOVE = {"distributed", "matplotlib"}  # libraries that tidy up as Python ends

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    studies.run, questions.local, questions.simulate, questions.evaluate, questions.threshold,
    fitting.fit, fitting.calibrate, planning.optimise, studies.controls, studies.sweep,
    studies.export, studies.analyse, modelling.models, modelling.new, modelling.check,
    modelling.formula, modelling.convert, studies.reproduce,
):  # fmt: skip
    app.command()(command)


def _version(asked: bool) -> None:
    if asked:
        print(ensemble.__version__)
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Print the version.")
    ] = False,
) -> None:
    """Ensembles and sensitivity analysis for epidemic models. Try: ensemble run chitnis2008"""


def invoke(arguments: list[str]) -> int:
    """The exit status of running a command."""
    told = set()
    original = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
        if category is not Notice:
            original(message, category, *rest, **named)
        elif str(message) not in told:
            told.add(str(message))
            print(f"Notice: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", Notice)
        warnings.showwarning = show
        try:
            app(arguments, prog_name="ensemble")
        except SystemExit as stop:
            return int(stop.code or 0)
        except (InputError, RunError) as error:
            print(f"Error: {error}", file=sys.stderr)
            return 2 if isinstance(error, InputError) else 1
        except MemoryError:
            print("Error: Out of memory. Ask for fewer draws, outputs or points.", file=sys.stderr)
            return 1
    return 0


def main() -> None:
    """Run the command that the process was started with, and exit."""
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # Imports and tracing make millions of objects that live on. Searching them for garbage, then
    # and at exit, would slow every quick command.
    gc.set_threshold(100_000, 50)
    status = invoke(sys.argv[1:])
    gc.freeze()
    if status == _INTERRUPTED:  # a solver's thread cannot be stopped, and nothing of value is in it
        sys.stderr.flush()
        os._exit(status)
    if _WITH_FILES_TO_REMOVE.isdisjoint(sys.modules):
        atexit.register(_end_at_once, status)  # the last to be registered is the first to run
    sys.exit(status)


def _end_at_once(status: int) -> None:
    """Every thread has finished. To take the compiled code apart would only cost time."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:  # which Python reports in its own way
            return
    os._exit(status)

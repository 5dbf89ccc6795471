"""How far a study has come: a bar on a terminal or in a notebook, or lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from markupsafe import Markup
from rich import progress as bars
from rich.console import Console

if TYPE_CHECKING:
    from ensemble.queries.conditioning.fit import Tell


class _Cell:
    """One line of a notebook's output, rewritten in place. It needs no widgets."""

    def __init__(self) -> None:
        self.handle: Any = None
        self.shown = 0.0

    def show(self, text: str, done: int | None = None, total: int = 1) -> None:
        from IPython.display import display

        if time.monotonic() < self.shown + 0.2 and done is not None and done < total:
            return
        bar = (
            ""
            if done is None
            else Markup(' <progress value="{}" max="{}"></progress>').format(done, total)
        )
        content = {"text/plain": text, "text/html": str(Markup("{}{}").format(text, bar))}
        if self.handle is None:
            self.handle = display(content, raw=True, display_id=True)
        else:
            self.handle.update(content, raw=True)
        self.shown = time.monotonic()


def _console(quiet: bool) -> Console:
    return Console(stderr=True, quiet=quiet, markup=False, highlight=False, soft_wrap=True)


@contextmanager
def progress(heading: str, total: int, quiet: bool) -> Iterator[Callable[[int], None]]:
    """Gives the function to call with the number of draws that are done, first at the start."""
    console = _console(quiet)
    if console.is_jupyter and not quiet:
        cell = _Cell()
        yield lambda done: cell.show(f"{heading} {done:,} solved.", done, total)
        return
    console.print(heading)
    live = not quiet and sys.stderr.isatty()
    parts = bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeRemainingColumn()
    bar = bars.Progress("Solving", *parts, console=console, transient=True, refresh_per_second=4)
    task, told = bar.add_task("", total=total), [0.0]

    def report(done: int) -> None:
        bar.update(task, completed=done)
        if not told[0] and done:
            console.print(f"{done:,} of them are saved already, and are not solved again.")
        elif told[0] and not live and time.monotonic() > told[0] + 30:
            console.print(f"{done:,} of {total:,} solved.")
        elif told[0]:
            return
        told[0] = time.monotonic()

    if live:
        bar.start()
    try:
        yield report
    finally:
        if live:
            bar.stop()


@contextmanager
def stages(quiet: bool) -> Iterator["Tell"]:
    """Gives the function to call with what is being done, in work whose length is not known.

    A log gets a line whenever the words before the colon change, and otherwise now and then.
    """
    console = _console(quiet)
    if console.is_jupyter and not quiet:
        cell = _Cell()
        yield lambda text, keep=False: (_Cell() if keep else cell).show(text)
        if cell.handle:
            cell.show("The draws are found.")
        return
    live = not quiet and sys.stderr.isatty()
    parts = bars.SpinnerColumn(), bars.TextColumn("{task.description}"), bars.TimeElapsedColumn()
    line = bars.Progress(*parts, console=console, transient=True, refresh_per_second=4)
    task, stage, told = line.add_task(""), "", 0.0

    def report(text: str, keep: bool = False) -> None:
        nonlocal stage, told
        if keep:
            console.print(f"{text}.")
        elif live:
            line.update(task, description=text)
            line.start()
        elif text.partition(":")[0] != stage or time.monotonic() > told + 10:
            console.print(f"{text}.")
            stage, told = text.partition(":")[0], time.monotonic()

    try:
        yield report
    finally:
        if live:
            line.stop()

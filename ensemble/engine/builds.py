"""How each kernel of a question or a study was compiled, and whether speed was lost."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, NamedTuple

from ensemble.errors import notify, shorten

Way = Literal["plain", "fused", "in parts"]


class Build(NamedTuple):
    """One kernel, as it was run."""

    kernel: str  # what it computes, in the user's words
    way: Way
    reason: str = ""  # why it is not fused, where that is by design
    refused: str = ""  # what JAX or the disk would not do
    rejected: str = ""  # why its optimised form was given up


class Ledger:
    """The builds that have been run."""

    def __init__(self, outer: "Ledger | None", tells: bool) -> None:
        self.builds: set[Build] = set()
        self.notice = ""  # on the first that lost speed
        self._outer = outer
        self._tells = tells
        self._lock = threading.Lock()

    def add(self, build: Build) -> None:
        """Note a build. Only the first that loses speed gives a notice."""
        with self._lock:
            if build in self.builds:
                return
            self.builds.add(build)
            news = "" if self.notice else _notice(build)
            self.notice = self.notice or news
        if self._outer:
            self._outer.add(build)
        elif self._tells and news:
            notify(news)


def _notice(build: Build) -> str:
    if build.rejected:
        return (
            f"The optimised code for {build.kernel} was given up: {build.rejected}. These numbers "
            "come from the plain engine, which is slower. Please report this, with the model."
        )
    if build.refused:
        return f"This is slower than it could be, with the same numbers: {build.refused}."
    return ""


_ledger: ContextVar[Ledger | None] = ContextVar("ledger", default=None)


@contextmanager
def recorded(tells: bool = True) -> Iterator[Ledger]:
    """Gives the ledger of what is run within. The outermost gives the notice, if it `tells`."""
    ledger = Ledger(_ledger.get(), tells)
    token = _ledger.set(ledger)
    try:
        yield ledger
    finally:
        _ledger.reset(token)


def record(build: Build) -> None:
    """Note that a build has been run."""
    ledger = _ledger.get() or Ledger(outer=None, tells=True)
    ledger.add(build)


def cause(error: BaseException) -> str:
    """An error in a few words, for the end of a sentence."""
    first_line = str(error).partition("\n")[0].rstrip(".")
    return shorten(f"{type(error).__name__}: {first_line}")

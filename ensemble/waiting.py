"""A wait of more than a few seconds says on the standard error what it is for."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

PATIENCE = 3.0  # seconds before the first line, and at least between two
_REMINDER = 30.0  # seconds before the same thing is said again
_GLANCE = 0.25  # seconds between two looks at what is being done


class _Watcher:
    """What the threads of one question are doing, the latest last."""

    def __init__(self) -> None:
        self.tasks: list[str] = []
        self.finished = threading.Event()

    def watch(self) -> None:
        began = told_at = time.monotonic()
        told = ""
        while not self.finished.wait(_GLANCE):
            now = time.monotonic()
            tasks = self.tasks.copy()
            if not tasks or now < told_at + PATIENCE:
                continue
            if tasks[-1] != told:
                print(f"{tasks[-1]} ...", file=sys.stderr, flush=True)
            elif now > told_at + _REMINDER:
                print(f"{told} ({now - began:.0f} s so far) ...", file=sys.stderr, flush=True)
            else:
                continue
            told = tasks[-1]
            told_at = now


_watcher: ContextVar[_Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watched(quiet: bool = False) -> Iterator[None]:
    """Say what is being done within, if it takes long. The outermost use decides on `quiet`."""
    if _watcher.get():
        yield
        return
    watcher = _Watcher()
    token = _watcher.set(watcher)
    if not quiet:
        threading.Thread(target=watcher.watch, daemon=True).start()
    try:
        yield
    finally:
        watcher.finished.set()
        _watcher.reset(token)


@contextmanager
def doing(task: str) -> Iterator[None]:
    """Name the work within, as the start of a sentence."""
    watcher = _watcher.get()
    tasks = watcher.tasks if watcher else []
    tasks.append(task)
    try:
        yield
    finally:
        tasks.remove(task)

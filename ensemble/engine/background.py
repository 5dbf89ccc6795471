"""Work that is begun now and needed later, so that it compiles during other work."""

import contextvars
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Found = TypeVar("Found")


def begin(work: Callable[[], Found]) -> Future[Found]:
    """Start the work on a thread of its own. Its notices and builds count as the caller's."""
    thread = ThreadPoolExecutor(1)
    later = thread.submit(contextvars.copy_context().run, work)
    thread.shutdown(wait=False)
    return later

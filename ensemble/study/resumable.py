"""Where a search that has no result folder is saved, until it is finished: in the user's cache."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ensemble.storage.checkpoint import Checkpoint

_UNFINISHED = 8  # searches that the cache keeps


@contextmanager
def in_the_cache(identity: str | None) -> Iterator[Checkpoint]:
    """The checkpoint of the work that `identity` stands for. It goes if the block is finished."""
    from ensemble.engine import cache

    folder = cache.private_folder("fits")
    if identity is None or folder is None:
        yield Checkpoint(None, "")
        return
    path = folder / f"{identity}.npz"
    yield Checkpoint(path, identity, spare=True)
    with suppress(OSError):
        path.unlink(missing_ok=True)
        oldest_first = sorted(folder.glob("*.npz"), key=os.path.getmtime)
        for old in oldest_first[:-_UNFINISHED]:
            old.unlink()

"""What stands for a kernel in any process, so that its saved code is found without tracing it."""

import dataclasses
import datetime
import functools
import hashlib
import threading
from importlib import metadata
from pathlib import Path

import numpy as np
import psutil

_PLAIN = (type(None), bool, int, float, str, bytes, slice, range, datetime.date, np.generic)
_READING = threading.Lock()  # kernels that are sought side by side read our source only once


class _Opaque(Exception):
    """A part whose fields do not say what it does, such as a user's function."""


def of(item: object) -> str | None:
    """A digest of our source and of the fields of `item`, or None if those do not settle it.

    A field that equality ignores is left out here too.
    """
    seen: dict[int, bytes] = {}  # expressions share their parts

    def digest(x: object) -> bytes:
        if id(x) not in seen:
            kind = f"{type(x).__module__}.{type(x).__qualname__} ".encode()
            seen[id(x)] = hashlib.sha256(kind + content(x)).digest()
        return seen[id(x)]

    def content(x: object) -> bytes:
        if isinstance(x, _PLAIN):
            return x if isinstance(x, bytes) else repr(x).encode()
        if isinstance(x, tuple):
            return b"".join(map(digest, x))
        if isinstance(x, frozenset):
            return b"".join(sorted(map(digest, x)))
        if dataclasses.is_dataclass(x) and type(x).__module__.startswith("ensemble."):
            compared = (field for field in dataclasses.fields(x) if field.compare)
            return b"".join(digest(getattr(x, field.name)) for field in compared)
        raise _Opaque

    try:
        with _READING:
            source = _source()
        return (source + digest(item)).hex()
    except (_Opaque, RecursionError, OSError, metadata.PackageNotFoundError):
        return None


@functools.cache
def _source() -> bytes:
    """The code that tracing runs. An edit to a checkout changes it as a new release does."""
    digest = hashlib.sha256(f"{metadata.version('diffrax')} {np.__version__}".encode())
    if not (files := sorted(Path(__file__).parents[1].rglob("*.py"))):
        raise _Opaque
    started = psutil.Process().create_time()
    for file in files:
        if file.stat().st_mtime > started + 1:  # what was imported may not be what is on disk
            raise _Opaque
        digest.update(file.read_bytes())
    return digest.digest()

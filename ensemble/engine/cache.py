"""Compiled kernels on disk, in a private folder. An entry that cannot be used only costs time.

JAX's own cache is not used, since its settings hold for the whole process.
"""

import functools
import hashlib
import json
import os
import platform
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import platformdirs
from jax.stages import Compiled

from ensemble.engine import client

Code = Compiled | client.Loaded  # either takes one array, and gives arrays by name

_LIMIT = 2**30  # bytes
_DIGEST = 32  # bytes of the SHA-256 that begins each file


class Packed(NamedTuple):
    """Machine code as bytes."""

    maker: str  # "jax" or "client"
    names: list[str]  # of its results
    content: bytes


def pack(code: Code) -> Packed:
    """The code as it is saved. It raises if this release of JAX will not give it."""
    if isinstance(code, client.Loaded):
        return Packed("client", code.names, code.saved())
    from jax.experimental import serialize_executable  # unstable, so the caller guards it

    content, _, results = serialize_executable.serialize(code)
    return Packed("jax", list(results.unflatten(range(results.num_leaves))), content)


def unpack(packed: Packed, device: jax.Device) -> Code:
    """The code, ready to be called. It raises if this release of JAX will not take it."""
    if packed.maker == "client":
        return client.load(packed.content, packed.names, device)
    from jax.experimental.serialize_executable import deserialize_and_load

    given = jax.tree.structure(((0,), {}))  # one argument, and no keywords
    results = jax.tree.structure(dict.fromkeys(packed.names, 0))
    return deserialize_and_load(packed.content, given, results, device.client, [device])


class CacheFile:
    """The file for the code that `identity` stands for, on this processor and this JAX."""

    def __init__(self, folder: Path, identity: str, device: jax.Device) -> None:
        about = jax.__version__, jax.lib.__version__, device.client.platform_version
        place = device.device_kind, device.id, os.environ.get("XLA_FLAGS"), _processor()
        key = repr((about, place, identity))
        self.path = folder / f"{hashlib.sha256(key.encode()).hexdigest()}.kernel"

    def read(self) -> tuple[dict[str, Any], Packed] | None:
        """What was noted of the code, and the code. None if the file is missing or damaged."""
        try:
            content = self.path.read_bytes()
        except OSError:
            return None
        if _digest(self.path, content[_DIGEST:]) != content[:_DIGEST]:
            return None
        with suppress(OSError):
            os.utime(self.path)
        head, _, code = content[_DIGEST:].partition(b"\n")
        notes, maker, names = json.loads(head)
        return notes, Packed(maker, names, code)

    def write(self, notes: dict[str, Any], packed: Packed) -> None:
        """Save the code after one line of notes on it."""
        head = json.dumps([notes, packed.maker, packed.names]).encode()
        _save(self.path, head + b"\n" + packed.content)

    def drop(self) -> None:
        """Remove the file, if it is there and may be removed."""
        with suppress(OSError):
            self.path.unlink()


def _digest(entry: Path, content: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + content).digest()


def _save(entry: Path, content: bytes) -> None:
    """Write it whole or not at all, and drop what was used longest ago to stay within the limit."""
    with tempfile.NamedTemporaryFile(dir=entry.parent, suffix=".kernel", delete=False) as file:
        file.write(_digest(entry, content) + content)
    os.replace(file.name, entry)
    with suppress(FileNotFoundError):  # another process is making room too
        sizes = {path: path.stat() for path in entry.parent.glob("*.kernel")}
        total = 0
        for path in sorted(sizes, key=lambda path: -sizes[path].st_mtime):
            total += sizes[path].st_size
            if total > _LIMIT:
                path.unlink()


def private_folder(name: str) -> Path | None:
    """A folder in the cache that only this user can write to, if one can be had."""
    root = os.environ.get("ENSEMBLE_CACHE", platformdirs.user_cache_dir("malaria-ensemble"))
    if root in ("", "off"):
        return None
    folder = Path(root) / name
    try:
        Path(root).mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        about = folder.stat()
    except OSError:
        return None
    # The entries are pickles of machine code, so nobody else may be able to write them.
    shared = sys.platform != "win32" and (about.st_uid != os.getuid() or about.st_mode & 0o022)
    return None if shared else folder


@functools.cache
def _processor() -> str:
    """A home folder may be shared by machines with different instruction sets."""
    about = platform.machine()
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        about += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return about

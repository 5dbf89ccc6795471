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
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import jax
import platformdirs
from jax.experimental import serialize_executable
from jax.stages import Compiled

from ensemble.engine import client

Program = Compiled | client.Loaded  # either takes one array, and gives arrays by name

_LIMIT = 2**30  # bytes
_DIGEST = 32


def compiled(identity: str, device: jax.Device, make: Callable[[], Program]) -> Program:
    """The executable that `identity` stands for: as it was saved before, or from `make`."""
    if (folder := private_folder("kernels")) is None:
        return make()
    about = jax.__version__, jax.lib.__version__, device.client.platform_version, device.device_kind
    key = repr((about, device.id, os.environ.get("XLA_FLAGS"), _processor(), identity))
    entry = folder / f"{hashlib.sha256(key.encode()).hexdigest()}.kernel"
    with suppress(Exception):  # whatever is wrong with it, compiling puts it right
        return _load(entry, device)
    fresh = make()
    with suppress(Exception):
        _save(entry, _content(fresh))
    return fresh


def _content(program: Program) -> bytes:
    """A line that says who made the program and names its results, and then its code."""
    if isinstance(program, client.Loaded):
        maker, names, code = "client", program.names, program.saved()
    else:
        code, _, results = serialize_executable.serialize(program)
        maker, names = "jax", list(results.unflatten(range(results.num_leaves)))
    return json.dumps([maker, names]).encode() + b"\n" + code


def _digest(entry: Path, content: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + content).digest()


def _load(entry: Path, device: jax.Device) -> Program:
    content = entry.read_bytes()
    if _digest(entry, content[_DIGEST:]) != content[:_DIGEST]:
        raise ValueError("damaged")
    with suppress(OSError):
        os.utime(entry)
    head, _, code = content[_DIGEST:].partition(b"\n")
    maker, names = json.loads(head)
    if maker == "client":
        return client.load(code, names, device)
    given, results = map(jax.tree.structure, [((0,), {}), dict.fromkeys(names, 0)])
    return serialize_executable.deserialize_and_load(code, given, results, device.client, [device])


def _save(entry: Path, content: bytes) -> None:
    """Write it whole or not at all, and drop what was used longest ago to stay within the limit."""
    with tempfile.NamedTemporaryFile(dir=entry.parent, suffix=".kernel", delete=False) as file:
        file.write(_digest(entry, content) + content)
    os.replace(file.name, entry)
    sizes = {path: path.stat() for path in entry.parent.glob("*.kernel")}
    total = 0
    for path in sorted(sizes, key=lambda path: -sizes[path].st_mtime):
        if (total := total + sizes[path].st_size) > _LIMIT:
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

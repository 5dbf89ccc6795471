"""Every process-wide setting. Each gives way to what the user has set, and only speed needs any."""

import functools
import hashlib
import os
import platform
import sys
import warnings
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

_OPTIONS = "--xla_backend_extra_options="
_FUSE = "xla_cpu_small_while_loop_byte_threshold"
_WIDTH = "xla_cpu_prefer_vector_width"


def fuse_loops() -> None:
    """Ask XLA to compile each loop into one CPU kernel. It reads this once, when JAX starts."""
    flags = os.environ.get("XLA_FLAGS", "")
    if _FUSE in flags:
        return
    ours = f"{_OPTIONS}{_FUSE}=1000000000"
    merged = flags.replace(_OPTIONS, ours + ",") if _OPTIONS in flags else f"{flags} {ours}"
    os.environ["XLA_FLAGS"] = merged.strip()


def compiler_options(device: Any) -> dict[str, Any]:
    """XLA leaves half of each AVX-512 register unused unless asked."""
    chosen = _WIDTH in os.environ.get("XLA_FLAGS", "")
    return {} if chosen or device.platform != "cpu" else {_WIDTH: 512}


def double_precision() -> AbstractContextManager[Any]:
    """float64 for this thread only, so that the user's own JAX code keeps its precision."""
    import jax

    return jax.enable_x64(True)


def cores() -> int:
    if (given := os.environ.get("ENSEMBLE_THREADS", "")).isdigit() and int(given) > 0:
        return int(given)
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


@functools.cache
def keep_compilations() -> None:
    """Turn on JAX's persistent cache, unless the user has one or no private folder can be had."""
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    if jax.config.values["jax_compilation_cache_dir"] or not (folder := _cache_folder()):
        return
    for entry in folder.glob("*-cache"):
        _discard_if_damaged(entry)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    compilation_cache.reset_cache()
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _cache_folder() -> Path | None:
    import platformdirs

    root = os.environ.get("ENSEMBLE_CACHE", platformdirs.user_cache_dir("malaria-ensemble"))
    if root in ("", "off"):
        return None
    folder = Path(root) / _processor()
    try:
        Path(root).mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        about = folder.stat()
    except OSError:
        return None
    # The entries are machine code, so nobody else may be able to write them.
    shared = sys.platform != "win32" and (about.st_uid != os.getuid() or about.st_mode & 0o022)
    return None if shared else folder


def _processor() -> str:
    """A home folder may be shared by machines with different instruction sets."""
    about = platform.machine()
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        about += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(about.encode()).hexdigest()[:12]


def _discard_if_damaged(entry: Path) -> None:
    """JAX never rewrites an entry that it cannot read, so it would compile anew on every run."""
    from jax._src.compilation_cache import decompress_executable

    checked = entry.with_suffix(".checked")
    with suppress(OSError):
        about = entry.stat()
        stamp = f"{about.st_size} {about.st_mtime_ns}".encode()
        if checked.exists() and checked.read_bytes() == stamp:
            return
        try:
            decompress_executable(entry.read_bytes())
        except Exception:  # the error's class depends on the compression library in use
            entry.unlink()
        else:
            checked.write_bytes(stamp)

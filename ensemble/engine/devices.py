"""Where chunks run, and how wide they are there."""

from typing import NamedTuple

import jax

from ensemble import _settings
from ensemble.errors import InputError, require

_KINDS = ("auto", "cpu", "gpu", "cuda", "tpu", "cpu-wide")
_ASSUMED_MEMORY = 2**27  # bytes, of a device that does not say
_CHUNKS_IN_MEMORY = 4  # a chunk may take one part in this many


class Hardware(NamedTuple):
    """The devices that a request runs on."""

    devices: tuple[jax.Device, ...]
    wide: bool  # a whole chunk side by side, as suits a GPU; if not, a few lanes at a time

    @property
    def workers(self) -> tuple[jax.Device, ...]:
        """A device for each thread. A fused CPU loop uses one core, so a CPU appears repeatedly."""
        return self.devices if self.wide else self.devices[:1] * _settings.cores()

    @property
    def memory(self) -> int:
        """Bytes that one chunk may take."""
        limits = [
            (d.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY) for d in self.devices
        ]
        return int(min(limits) // _CHUNKS_IN_MEMORY)

    def __str__(self) -> str:
        count = len(self.workers)
        unit = "device" if self.wide else "thread"
        if count > 1:
            unit += "s"
        return f"{self.devices[0].device_kind}, {count} {unit}"


def find(device: str) -> Hardware:
    """The hardware for a name among _KINDS, which may have an index, as in gpu:1."""
    kind, _, index = device.lower().partition(":")
    require("device", kind, _KINDS)
    try:
        devices = jax.local_devices(backend=None if kind == "auto" else kind.removesuffix("-wide"))
    except RuntimeError:
        raise InputError(
            f'JAX finds no {kind}. For an NVIDIA GPU, install the extra: pip install ".[cuda]".'
        ) from None
    if index:
        valid = [str(k) for k in range(len(devices))]
        require(f"{kind} index", index, valid)
        devices = [devices[int(index)]]
    return Hardware(devices=tuple(devices), wide=devices[0].platform != "cpu" or kind == "cpu-wide")

"""A program compiled by XLA's client itself, for the options that `jax.jit` cannot pass on.

LLVM unrolls a short loop over lanes before it vectorises, and so leaves it scalar. With no
unrolling, a few lanes run as well as many, and a kernel with derivatives fits the nearest cache.
LLVM also takes a long sum one vector at a time, and so loads its weights again for each.
The flags against these are process-wide, and would change the user's own code.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.stages import Lowered


class Loaded(NamedTuple):
    """Machine code from one array to named arrays, called as a compiled JAX function is."""

    code: Any  # XLA's LoadedExecutable
    names: list[str]
    device: jax.Device

    def __call__(self, flat: np.ndarray) -> dict[str, Array]:
        """The results, by name."""
        results = self.code.execute_sharded([jax.device_put(flat, self.device)])
        arrays = results.disassemble_into_single_device_arrays()
        return {name: x for name, (x,) in zip(self.names, arrays, strict=True)}

    def saved(self) -> bytes:
        """The code, for `load`."""
        return bytes(self.device.client.serialize_executable(self.code))


def load(saved: bytes, names: list[str], device: jax.Device) -> Loaded:
    """The program that was saved."""
    return Loaded(device.client.deserialize_executable(saved, [device], None), names, device)


def compile_rolled(
    lowered: Lowered,
    options: Mapping[str, Any],
    device: jax.Device,
    vectors: int | None = None,
    small_loop: int | None = None,
) -> Loaded:
    """The program with its loops left rolled. It raises if this release of JAX will not.

    Each pass of a loop takes so many `vectors`, or else as many as LLVM chooses. XLA makes one
    kernel of each loop whose pass touches fewer bytes than `small_loop`.
    """
    from jax.extend import backend

    plain = backend.get_compile_options(
        num_replicas=1,
        num_partitions=1,
        device_assignment=np.array([[device]]),
        env_options_overrides=dict(options),
        backend=device.client,
    )
    extra = _backend_option("xla_cpu_disable_loop_unrolling")
    if vectors:  # XLA keeps this to one program, by compiling no other meanwhile
        extra += _backend_option("-force-vector-interleave", str(vectors))
    if small_loop:
        extra += _backend_option("xla_cpu_small_while_loop_byte_threshold", str(small_loop))
    every = type(plain).ParseFromString(plain.SerializeAsString() + extra)
    code = device.client.compile_and_load(lowered.as_text(), [device], every)
    if len(code.get_parameter_layouts()) != 1:
        raise TypeError("JAX has made arguments of the program's constants.")
    return Loaded(code, sorted(lowered.out_info), device)


def _backend_option(key: str, value: str = "") -> bytes:
    """One more option, as a protocol buffer that merges with another when they are joined."""

    def field(tag: bytes, content: bytes) -> bytes:
        return tag + bytes([len(content)]) + content

    entry = field(b"\x0a", key.encode()) + field(b"\x12", value.encode())
    # It lies in xla_backend_extra_options, within debug_options, within executable_build_options.
    for tag in (b"\xa2\x1f", b"\x1a", b"\x1a"):
        entry = field(tag, entry)
    return entry

"""A kernel's machine code: compiled plainly, optimised, or taken from the cache."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ensemble.engine import cache, client, fusion, lane_choice
from ensemble.engine.builds import Build, Way, cause
from ensemble.engine.source import Source

Options = dict[str, Any]
# Operations, beyond which LLVM's lightest optimiser takes longer than it saves on a few draws.
_LARGE = 30_000
_HEAVY = 2**16  # numbers in a step, beyond which it saves more than that even on one draw
# XLA repeats these passes a dozen times, and to share code out among threads costs what it saves.
_FOR_BRIEF_WORK: Options = {
    "xla_disable_hlo_passes": (
        "while-loop-invariant-code-motion,while-loop-constant-sinking,simplify-while-loops"
    ),
    "xla_cpu_parallel_codegen_split_count": 1,
}


@dataclass
class Program:
    """Machine code, and how it came to be."""

    code: cache.Code
    build: Build
    libraries: list[str]
    agreed: int = 0  # draws on which it has given the plain path's values
    packed: cache.Packed | None = None  # as it was saved, if it came from the cache


def plain(source: Source, brief: bool) -> Program:
    """The program as JAX lowered it, by JAX's public interface, with options that compile fast.

    For `brief` work it gets no optimiser: that compiles in a third of the time, and runs in three.
    """
    options: Options = {}
    if source.device.platform == "cpu":
        is_heavy = source.kernel.workload.in_each_step > _HEAVY
        is_large = source.operations > _LARGE  # read first, so that one lowering serves for both
        level = 0 if brief or (is_large and not is_heavy) else 1
        options = {"xla_backend_optimization_level": level, "xla_cpu_use_fusion_emitters": False}
        if brief:
            options |= _FOR_BRIEF_WORK
    refusals: list[str] = []
    code = _compiled(source, options, refusals)
    return _program(source, code, way="plain", reason="", refusals=refusals)


def optimised(source: Source) -> Program:
    """The quickest CPU code to be had. Each step that JAX refuses is left out, and noted."""
    refusals: list[str] = []
    obstacle = fusion.obstacle(source.text, source.operations)
    if not obstacle:
        try:
            code = _fused(source, refusals)
            return _program(source, code, way="fused", reason="", refusals=refusals)
        except Exception as error:  # an unstable part of JAX may fail in any way
            refusals.append(f"JAX {jax.__version__} did not fuse it ({cause(error)})")
    elif _has_stages_to_fuse(source):
        try:
            code = _with_stages_fused(source, refusals)
            reason = "it is too large to fuse, but for the stages of a step"
            return _program(source, code, way="in parts", reason=reason, refusals=refusals)
        except Exception as error:
            refusals.append(f"JAX {jax.__version__} did not fuse its stages ({cause(error)})")
    code = _compiled(source, fusion.UNFUSED, refusals)
    return _program(source, code, way="in parts", reason=obstacle, refusals=refusals)


def _fused(source: Source, refusals: list[str]) -> cache.Code:
    lowered = source.lower(fusion.fused)
    if not fusion.is_marked(lowered.as_text()):
        raise NotImplementedError("the mark for fusing is lost")
    try:
        from ensemble.engine import rewriting  # a saved kernel need not wait for MLIR

        rewriting.rewrite(lowered.compiler_ir())
    except Exception as error:
        refusals.append(f"its loops were not rewritten ({cause(error)})")
        lowered = source.lower(fusion.fused)  # anew, since a rewrite edits in place
    options = _accepted(source, fusion.OPTIONS, refusals)
    try:
        vectors = lane_choice.vectors_at_once(source.kernel.workload)
        return client.compile_rolled(lowered, options, source.device, vectors)
    except Exception as error:
        refusals.append(f"JAX {jax.__version__} unrolled its loops ({cause(error)})")
        return lowered.compile(options)


def _has_stages_to_fuse(source: Source) -> bool:
    has_stage_loop = source.kernel.workload.has_stage_loop
    return has_stage_loop and fusion.suits_small_loops(source.text, source.operations)


def _with_stages_fused(source: Source, refusals: list[str]) -> cache.Code:
    from ensemble.engine import rewriting

    lowered = source.lower()
    rewriting.rewrite(lowered.compiler_ir())
    options = _accepted(source, fusion.UNFUSED | fusion.OPTIONS, refusals)
    return client.compile_rolled(lowered, options, source.device, small_loop=fusion.SMALL_LOOP)


def _program(
    source: Source, code: cache.Code, way: Way, reason: str, refusals: list[str]
) -> Program:
    refused = "; ".join(dict.fromkeys(refusals))
    build = Build(kernel=source.kernel.label, way=way, reason=reason, refused=refused)
    return Program(code=code, build=build, libraries=source.libraries)


def _compiled(source: Source, options: Options, refusals: list[str]) -> cache.Code:
    """With all the options at first, since to ask which of them XLA takes is a compilation too."""
    every: Options = options | source.options
    try:
        return source.lower().compile(every)
    except (jax.errors.JaxRuntimeError, ValueError, TypeError):
        accepted = _accepted(source, options, refusals)
        if accepted == every:  # no option was at fault
            raise
        return source.lower().compile(accepted)


def _accepted(source: Source, options: Options, refusals: list[str]) -> Options:
    """Those of these options and the process's own that XLA takes. The others join `refusals`."""
    options = options | source.options
    if _takes(source.device, *options.items()):
        return options
    kept = {name: x for name, x in options.items() if _takes(source.device, (name, x))}
    for name in options:
        if name not in kept:
            refusals.append(f"JAX {jax.__version__} refuses the compiler option {name}")
    return kept


@functools.cache
def _takes(device: jax.Device, *options: tuple[str, Any]) -> bool:
    try:
        with jax.default_device(device):
            jax.jit(lambda x: x).lower(np.float32(0)).compile(dict(options))
    except (jax.errors.JaxRuntimeError, ValueError, TypeError):
        return False
    return True


def load(source: Source, entry: cache.CacheFile) -> Program | None:
    """The saved program, or None if there is none that loads."""
    saved = entry.read()
    if saved is None:
        return None
    notes, packed = saved
    source.set_up(notes["libraries"])
    try:
        code = cache.unpack(packed, source.device)
    except Exception:  # whatever is wrong with it, compiling puts it right
        entry.drop()
        return None
    return Program(
        code=code,
        build=Build(*notes["build"]),
        libraries=notes["libraries"],
        agreed=notes["agreed"],
        packed=packed,
    )


def save(program: Program, entry: cache.CacheFile) -> None:
    """Save the program. If that fails, its build says so."""
    if any("callback" in name for name in program.libraries):
        return  # it points to a Python function of this process
    notes = {"build": program.build, "libraries": program.libraries, "agreed": program.agreed}
    try:
        entry.write(notes, program.packed or cache.pack(program.code))
    except Exception as error:  # the disk, or an unstable part of JAX
        unsaved = f"compiled code could not be saved for the next time ({cause(error)})"
        refused = "; ".join(filter(None, [program.build.refused, unsaved]))
        program.build = program.build._replace(refused=refused)

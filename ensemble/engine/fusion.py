"""A whole function as one CPU kernel, so that its loops pay nothing between operations.

XLA does that for calls with a certain mark. Its flag for setting the mark is process-wide, and
would slow the user's own code.
"""

import math
import re
from collections.abc import Callable

import jax
from jax import Array

# Neither a call into a library nor any of these operations can be part of such a kernel.
OPTIONS: dict[str, str | int] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
}
_UNFUSABLE = re.compile(r"hlo\.(custom_call|scatter|sort|fft|cholesky|triangular_solve|top_k)")
_PRODUCT = re.compile(
    r"dot_general [^:]*?, contracting_dims = (.*?\].*?\]).*?: "
    r"\(tensor<(.*?)xf64>, tensor<(.*?)xf64>"
)
# For a program that stays in parts. Of XLA's choices, these compile and run the quickest.
UNFUSED: dict[str, str | int] = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_use_fusion_emitters": False,
}
_MARKED = re.compile(r"call @[^(]+\(%\w+\) .*xla_cpu_small_call")
# Operations, counting a function once for each call. The time to fuse grows faster than they do.
LARGEST = 20_000
# Beyond that, XLA may still be left to fuse each loop whose pass touches fewer bytes than these.
# In griffin2014, that takes in the loop over a step's stages, and not the loop over the steps.
SMALL_LOOP = 2**23
_LARGEST_FOR_LOOPS = 3 * LARGEST  # a limit on the wait, should the whole loop prove that small
# The longest sides of a product for which XLA has quick code within one kernel:
_ANY_SIDE = 16  # whatever its form
_LEFT_SIDE = 128  # of a plain product's left matrix
_RIGHT_COLUMNS = 32  # of its right one


def fused(function: Callable[[Array], dict[str, Array]]) -> Callable[[Array], dict[str, Array]]:
    """The function, marked for XLA to compile as one kernel.

    It must take one array: XLA aborts the process if an argument turns out to be unused.
    """
    from jax.experimental.xla_metadata import set_xla_metadata  # unstable, so the caller guards it

    def marked(flat: Array) -> dict[str, Array]:
        results = jax.jit(function)(flat)
        key = min(results)
        first = set_xla_metadata(results[key], xla_cpu_small_call="true", inlineable="false")
        return {**results, key: first}

    return marked


def is_marked(text: str) -> bool:
    """Whether the mark of a `fused` function has reached its lowered text."""
    return bool(_MARKED.search(text))


def obstacle(text: str, operations: int) -> str:
    """Why the program with this lowered text is not to be fused, or "" if it may be."""
    if operations > LARGEST:
        return "it is too large to fuse"
    if _UNFUSABLE.search(text):
        return "it calls a library"
    if not all(map(_is_tiled, _products(text))):
        return "it multiplies large matrices"
    return ""


def suits_small_loops(text: str, operations: int) -> bool:
    """Whether a program that is too large to fuse whole may have its small loops fused."""
    if not LARGEST < operations <= _LARGEST_FOR_LOOPS or _UNFUSABLE.search(text):
        return False
    return all(_is_tiled(product) or _has_a_vector(product) for product in _products(text))


def _products(text: str) -> list[re.Match[str]]:
    return [x for x in _PRODUCT.finditer(text) if "batching" not in x[0]]


def _shapes(product: re.Match[str]) -> list[list[int]]:
    return [list(map(int, shape.split("x"))) for shape in (product[2], product[3])]


def _has_a_vector(product: re.Match[str]) -> bool:
    """A product with a vector reads each number once, so a library would gain little on it."""
    return any(math.prod(shape) == max(shape) for shape in _shapes(product))


def _is_tiled(product: re.Match[str]) -> bool:
    """Within one kernel, XLA has quick code only for a small and plain matrix product."""
    a, b = _shapes(product)
    plain = product[1] == "[1] x [0]" and len(a) == len(b) == 2
    return max(*a, *b) <= _ANY_SIDE or (plain and max(a) <= _LEFT_SIDE and b[1] <= _RIGHT_COLUMNS)

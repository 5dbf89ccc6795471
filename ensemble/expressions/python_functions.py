"""Plain JAX functions as nodes of an expression, so that they get all that a model file does."""

import functools
import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from ensemble import _settings
from ensemble.arrays import Value
from ensemble.errors import InputError
from ensemble.expressions.array_evaluation import Scaled, whole
from ensemble.expressions.array_nodes import Shape
from ensemble.expressions.branches import Level, Locks, SwitchKind
from ensemble.expressions.nodes import Name, Node

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr

    from ensemble.expressions.jaxpr_branches import Interpreter, Traced

LABEL = "<Python function"


class _Trace:
    """A function's jaxpr. It cannot be pickled, so a cluster's worker traces the function anew."""

    def __init__(self, function: Callable[..., object], shapes: Mapping[str, Shape]) -> None:
        self.function = function
        self.shapes = shapes

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return _Trace, (self.function, self.shapes)

    @functools.cached_property
    def jaxpr(self) -> "ClosedJaxpr":
        import jax

        with _settings.own_jax():
            return jax.make_jaxpr(self.function)(*(np.ones(x)[()] for x in self.shapes.values()))


class PythonFunction:
    """A traced function of one draw, applied across draws. It gives its results, then its gaps."""

    def __init__(self, trace: _Trace, names: list[str], moving: frozenset[str], label: str) -> None:
        self.trace = trace
        self.names = names
        self.moving = moving
        self.label = label
        self.reads: list[str] = names  # those that matter to the values that are asked of it
        self.levels: list[Level] = []  # one for each gap
        self.switches: list[tuple[Level, SwitchKind]] = []  # the levels that matter
        self.hidden = False  # whether it may jump where no gap shows it

    def __repr__(self) -> str:
        return self.label

    def interpret(
        self,
        given: Mapping[str, Value],
        locks: Sequence["Value | None"] = (),
        groups: frozenset[str] = frozenset(),
    ) -> tuple[list["Traced"], "Interpreter"]:
        """The results for one draw, and the interpreter, which has kept the gaps that it met."""
        from ensemble.expressions.jaxpr_branches import Interpreter, Traced

        fixed = frozenset(self.names) - self.moving - {"t"}
        run = Interpreter(fixed=fixed, states=self.moving, locks=locks, groups=groups)
        inputs = [
            Traced(given.get(n, np.ones(x)[()]), frozenset([n]))
            for n, x in self.trace.shapes.items()
        ]
        return run(self.trace.jaxpr, inputs), run

    def __call__(
        self,
        names: Mapping[str, "Value | Scaled"],
        locks: Locks,
        xp: ModuleType,
        groups: frozenset[str] = frozenset(),
    ) -> list[Value]:
        """Each result and then each gap, at every draw."""
        import jax

        held = [level for level in self.levels if level in locks]

        def one(_: Value, *read: Value) -> list[Value]:
            fixed = dict(zip(held, read[len(self.reads) :], strict=True))
            given = dict(zip(self.reads, read, strict=False))
            results, run = self.interpret(given, list(map(fixed.get, self.levels)), groups)
            return [result.array for result in results] + [gap.value for gap in run.gaps]

        arrays = [whole(names[name]) for name in self.reads] + [locks[level] for level in held]
        shapes = [self.trace.shapes[name] for name in self.reads] + [()] * len(held)
        width = max((np.shape(x)[-1] for x in arrays if np.ndim(x)), default=1)
        lanes = (xp.broadcast_to(x, (*s, width)) for x, s in zip(arrays, shapes, strict=True))
        with _settings.own_jax():
            over_draws = jax.vmap(one, in_axes=-1, out_axes=-1)
            return list(map(xp.asarray, over_draws(xp.zeros(width), *lanes)))


@dataclass(frozen=True, eq=False)
class PythonResult(Node):
    """One of the numbers or arrays that a user's JAX function gives."""

    function: PythonFunction
    position: int
    dims: tuple[int, ...] = ()

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """The axes of the result."""
        return self.dims

    @property
    def operands(self) -> tuple[Node, ...]:
        """The names that the function reads."""
        return tuple(map(Name, self.function.reads))


def as_nodes(
    function: Callable[..., Sequence[Value]], shapes: Mapping[str, Shape], moving: frozenset[str]
) -> list[Node]:
    """A node for each result of a function that takes a value of each of `shapes`, by name.

    `moving` are the names, besides `t`, that change in a run. Each of its switches gets a level.
    """
    import jax

    trace = _Trace(function, shapes)
    names = list(shapes)
    try:
        jaxpr = trace.jaxpr
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            "JAX cannot follow the function. Use jax.numpy instead of numpy or math, and "
            "jnp.where(condition, a, b) instead of `if`."
        ) from error
    # The label tells one function from another when a study is resumed.
    content = str(jaxpr).encode() + b"".join(np.asarray(c).tobytes() for c in jaxpr.consts)
    label = f"{LABEL} {hashlib.sha256(content).hexdigest()[:16]}>"
    main = PythonFunction(trace, names, moving, label)
    with _settings.own_jax():
        results, first = main.interpret({})
    used = frozenset().union(*(result.reads for result in results))
    main.reads = [name for name in names if name in used]
    main.hidden = first.hidden
    # A gap is read through a call of its own, since one on the clock must not need the states.
    calls: dict[frozenset[str], PythonFunction] = {}
    for k, gap in enumerate(first.gaps, len(results)):
        call = calls.setdefault(gap.reads, PythonFunction(trace, names, moving, label))
        call.reads = [name for name in names if name in gap.reads]
        call.levels = main.levels
        level = Level(gap.level, PythonResult(call, k))
        main.levels.append(level)
        if gap.reads <= used:
            main.switches.append((level, gap.kind))
    return [PythonResult(main, i, np.shape(result.array)) for i, result in enumerate(results)]

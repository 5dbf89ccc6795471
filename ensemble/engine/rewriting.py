"""The loops of a lowered program, in the forms for which XLA makes good CPU code.

Left alone, it computes a shared term again for each row that uses it, and makes scalar or masked
code for a concatenation and a sum over rows. This file decides where each of `rewrites.py` pays.
No threshold here bears on whether one is right.
"""

from collections import Counter
from collections.abc import Callable

from jax.extend.mlir import ir

from ensemble.engine import rewrites
from ensemble.engine.rewrites import Store, fills_vectors, kind, size

Rewrite = Callable[[ir.OpView, Store], bool]
REWRITES: tuple[Rewrite, ...] = (
    rewrites.store_shared,
    rewrites.store_spread,
    rewrites.store_flattened,
    rewrites.by_terms,
    rewrites.by_rows,
)
_DEAR = 4  # operations, which cost about as much as storing their result
# For over _LONG numbers in fewer than _WIDE lanes, one long loop beats several short ones.
_LONG = 2**11
_WIDE = 32
_FREE = {"slice", "reshape", "broadcast_in_dim", "constant", "convert", "transpose", "iota"}
_CHEAP = {"add", "subtract", "multiply", "negate", "abs", "maximum", "minimum", "sign"}
_CHEAP |= {"select", "compare", "and", "or", "not", "call"}
_CHEAP |= {"xor", "shift_right_logical", "bitcast_convert"}


def rewrite(module: ir.Module) -> Counter[str]:
    """Change the module in place, and count how often each of REWRITES was made."""
    with module.context, ir.Location.unknown():
        rewriter = _Rewriter(module)
        rewriter.function("main", looped=False)
        module.operation.verify()
    return rewriter.made


class _Rewriter:
    def __init__(self, module: ir.Module) -> None:
        functions = (f for f in module.body.operations if kind(f) == "func")
        self.bodies = {f.attributes["sym_name"].value: f.regions[0].blocks[0] for f in functions}
        self.visited: set[tuple[str, bool]] = set()
        self.store = Store(module)
        self.made: Counter[str] = Counter()

    def make(self, change: Rewrite, op: ir.OpView) -> bool:
        done = change in REWRITES and change(op, self.store)
        if done:
            self.made[change.__name__] += 1
        return done

    def function(self, name: str, looped: bool) -> None:
        if (name, looped) not in self.visited:
            self.visited.add((name, looped))
            self.block(self.bodies[name], looped)

    def block(self, block: ir.Block, looped: bool) -> None:
        costs: dict[ir.Value, int] = {}  # operations since the last stored value
        for op in list(block.operations):
            if kind(op) == "while":
                for region in op.regions:
                    self.block(region.blocks[0], looped=True)
            elif kind(op) == "call":
                self.function(op.attributes["callee"].value, looped)
            if not looped:
                continue
            if kind(op) == "reduce":
                if op.operands[0].type.rank - 1 not in list(op.attributes["dimensions"]):
                    self.make(rewrites.by_terms, op)  # XLA's own goes lane by lane
            elif any(map(fills_vectors, op.results)):
                cost = self.operation(op, sum(costs.get(x, 0) for x in op.operands))
                costs |= {x: cost for x in op.results if fills_vectors(x)}

    def operation(self, op: ir.OpView, cost: int) -> int:
        """What it takes to compute its results again, once rewritten. Its operands take `cost`."""
        name = kind(op)
        spreads = name == "broadcast_in_dim" and size(op.result) > size(op.operands[0])
        if spreads and cost >= _DEAR and self.make(rewrites.store_spread, op):
            return 0
        if cost and self.make(rewrites.store_flattened, op):
            return 0
        if name in _FREE:
            return cost
        if name == "concatenate" and cost and _is_few_rows(op):
            self.make(rewrites.by_rows, op)
        if name not in _CHEAP:
            return 0
        cost += _DEAR if name == "call" else 1
        shared = any(_is_shared(x, cost) for x in op.results if fills_vectors(x))
        if shared and self.make(rewrites.store_shared, op):
            return 0
        return cost


def _is_few_rows(op: ir.OpView) -> bool:
    of_lanes = op.attributes["dimension"].value == op.result.type.rank - 1
    return 2 < len(op.operands) <= rewrites.UNROLLED and not of_lanes


def _is_shared(x: ir.Value, cost: int) -> bool:
    """Whether computing it for each of its users would cost more than storing it."""
    if x.type.shape[-1] < _WIDE and size(x) > _LONG:
        return False
    users = [kind(use.owner) for use in x.uses]
    return len(users) > 1 and (cost >= _DEAR or users.count("slice") > 1)

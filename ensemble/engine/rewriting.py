"""The loops of a lowered program, in the forms for which XLA makes good CPU code.

Left alone, it computes a shared term again for each row that uses it, and makes scalar or masked
code for a concatenation, a choice by lane, and a sum over rows. Only the order of
a sum's terms changes.
"""

from functools import reduce

import numpy as np
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func, stablehlo

_DEAR = 4  # operations, which cost about as much as storing their result
_UNROLLED = 8  # the most parts that XLA computes within one loop over the lanes
_TERMS = 16  # the most rows that are reduced in one pass
_WIDE = 32  # lanes, below which a choice by lane is as quick as arithmetic on bits
_LONG = 2**11  # numbers in fewer lanes, beyond which one long loop beats several short ones
_FREE = {"slice", "reshape", "broadcast_in_dim", "constant", "convert", "transpose", "iota"}
_CHEAP = {"add", "subtract", "multiply", "negate", "abs", "maximum", "minimum", "sign"}
_CHEAP |= {"select", "compare", "and", "or", "not", "call"}


def rewrite(module: ir.Module) -> None:
    """Change the module in place."""
    with module.context, ir.Location.unknown():
        _Rewriter(module).function("main", looped=False)


def _kind(op: "ir.OpView | ir.Block") -> str:
    """The operation's name without its dialect. A block, which owns its arguments, has none."""
    return "" if isinstance(op, ir.Block) else op.operation.name.partition(".")[2]


def _is_real(x: ir.Value) -> bool:
    """Whether it is an array of doubles, and not just one."""
    return isinstance(x.type.element_type, ir.F64Type) and x.type.rank > 0


def _size(x: ir.Value) -> int:
    return int(np.prod(x.type.shape))


def _slice(x: ir.Value, axis: int, first: int, count: int) -> ir.Value:
    low, high = [0] * x.type.rank, list(x.type.shape)
    low[axis], high[axis] = first, first + count
    return stablehlo.slice(x, low, high, [1] * x.type.rank)


class _Rewriter:
    def __init__(self, module: ir.Module) -> None:
        self.module = module
        functions = (f for f in module.body.operations if _kind(f) == "func")
        self.bodies = {f.attributes["sym_name"].value: f.regions[0].blocks[0] for f in functions}
        self.visited: set[tuple[str, bool]] = set()
        self.identities: dict[str, str] = {}

    def function(self, name: str, looped: bool) -> None:
        if (name, looped) not in self.visited:
            self.visited.add((name, looped))
            self.block(self.bodies[name], looped)

    def block(self, block: ir.Block, looped: bool) -> None:
        costs: dict[ir.Value, int] = {}  # operations since the last stored value
        ops = list(block.operations)
        for op, following in zip(ops, ops[1:], strict=False):
            if (kind := _kind(op)) == "while":
                for region in op.regions:
                    self.block(region.blocks[0], True)
            elif kind == "call":
                self.function(op.attributes["callee"].value, looped)
            if looped and kind == "reduce":
                self.by_terms(op)
            elif looped:
                cost = sum(costs.get(x, 0) for x in op.operands)
                with ir.InsertionPoint(following):
                    costs |= {x: self.value(op, x, cost) for x in op.results if _is_real(x)}

    def value(self, op: ir.OpView, x: ir.Value, cost: int) -> int:
        """What it takes to compute x again, once rewritten. Its operands take `cost`."""
        spread = (kind := _kind(op)) == "broadcast_in_dim" and _size(x) > _size(op.operands[0])
        if spread and cost >= _DEAR:
            with ir.InsertionPoint(op):
                op.operands[0] = self.stored(op.operands[0])
            return 0
        if kind in _FREE:
            return cost
        if kind == "concatenate" and cost:
            self.by_rows(op)
        if kind not in _CHEAP or (kind == "select" and self.by_bits(op)):
            return 0
        cost += _DEAR if kind == "call" else 1
        users = [_kind(use.owner) for use in x.uses]
        narrow = x.type.shape[-1] < _WIDE and _size(x) > _LONG
        if len(users) > 1 and (cost >= _DEAR or users.count("slice") > 1) and not narrow:
            self.store(x)
            return 0
        return cost

    def by_terms(self, op: ir.OpView) -> None:
        """A reduction over rows, as operations on whole rows. XLA's own goes lane by lane."""
        terms, total = op.operands[0], op.results[0]
        axes, body = list(op.attributes["dimensions"]), list(op.regions[0].blocks[0].operations)
        if len(body) != 2 or terms.type.rank - 1 in axes or 0 in terms.type.shape:
            return

        def join(a: ir.Value, b: ir.Value) -> ir.Value:
            return ir.Operation.create(body[0].operation.name, [a.type], [a, b]).result

        def rows(x: ir.Value, axis: int) -> list[ir.Value]:
            """At most a few single rows that reduce to the same as x."""
            count = x.type.shape[axis]
            if count <= _TERMS:
                return [_slice(x, axis, k, 1) for k in range(count)]
            x, size = self.stored(x), count // _UNROLLED
            folded = reduce(join, (_slice(x, axis, k * size, size) for k in range(_UNROLLED)))
            rest = (_slice(x, axis, k, 1) for k in range(size * _UNROLLED, count))
            return [*rows(self.stored(folded), axis), *rest]

        with ir.InsertionPoint(op):
            for axis in axes:
                terms = self.stored(reduce(join, rows(terms, axis)))
            start = stablehlo.broadcast_in_dim(total.type, op.operands[1], [])
            total.replace_all_uses_with(join(start, stablehlo.reshape(total.type, terms)))

    def stored(self, x: ir.Value) -> ir.Value:
        """x, which XLA must now compute once and keep: it cannot see through this call."""
        if (key := str(x.type)) not in self.identities:
            self.identities[key] = f"stored{len(self.identities)}"
            with ir.InsertionPoint(self.module.body):
                made = func.FuncOp(self.identities[key], ([x.type], [x.type]), visibility="private")
                with ir.InsertionPoint(body := made.add_entry_block()):
                    func.ReturnOp([body.arguments[0]])
        call = func.CallOp([x.type], self.identities[key], [x])
        mark = ir.DictAttr.get({"inlineable": ir.StringAttr.get("false")})
        call.attributes["mhlo.frontend_attributes"] = mark
        return call.result

    def store(self, x: ir.Value) -> None:
        new = self.stored(x)
        x.replace_all_uses_except(new, new.owner.operation)

    def by_rows(self, op: ir.OpView) -> None:
        """A concatenation of single rows, as each one written into its place."""
        whole, axis = op.result.type, op.attributes["dimension"].value
        single = all(part.type.shape[axis] == 1 for part in op.operands)
        if not single or not 2 < len(op.operands) <= _UNROLLED or axis == whole.rank - 1:
            return

        def number(x: np.generic) -> ir.Value:
            return stablehlo.constant(ir.DenseElementsAttr.get(np.array(x)))

        result = stablehlo.broadcast_in_dim(whole, number(np.float64(0)), [])
        for row, part in enumerate(op.operands):
            corner = [number(np.int64(row * (k == axis))) for k in range(whole.rank)]
            result = stablehlo.dynamic_update_slice(result, part, corner)
        op.result.replace_all_uses_with(result)

    def by_bits(self, op: ir.OpView) -> bool:
        """A choice by lane between two whole arrays, as arithmetic on bits, if it is one."""
        spread, *choices = op.operands
        if _kind(spread.owner) != "broadcast_in_dim" or any(_kind(x.owner) for x in choices):
            return False
        if not (mask := spread.owner.operands[0]).type.rank or mask.type.shape[-1] < _WIDE:
            return False

        def bits(like: ir.Value) -> ir.Type:
            return ir.RankedTensorType.get(like.type.shape, ir.IntegerType.get_signless(64))

        ones = self.stored(stablehlo.negate(stablehlo.convert(bits(mask), mask)))
        axes = spread.owner.attributes["broadcast_dimensions"]
        ones = stablehlo.broadcast_in_dim(bits(spread), ones, axes)
        a, b = (stablehlo.bitcast_convert(bits(x), x) for x in choices)
        both = stablehlo.or_(stablehlo.and_(a, ones), stablehlo.and_(b, stablehlo.not_(ones)))
        op.result.replace_all_uses_with(stablehlo.bitcast_convert(op.result.type, both))
        return True

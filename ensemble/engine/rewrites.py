"""Each change that we make to a lowered program, with what it needs to keep the program's meaning.

A rewrite checks its needs, and says whether it was made. Whether it pays is for `rewriting.py`.
"""

from functools import reduce

import numpy as np
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func, stablehlo

UNROLLED = 8  # the most parts that XLA computes within one loop over the lanes
_TERMS = 16  # the most rows that are reduced in one pass
_IN_ANY_ORDER = {"add", "multiply", "maximum", "minimum", "and", "or"}


def kind(op: "ir.OpView | ir.Block") -> str:
    """The operation's name without its dialect. A block, which owns its arguments, has none."""
    return "" if isinstance(op, ir.Block) else op.operation.name.partition(".")[2]


def size(x: ir.Value) -> int:
    """How many numbers the array holds."""
    return int(np.prod(x.type.shape))


def is_real(x: ir.Value) -> bool:
    """Whether it is an array of doubles, and not just one."""
    return isinstance(x.type.element_type, ir.F64Type) and x.type.rank > 0


def fills_vectors(x: ir.Value) -> bool:
    """Whether it is an array of doubles, or of the random bits that some are made from."""
    return is_real(x) or (str(x.type.element_type) == "ui64" and x.type.rank > 0)


class Store:
    """Values that XLA must compute once and keep, since it cannot see through a certain call.

    The call returns its argument, so this needs nothing of a value.
    """

    def __init__(self, module: ir.Module) -> None:
        self._module = module
        self._identities: dict[str, str] = {}

    def kept(self, x: ir.Value) -> ir.Value:
        """A stored copy of x, made at the current place."""
        key = str(x.type)
        if key not in self._identities:
            name = self._identities[key] = f"stored{len(self._identities)}"
            with ir.InsertionPoint(self._module.body):
                made = func.FuncOp(name, ([x.type], [x.type]), visibility="private")
                body = made.add_entry_block()
                with ir.InsertionPoint(body):
                    func.ReturnOp([body.arguments[0]])
        call = func.CallOp([x.type], self._identities[key], [x])
        mark = ir.DictAttr.get({"inlineable": ir.StringAttr.get("false")})
        call.attributes["mhlo.frontend_attributes"] = mark
        return call.result


def store_shared(op: ir.OpView, store: Store) -> bool:
    """What the operation gives, stored for all its users. It needs an array that several use."""
    shared = [x for x in op.results if fills_vectors(x) and len(list(x.uses)) > 1]
    with ir.InsertionPoint.after(op):
        for x in shared:
            kept = store.kept(x)
            x.replace_all_uses_except(kept, kept.owner.operation)
    return bool(shared)


def store_spread(op: ir.OpView, store: Store) -> bool:
    """What is about to be repeated along an axis, stored first. It needs a broadcast."""
    if kind(op) != "broadcast_in_dim":
        return False
    with ir.InsertionPoint(op):
        op.operands[0] = store.kept(op.operands[0])
    return True


def store_flattened(op: ir.OpView, store: Store) -> bool:
    """What is about to lose an axis, stored first. It needs a reshape that joins axes.

    XLA would compute it in one long loop, and find each number's place by integer division.
    """

    def long_axes(x: ir.Value) -> int:
        return sum(length > 1 for length in x.type.shape)

    if kind(op) != "reshape" or long_axes(op.result) >= long_axes(op.operands[0]):
        return False
    with ir.InsertionPoint(op):
        op.operands[0] = store.kept(op.operands[0])
    return True


def by_terms(op: ir.OpView, store: Store) -> bool:
    """A reduction, as operations on whole rows.

    It needs one array that is not empty, whose terms are joined by one operation that may take
    them in any order. Only the rounding of a sum or a product can then change.
    """
    if kind(op) != "reduce" or len(op.results) != 1 or not size(op.operands[0]):
        return False
    block = op.regions[0].blocks[0]
    joining, *rest = block.operations
    is_one_join = len(rest) == 1 and list(rest[0].operands) == list(joining.results)
    if not is_one_join or kind(joining) not in _IN_ANY_ORDER:
        return False
    if set(joining.operands) != set(block.arguments):
        return False

    def join(a: ir.Value, b: ir.Value) -> ir.Value:
        return ir.Operation.create(joining.operation.name, [a.type], [a, b]).result

    def rows(x: ir.Value, axis: int) -> list[ir.Value]:
        """At most a few single rows that reduce to the same as x."""
        count = x.type.shape[axis]
        if count <= _TERMS:
            return [_slice(x, axis, first=k, count=1) for k in range(count)]
        x = store.kept(x)
        each = count // UNROLLED
        parts = (_slice(x, axis, first=k * each, count=each) for k in range(UNROLLED))
        folded = reduce(join, parts)
        left_over = (_slice(x, axis, first=k, count=1) for k in range(each * UNROLLED, count))
        return [*rows(store.kept(folded), axis), *left_over]

    terms, first = op.operands
    total = op.results[0]
    with ir.InsertionPoint(op):
        for axis in op.attributes["dimensions"]:
            terms = store.kept(reduce(join, rows(terms, axis)))
        start = stablehlo.broadcast_in_dim(total.type, first, [])
        total.replace_all_uses_with(join(start, stablehlo.reshape(total.type, terms)))
    return True


def _slice(x: ir.Value, axis: int, first: int, count: int) -> ir.Value:
    low, high = [0] * x.type.rank, list(x.type.shape)
    low[axis], high[axis] = first, first + count
    return stablehlo.slice(x, low, high, [1] * x.type.rank)


def by_rows(op: ir.OpView, store: Store) -> bool:
    """A concatenation, as each part written into its place.

    It needs doubles, and each part to be exactly one row: the k-th is written at row k.
    """
    if kind(op) != "concatenate" or not is_real(op.result):
        return False
    whole = op.result.type
    axis = op.attributes["dimension"].value
    if any(part.type.shape[axis] != 1 for part in op.operands):
        return False

    def number(x: np.generic) -> ir.Value:
        return stablehlo.constant(ir.DenseElementsAttr.get(np.array(x)))

    with ir.InsertionPoint(op):
        result = stablehlo.broadcast_in_dim(whole, number(np.float64(0)), [])
        for row, part in enumerate(op.operands):
            corner = [number(np.int64(row if k == axis else 0)) for k in range(whole.rank)]
            result = stablehlo.dynamic_update_slice(result, part, corner)
    op.result.replace_all_uses_with(result)
    return True

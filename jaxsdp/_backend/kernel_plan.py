"""Which small operations of a StableHLO block can share a kernel. `kernels` has the reason, and does the rewriting.

A value needs a kernel if it is a reduction, if something that XLA cannot fuse reads it, or if it is too costly for XLA
to compute again in each reader. Those of one shape go together as soon as the most urgent of them is due.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from jax.extend.mlir import ir

# Entries that a shared kernel may read for one result. It is not vectorised, so a larger one would run slower.
_MOST_ENTRIES = 2**14
_MOST_RESULTS = 2**10  # entries of a result, for the same reason

_COSTLY = {"divide", "exponential", "log", "log_plus_one", "power", "remainder", "rsqrt", "sqrt", "cosine", "sine"}
_ENTRYWISE = _COSTLY | {
    *("abs", "add", "and", "ceil", "clamp", "compare", "convert", "floor", "is_finite", "maximum", "minimum"),
    *("multiply", "negate", "not", "or", "select", "shift_right_logical", "sign", "subtract", "xor"),
}
_MOVES = {
    *("broadcast_in_dim", "concatenate", "dynamic_slice", "gather", "iota", "pad", "reshape", "reverse", "slice"),
    "transpose",
}


def name_of(op: ir.Operation) -> str:
    return op.name.removeprefix("stablehlo.")


def shape_of(value: ir.Value) -> tuple[int, ...]:
    return tuple(getattr(value.type, "shape", ()))


def is_small(value: ir.Value) -> bool:
    kind = getattr(value.type, "element_type", None)
    return isinstance(kind, ir.FloatType | ir.IntegerType) and 0 < math.prod(shape_of(value)) <= _MOST_ENTRIES


def float_width(value: ir.Value) -> int:
    kind = getattr(value.type, "element_type", None)
    return kind.width if isinstance(kind, ir.FloatType) else 0


def _squeezed(value: ir.Value) -> tuple[int, ...]:
    return tuple(length for length in shape_of(value) if length != 1)


class Family(NamedTuple):
    """What the results of one kernel have in common."""

    shape: tuple[int, ...]  # without the axes of length 1
    width: int  # in bits, of those that are floats


@dataclass(eq=False)
class Node:
    op: ir.Operation
    number: int
    inputs: list["Node"]
    readers: list["Node"] = field(default_factory=list)
    is_entrywise: bool = False  # each entry of the result comes from the same entry of the inputs
    is_view: bool = False
    is_fusible: bool = False
    is_reduction: bool = False
    is_constant: bool = False
    is_kernel: bool = True
    family: Family | None = None  # of the kernels that it may join

    @staticmethod
    def of(op: ir.Operation, number: int, inputs: list["Node"], has_outer_inputs: bool, usual_width: int) -> "Node":
        node, name = Node(op, number, inputs), name_of(op)
        for source in inputs:
            source.readers.append(node)
        node.is_fusible = name in _ENTRYWISE or name in _MOVES or name == "constant"
        node.is_constant = node.is_fusible and not has_outer_inputs and all(each.is_constant for each in inputs)
        node.is_reduction = name == "reduce" and len(op.results) == 1 and is_small(op.operands[0])
        if node.is_fusible or node.is_reduction:
            shape = _squeezed(op.results[0])
            node.is_view = name in ("reshape", "broadcast_in_dim") and _squeezed(op.operands[0]) == shape
            node.is_entrywise = name in _ENTRYWISE or node.is_view
            if is_small(op.result) and math.prod(shape) <= _MOST_RESULTS and not node.is_constant:
                node.family = Family(shape, float_width(op.result) or usual_width)
        return node


def _mark_kernels(nodes: list[Node]) -> None:
    """As XLA would, from the last operation to the first."""
    homes: dict[Node, set[Node | None]] = {}  # the kernels that compute a value, with None for a read at another entry
    is_stored: dict[Node, bool] = {}
    for node in reversed(nodes):
        if not node.is_fusible:
            homes[node] = {node}
            continue
        own: set[Node | None] = set()
        for reader in node.readers:
            own |= homes[reader] if reader.is_entrywise or reader.is_reduction else {None}
        is_stored[node] = any(
            is_stored[reader] if reader.is_view else not (reader.is_fusible or reader.is_reduction)
            for reader in node.readers
        )
        name = name_of(node.op)
        is_shared = (name in _COSTLY or name == "concatenate") and (len(own) > 1 or None in own)
        is_free = node.is_view or name in ("constant", "reshape")
        node.is_view |= name == "reshape"
        node.is_kernel = not is_free and (is_stored[node] or (is_shared and not node.is_constant))
        homes[node] = {node} if node.is_kernel else own


def schedule(nodes: list[Node]) -> Iterator[list[Node]]:
    """The kernels and the other operations, in groups that can run in this order. The block's end is the last node."""
    _mark_kernels(nodes)
    # For each node, the kernels that it reads, and whether it reads one only entry by entry, so that they may be one.
    reads: dict[Node, dict[Node, bool]] = {}
    for node in nodes:
        own = reads[node] = {}
        for source in node.inputs:
            for kernel, may_join in ({source: source.is_fusible} if source.is_kernel else reads[source]).items():
                own[kernel] = own.get(kernel, True) and may_join and node.is_entrywise and kernel.family == node.family
    kernels = [node for node in nodes[:-1] if node.is_kernel]
    height: dict[Node, int] = defaultdict(int)
    for node in reversed(kernels):
        for kernel, may_join in reads[node].items():
            height[kernel] = max(height[kernel], height[node] + (not may_join))
    done: set[Node] = set()
    while kernels:
        ready: dict[Family, list[Node]] = defaultdict(list)
        waiting, joined = [], set()
        for node in kernels:
            if not all(kernel in done or (may_join and kernel in joined) for kernel, may_join in reads[node].items()):
                waiting.append(node)
            elif node.family is None and all(kernel in done for kernel in reads[node]):
                done.add(node)
                yield [node]
            else:
                waiting.append(node)
                if node.family is not None:
                    ready[node.family].append(node)
                    joined.add(node)
        if ready:
            yield (group := max(ready.values(), key=lambda group: max(map(height.__getitem__, group))))
            done.update(group)
        kernels = [node for node in waiting if node not in done]
    yield nodes[-1:]

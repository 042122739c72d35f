"""Rewrite a StableHLO module so that XLA's CPU compiler makes fewer kernels of it.

A kernel takes some 10 ms to compile, nearly whatever is in it. XLA makes one for each array that is stored, and two or
three for a sum. Only a reduction of several arrays gives several results from one kernel. So small reductions with
results of one shape become one, and an array of that shape joins them as the sum of itself and a zero.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from jax.extend.mlir import ir, passmanager
from jax.extend.mlir.dialects import stablehlo as hlo
from jax.interpreters import mlir

from jaxsdp._backend.cpu_products import drop_precision, read_triangle_in_place
from jaxsdp._backend.kernel_plan import Node, float_width, is_small, name_of, schedule, shape_of

_CONTROL_FLOW = "while", "case", "if"
_MAY_HAVE_EFFECTS = *_CONTROL_FLOW, "custom_call"
_LONGEST_UNSPLIT = 32  # entries of a sum; XLA makes two kernels of a longer one, unless it has several operands


def with_shared_kernels(exported: jax.export.Exported) -> bytearray:
    """Serialised. One for an accelerator stays as it is."""
    if tuple(exported.platforms) == ("cpu",):
        with mlir.make_ir_context():
            share_kernels(module := ir.Module.parse(exported.mlir_module()))
            exported = replace(exported, mlir_module_serialized=mlir.module_to_bytecode(module))
    return exported.serialize()


def share_kernels(module: ir.Module) -> None:
    with module.context, ir.Location.unknown():
        functions = ir.SymbolTable(module.operation)
        main = functions["main"].regions[0].blocks[0]
        _inline(main, functions, set())
        _run(module, "symbol-dce,cse")
        _rewrite(main, max(map(float_width, main.arguments), default=0))
        _run(module, "cse")


def _inline(block: ir.Block, functions: ir.SymbolTable, flat: set[str]) -> None:
    """`flat` names the functions that have no calls left."""
    for op in [each.operation for each in block.operations]:
        for region in op.regions if name_of(op) in _CONTROL_FLOW else ():
            _inline(region.blocks[0], functions, flat)
        if op.name != "func.call":
            continue
        if (name := op.attributes["callee"].value) not in flat:  # type: ignore[attr-defined]
            _inline(functions[name].regions[0].blocks[0], functions, flat)
            flat.add(name)
        copy = functions[name].operation.clone(ip=False)
        body = copy.regions[0].blocks[0]
        for argument, value in zip(body.arguments, op.operands, strict=True):
            argument.replace_all_uses_with(value)
        *steps, end = body.operations
        for step in steps:
            step.move_before(op)
        for result, value in zip(op.results, end.operands, strict=True):
            result.replace_all_uses_with(value)
        op.erase()
        copy.erase()


def _run(module: ir.Module, passes: str) -> None:
    passmanager.PassManager.parse(f"builtin.module({passes})").run(module.operation)


def _rewrite(block: ir.Block, usual_width: int) -> set[ir.Value]:
    """Return the values that it reads from outside."""
    for op in [each.operation for each in block.operations][-2::-1]:
        if name_of(op) not in _MAY_HAVE_EFFECTS and not any(True for result in op.results for _ in result.uses):
            op.erase()
        elif name_of(op) == "dot_general":
            drop_precision(op)
            _sum_inner_product(op)
        elif name_of(op) == "custom_call":
            read_triangle_in_place(op)
    nodes: list[Node] = []
    makers: dict[ir.Value, Node] = {}
    outer: set[ir.Value] = set()
    for op in [each.operation for each in block.operations]:
        values = set(op.operands)
        for region in op.regions if name_of(op) in _CONTROL_FLOW else ():
            values |= _rewrite(region.blocks[0], usual_width)
        inputs = sorted({makers[value] for value in values if value in makers}, key=lambda node: node.number)
        outer |= (own := {value for value in values if value not in makers})
        nodes.append(Node.of(op, len(nodes), inputs, not all(map(_is_constant, own)), usual_width))
        makers |= dict.fromkeys(op.results, nodes[-1])
    placed: set[Node] = set()
    stored: set[Node] = set()
    for group in list(schedule(nodes)):
        inside = _fused_into(group, stored)
        for node in inside:
            if node not in placed and node is not nodes[-1]:
                node.op.move_before(nodes[-1].op)
        placed.update(inside)
        stored.update(group)
        if len(group) > 1 or (group[0].is_reduction and _length(group[0]) > _LONGEST_UNSPLIT):
            group = _with_shared_values(group, inside)
            stored.update(group)
            with ir.InsertionPoint(nodes[-1].op):
                _join(group, {node.op for node in inside})
    for node in reversed(nodes):
        if node not in placed:  # only code that an inner block has dropped read it
            node.op.erase()
    return outer - set(block.arguments)


def _is_constant(value: ir.Value) -> bool:
    return isinstance(value, ir.OpResult) and name_of(value.owner.operation) == "constant"


def _fused_into(group: list[Node], stored: set[Node]) -> list[Node]:
    found, pending = set(group), list(group)
    while pending:
        new = [source for source in pending.pop().inputs if source not in found and source not in stored]
        found.update(new)
        pending += new
    return sorted(found, key=lambda node: node.number)


def _with_shared_values(group: list[Node], inside: list[Node]) -> list[Node]:
    """A value between two results that is also read elsewhere is a result too, or XLA would repeat the first."""
    later, members = set(group), set(inside)
    for node in inside:
        if node.is_entrywise and not later.isdisjoint(node.inputs):
            later.add(node)
    return [node for node in inside if node in group or (node in later and not members.issuperset(node.readers))]


def _sum_inner_product(op: ir.Operation) -> None:
    left, right = op.operands
    axes = hlo.DotDimensionNumbers(op.attributes["dot_dimension_numbers"])
    summed, kept = list(axes.lhs_contracting_dimensions), list(axes.lhs_batching_dimensions)
    is_aligned = (summed, kept) == (list(axes.rhs_contracting_dimensions), list(axes.rhs_batching_dimensions))
    is_inner = is_aligned and kept == sorted(kept) and len(summed) + len(kept) == len(shape_of(left))
    if is_inner and left.type == right.type and is_small(left) and _kind(left) == _kind(op.result):
        with ir.InsertionPoint(op):
            (total,) = _reduce([hlo.multiply(left, right)], [_zero(left)], [None], summed)
        op.result.replace_all_uses_with(total)
        op.erase()


def _kind(value: ir.Value) -> ir.Type:
    return value.type.element_type


def _zero(like: ir.Value) -> ir.Value:
    """The one that changes no number by addition, not even its sign."""
    kind = _kind(like)
    number = ir.FloatAttr.get(kind, -0.0) if isinstance(kind, ir.FloatType) else ir.IntegerAttr.get(kind, 0)
    return hlo.constant(ir.DenseElementsAttr.get_splat(ir.RankedTensorType.get((), kind), number))


def _reshaped(value: ir.Value, shape: Sequence[int]) -> ir.Value:
    if shape_of(value) == tuple(shape):
        return value
    return hlo.reshape(ir.RankedTensorType.get(shape, _kind(value)), value)


def _length(node: Node) -> int:
    """Of the sum for one entry."""
    return math.prod(shape_of(node.op.operands[0])) // math.prod(shape_of(node.op.result)) if node.is_reduction else 1


def _terms(node: Node, shape: tuple[int, ...], length: int) -> tuple[ir.Value, ir.Value]:
    """The terms of each entry along a last axis of this length, and the number that fills it up."""
    if node.is_reduction:
        terms, filler = node.op.operands
        summed = list(node.op.attributes["dimensions"])  # type: ignore[call-overload]
        order = [axis for axis in range(len(shape_of(terms))) if axis not in summed] + summed
        terms = terms if order == sorted(order) else hlo.transpose(terms, order)
    else:
        terms, filler = node.op.result, _zero(node.op.result)
    terms, zeros = _reshaped(terms, (*shape, _length(node))), np.zeros(len(shape) + 1, int).tolist()
    missing = length - _length(node)
    return hlo.pad(terms, filler, zeros, [*zeros[1:], missing], zeros) if missing else terms, filler


def _join(group: list[Node], inside: set[ir.Operation]) -> None:
    assert group[0].family is not None
    shape, length = group[0].family.shape, max(2, *map(_length, group))
    shape = shape and (math.prod(shape),)  # or XLA may give the results different layouts, which it then refuses
    uses = [[(use.owner, use.operand_number) for use in node.op.result.uses] for node in group]
    members = group * (2 if len(group) == 1 else 1)
    terms, fillers = zip(*(_terms(node, shape, length) for node in members), strict=True)
    rules = [node.op.regions[0].blocks[0] if node.is_reduction else None for node in members]
    for node, own, result in zip(group, uses, _reduce(terms, fillers, rules, [len(shape)]), strict=False):
        result = _reshaped(result, shape_of(node.op.result))
        for reader, place in own:
            if reader.operation not in inside:
                reader.operands[place] = result


def _reduce(
    terms: Sequence[ir.Value], starts: Sequence[ir.Value], rules: Sequence[ir.Block | None], axes: list[int]
) -> list[ir.Value]:
    """Each array by its own rule, or by addition if it has none."""
    shape = [length for axis, length in enumerate(shape_of(terms[0])) if axis not in axes]
    op = hlo.ReduceOp([ir.RankedTensorType.get(shape, _kind(part)) for part in terms], terms, starts, axes)
    body = op.regions[0].blocks.append(*[start.type for start in starts] * 2)
    arguments = list(body.arguments)
    with ir.InsertionPoint(body):
        hlo.return_(list(map(_combined, rules, arguments, arguments[len(terms) :])))
    return list(op.results)


def _combined(rule: ir.Block | None, total: ir.Value, term: ir.Value) -> ir.Value:
    if rule is None:
        return hlo.add(total, term)
    values = dict(zip(rule.arguments, (total, term), strict=True))
    *steps, end = rule.operations
    for step in steps:
        copy = step.operation.clone()
        for place, operand in enumerate(step.operands):
            copy.operands[place] = values.get(operand, operand)  # type: ignore[call-overload]
        values |= zip(step.results, copy.results, strict=True)  # type: ignore[arg-type]
    return values[end.operands[0]]

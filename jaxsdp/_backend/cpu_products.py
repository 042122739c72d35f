"""Rewrite the products and triangular solves of a StableHLO module where XLA's CPU compiler is slow on them."""

from typing import Any

import numpy as np
from jax.extend.mlir import ir

from jaxsdp._backend.kernel_plan import name_of, shape_of


def drop_precision(product: ir.Operation) -> None:
    """A CPU keeps all digits anyway. If they are asked for, XLA takes six times as long over a matrix and a vector."""
    if "precision_config" in product.attributes:
        del product.attributes["precision_config"]


def read_triangle_in_place(call: Any) -> None:
    """A transpose by columns is the matrix by rows. XLA would copy it, which takes longer than to solve with it."""
    triangle = call.operands[0] if "trsm" in call.attributes["call_target_name"].value else None
    if not isinstance(triangle, ir.OpResult):
        return
    source: Any = triangle.owner.operation
    *batch, rows, columns = range(len(shape_of(triangle)))
    if name_of(source) == "transpose" and list(source.attributes["permutation"]) == (axes := [*batch, columns, rows]):
        layout, *others = call.attributes["operand_layouts"]
        layout = ir.DenseIntElementsAttr.get(np.take(axes, np.array(layout)), type=ir.IndexType.get())
        call.operands[0], call.attributes["operand_layouts"] = source.operands[0], ir.ArrayAttr.get([layout, *others])

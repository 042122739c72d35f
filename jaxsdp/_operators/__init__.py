"""The linear map A in its dense and sparse forms, and sparse matrices for the low-rank method."""

from jaxsdp._operators.dense import DenseOperator
from jaxsdp._operators.protocol import Operator
from jaxsdp._operators.sparse import SparseOperator, SparsePattern, plan_pattern

__all__ = ["DenseOperator", "Operator", "SparseOperator", "SparsePattern", "plan_pattern"]

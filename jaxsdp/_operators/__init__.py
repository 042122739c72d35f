"""The linear map A, dense or sparse: its products and its Schur matrix."""

from jaxsdp._operators.dense import DenseOperator
from jaxsdp._operators.protocol import Operator
from jaxsdp._operators.sparse import SparseOperator, SparsePattern, plan_pattern

__all__ = ["DenseOperator", "Operator", "SparseOperator", "SparsePattern", "plan_pattern"]

"""How the solves of a layer's call ended."""

from typing import NamedTuple

import jax
from jax import Array

from jaxsdp._core.results import Warm


class _Flags(NamedTuple):
    status: Array
    centered: Array
    steps: Array


@jax.tree_util.register_pytree_node_class
class Details(_Flags):
    """Each field has the batch's shape. It unpacks into the first three.

    Attributes:
        status: PRIMAL_INFEASIBLE is an infeasible model, and DUAL_INFEASIBLE an unbounded one.
        centered: Whether the derivatives of the variables can be trusted.
        steps: The number of steps.
        value: The model's optimal value, with its sense and its constant. Its derivative needs no linear solve.
        state: To pass to a later call as `warm_start`.
    """

    value: Array
    state: Warm

    @classmethod
    def of(cls, status: Array, centered: Array, steps: Array, value: Array, state: Warm) -> "Details":
        details = cls(status, centered, steps)
        details.value, details.state = value, state
        return details

    def tree_flatten(self) -> tuple[tuple, None]:
        return (*self, getattr(self, "value", None), getattr(self, "state", None)), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple) -> "Details":
        return cls.of(*parts)

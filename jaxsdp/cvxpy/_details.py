"""How the solves of a layer's call ended."""

from typing import NamedTuple

from jax import Array

from jaxsdp._core.results import Warm


class Details(NamedTuple):
    """Each field has the batch's shape.

    Attributes:
        status: PRIMAL_INFEASIBLE is an infeasible model, and DUAL_INFEASIBLE an unbounded one.
        centered: Whether the derivatives of the variables can be trusted.
        steps: The number of steps.
        value: The model's optimal value, with its sense and its constant. Its derivative needs no
            linear solve.
        state: To pass to a later call as `warm_start`.
    """

    status: Array
    centered: Array
    steps: Array
    value: Array
    state: Warm

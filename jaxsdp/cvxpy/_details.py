"""The record in which a layer reports how its solves ended."""

from typing import NamedTuple

from jax import Array

from jaxsdp._core.results import Warm


class Details(NamedTuple):
    """How the solves of one call of a layer ended. Every field has the call's batch axes.

    Attributes:
        status: The integer value of a `Status`. `PRIMAL_INFEASIBLE` means that the model is
            infeasible, and `DUAL_INFEASIBLE` that it is unbounded.
        centered: Whether the derivatives of the variables can be trusted.
        steps: The number of steps that the solver took.
        value: The model's optimal value, as `problem.value` would give it. Its derivative needs no
            linear solve.
        state: The solver's final point. Pass it as `warm_start` to begin a later call there.
    """

    status: Array
    centered: Array
    steps: Array
    value: Array
    state: Warm

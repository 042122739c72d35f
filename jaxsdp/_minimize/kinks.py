"""The kinds of kink, and the operation that stands for a kink in a jaxpr.

A *kink* is a convex or concave function that is not smooth, such as `abs` or a norm. To *lift* a
kink is to replace it by a new variable, which a constraint holds above it.
"""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.internals import JaxprEqn, Primitive, define_rules
from jaxsdp._backend.linalg import adjoint


class Kink(enum.Enum):
    """What a kink computes from its argument. The value is its name in a message."""

    ABSOLUTE = "abs"  # of each real entry

    # These act along the last axis.
    LARGEST = "maximum"
    SMALLEST = "minimum"
    BREAKPOINT = "breakpoint"  # the larger of two tangents of a piecewise function
    TOP_SUM = "sum of the largest entries"
    RUNNING_MAX = "running maximum"
    GROUP_MAX = "maximum of a group"
    LENGTH = "norm"
    FORM = "root of a quadratic form"  # It is a norm only where it is meant to be convex.

    # These act on each matrix of a stack.
    HIGHEST = "largest eigenvalue"
    LOWEST = "smallest eigenvalue"
    TRACE_NORM = "sum of absolute eigenvalues"
    NUCLEAR_NORM = "nuclear norm"

    # These two are no kinks, but are lifted in the same way. See `loops.py`.
    STATES = "loop"
    DYNAMICS = "dynamics"

    # The others cannot be lifted.
    UNSUPPORTED = "order"  # It is refused.
    SWITCH = "switch"  # A comparison, or any other operation that the solver takes for smooth.
    RULE = "rule"  # The same inside a function with its own derivative, such as `softplus`.
    ROOT = "root"  # A square root is a kink only where it is meant to be convex.

    @property
    def sign(self) -> int:
        """1 if the kink is convex, and −1 if it is concave."""
        return -1 if self in (Kink.SMALLEST, Kink.LOWEST) else 1

    @property
    def is_mark(self) -> bool:
        """Whether it only records where the caller wrote something that cannot be lifted."""
        return self in (Kink.SWITCH, Kink.RULE, Kink.ROOT)

    @property
    def is_of_loop(self) -> bool:
        """Whether it stands for the states of a loop, or for their equations."""
        return self in (Kink.STATES, Kink.DYNAMICS)

    @property
    def is_rising(self) -> bool:
        """Whether the kink never falls when an entry of its argument rises."""
        extremes = Kink.LARGEST, Kink.SMALLEST, Kink.BREAKPOINT
        return self in (*extremes, Kink.TOP_SUM, Kink.RUNNING_MAX, Kink.GROUP_MAX)


class Operands(NamedTuple):
    """The inputs of a kink.

    Attributes:
        argument: The array of which the kink is a function.
        detail: For a weighted norm, the `dropped` part of its square. For `GROUP_MAX`, the group
            of each entry. For `DYNAMICS`, the states that the argument must equal.
    """

    argument: Array
    detail: Array | None = None


# Its inputs are the kink's value as the caller computes it, and then the `Operands`.
KINK = Primitive("kink")
KINK.def_abstract_eval(lambda value, *operands, **parameters: value)


def named_kink(kind: Kink, name: str, value: Array, *operands: Array, count: int = 0) -> Array:
    """Record in the jaxpr that `value` is a kink of these operands, and return it.

    Args:
        kind: What the kink computes.
        name: What a message calls it, such as "abs at model.py:12".
        value: The result, computed by ordinary operations.
        operands: The fields of `Operands`.
        count: For `TOP_SUM`, how many entries are added up.
    """
    return KINK.bind(value, *operands, kind=kind, name=name, count=count)


def marked(kind: Kink, name: str, value: Array) -> Array:
    """Record that `value` comes from an operation that cannot be lifted, and return it."""
    return named_kink(kind, name, value, value)


def kind_of(eqn: JaxprEqn) -> Kink | None:
    """Return the kind of a kink, or None for any other operation."""
    return eqn.params["kind"] if eqn.primitive is KINK else None


def dilation(M: Array) -> Array:
    """Return the Hermitian matrix whose eigenvalues are M's singular values, with either sign."""
    first, last = (jnp.zeros((*M.shape[:-2], n, n), M.dtype) for n in M.shape[-2:])
    return jnp.block([[first, M], [adjoint(M), last]])


def _batch(
    batch: object, arrays: Sequence[Array], axes: Sequence[int | None], **parameters: object
) -> tuple[Array, int]:
    """Apply a kink to a batch. Every kind allows leading axes, so the batch moves to the front."""
    pairs = list(zip(arrays, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)

    def in_front(array: Array, axis: int | None) -> Array:
        if axis is None:
            return jnp.broadcast_to(array, (size, *array.shape))
        return jnp.moveaxis(array, axis, 0)

    return KINK.bind(*map(in_front, arrays, axes), **parameters), 0


define_rules(KINK, batch=_batch)

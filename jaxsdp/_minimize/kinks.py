"""The kinds of kink, and the operation that stands for one in a jaxpr."""

import enum
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.internals import Primitive, define_rules
from jaxsdp._backend.linalg import adjoint


class Kink(enum.Enum):
    """What a kink makes of its argument. The value is its name in a message."""

    ABSOLUTE = "abs"  # of each real entry
    LARGEST = "maximum"  # these three along the last axis
    SMALLEST = "minimum"
    LENGTH = "norm"
    HIGHEST = "largest eigenvalue"  # these four of each matrix
    LOWEST = "smallest eigenvalue"
    TRACE_NORM = "sum of absolute eigenvalues"
    NUCLEAR_NORM = "nuclear norm"
    # The others have no epigraph.
    UNSUPPORTED = "order"  # It is refused.
    SWITCH = "switch"  # A comparison, or a kink in a loop or branch. It is taken for smooth.
    RULE = "rule"  # The same inside a function with its own derivative, such as `softplus`.
    ROOT = "root"  # A square root is a kink only where it is meant to be convex.

    @property
    def sign(self) -> int:
        """1 if it is convex, and −1 if it is concave."""
        return -1 if self in (Kink.SMALLEST, Kink.LOWEST) else 1

    @property
    def is_mark(self) -> bool:
        """Whether it only records where the caller wrote something that cannot be lifted."""
        return self in (Kink.SWITCH, Kink.RULE, Kink.ROOT)


def dilation(M: Array) -> Array:
    """The Hermitian matrix whose eigenvalues are M's singular values, with either sign."""
    first, last = (jnp.zeros((*M.shape[:-2], n, n), M.dtype) for n in M.shape[-2:])
    return jnp.block([[first, M], [adjoint(M), last]])


# Its inputs are its value as the caller computes it, and its argument. A weighted norm has a third,
# the `dropped` part of its square. The parameters are its `kind`, and its `name` in a message.
KINK = Primitive("kink")
KINK.def_abstract_eval(lambda value, *arguments, **parameters: value)


def _batch(
    batch: object, arrays: Sequence[Array], axes: Sequence[int | None], **parameters: object
) -> tuple[Array, int]:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)

    def in_front(array: Array, axis: int | None) -> Array:
        if axis is None:
            return jnp.broadcast_to(array, (size, *array.shape))
        return jnp.moveaxis(array, axis, 0)

    return KINK.bind(*map(in_front, arrays, axes), **parameters), 0


define_rules(KINK, batch=_batch)

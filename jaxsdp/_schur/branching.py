"""Decide whether an interior step branches around the work that it does not need.

An accelerator waits for the host at every branch, and at every test of a loop. So a step that is
cheap on its device is *straight*: it does all its stages and selects among their results. It then
reads five predicates: one of the outer loop, one to tell a step from an entry, and one each for a
factor that failed, a solve that needs CG, and a point that is lifted. Free variables add one for
their own factor.
"""

from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar

from jax import Array

from jaxsdp._backend.devices import is_for_accelerator
from jaxsdp._backend.tracing import select, when
from jaxsdp._cones import Cone, Space

T = TypeVar("T")

# A step is straight if a Cholesky factor and one change of frame take fewer operations than these.
# A CPU branches in about a microsecond, which allows a block of order 13 or 30 constraints. A wait
# also empties an accelerator's queue of kernels, so that may spend 0.2 ms: a block of order 1,300
# or 3,000 constraints.
_CPU_OPERATIONS = 1e4
_ACCELERATOR_OPERATIONS = 1e10
# Moving an entry of a vector through memory takes as long as this many operations of a product.
_OPERATIONS_OF_AN_ENTRY = 500


class _Sized(Protocol):
    """The parts of a problem's data that give its sizes."""

    @property
    def space(self) -> Space: ...

    @property
    def b(self) -> Array: ...


def is_straight(cones: Iterable[Cone], m: int) -> bool:
    """Whether a step on these cones and m constraints is straight on the present device."""
    operations = m**3 / 3
    for cone in cones:
        each = 4 * cone.size**3 if cone.is_matrix else _OPERATIONS_OF_AN_ENTRY * cone.size
        operations += cone.count * each
    return operations <= (_ACCELERATOR_OPERATIONS if is_for_accelerator() else _CPU_OPERATIONS)


def only_when(data: _Sized, condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """Return `compute()` if the condition holds. A straight step computes it in either case."""
    if is_straight(data.space.cones, len(data.b)):
        return select(condition, compute(), otherwise)
    return when(condition, compute, otherwise)

"""What a way to factor the Schur matrix M provides."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

from jax import Array

from jaxsdp._backend.triangle import SHIFT_FLOOR
from jaxsdp._cones import Metrics, Space
from jaxsdp._operators import Operator
from jaxsdp._schur.curvature import Hessian

# A factor that leaves out terms of low rank is shifted by this power of ε, since the rest may be singular.
LOW_RANK_SHIFT_POWER = 0.8
# Woodbury's identity leaves an error that the weight of an active constraint multiplies by up to 1/ε.
# A second pass removes it.
WOODBURY_PASSES = 2


class UnformedHessian(NamedTuple):
    """For a preconditioner that probes the Hessian in a basis of its own."""

    product: Callable[[Array], Array]
    diagonal: Array
    largest_array: int  # of a product


class Shift(NamedTuple):
    """What is added to M's diagonal."""

    relative: Array  # to each entry, against round-off; a factorisation that fails raises it
    proximal: Array  # one number or one for each row, which holds y still along dependent rows
    hessian: Hessian | None = (
        None  # for a factor that was planned with its `Curvature`, and is not `uses_qr`
    )
    unformed: UnformedHessian | None = None

    @property
    def floor(self) -> float:
        """A smooth problem's rows are in any units, so none may be measured by another. Its empty ones are proximal."""
        return SHIFT_FLOOR if self.hessian is None else 0.0


class Factor(Protocol):
    @property
    def shift(self) -> Array:
        """The relative shift of M's diagonal that the factorisation took."""

    def solve(self, rows: Array) -> Array:
        """M⁻¹r for each row r."""


class Factoring(Protocol):
    """Planned from the pattern, and bound to A's values once for each solve."""

    @property
    def borders_free(self) -> bool:
        """Whether it can afford a solve for each free variable. If not, their weight is a proximal term."""

    @property
    def qr_is_costly(self) -> bool:
        """Whether a `uses_qr` factor costs about ten others, as where it must form the matrix in a slower way."""

    def bind(self, A: Operator, space: Space) -> Self: ...

    def factor(self, metrics: Metrics, least: Shift, uses_qr: Array | None) -> Factor:
        """Start from the least shift. `uses_qr` prefers digits to speed, and None spares compiling that way."""


class Offer(NamedTuple):
    """What a way would cost, in the units of `costs`. Most of its planning waits until it is taken."""

    cost: float  # of assembling, factoring and the solves of one step
    held: float  # numbers in memory
    build: Callable[[], Factoring]
    dense_order: int = 0  # of the dense matrix, or zero for a sparse factor

"""What a way to factor the Schur matrix M provides.

A way comes in three stages. Its `Offer` tells the planner what it would cost. Its `Factoring` holds
the index arrays that it has planned from the pattern. Each step makes a `Factor` from those.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

from jax import Array

from jaxsdp._backend.triangle import SHIFT_FLOOR
from jaxsdp._cones import Metrics, Space
from jaxsdp._operators import Operator
from jaxsdp._schur.curvature import Hessian

# A factor that leaves out terms of low rank is shifted by ε to this power, since the rest of the
# matrix may be singular.
LOW_RANK_SHIFT_POWER = 0.8
# Woodbury's identity leaves an error that the weight of an active constraint multiplies by up to
# 1/ε. A second pass removes it.
WOODBURY_PASSES = 2


class UnformedHessian(NamedTuple):
    """A Hessian by its products, for a preconditioner that probes it in a basis of its own."""

    product: Callable[[Array], Array]
    diagonal: Array
    largest_array: int  # One product makes an array with so many entries.


class Shift(NamedTuple):
    """What is added to A W A* to make M."""

    relative: Array  # This share of each diagonal entry covers round-off. A failure raises it.
    proximal: Array  # One number, or one for each row, holds y still along dependent rows.
    hessian: Hessian | None = None  # The factor was then planned with its `Curvature`.
    unformed: UnformedHessian | None = None

    @property
    def floor(self) -> float:
        """The share of a typical diagonal entry that each row's relative shift also counts.

        A smooth problem's rows are in any units, so none may be measured by another. The proximal
        term holds its empty rows.
        """
        return SHIFT_FLOOR if self.hessian is None else 0.0


class Factor(Protocol):
    @property
    def shift(self) -> Array:
        """The relative shift of M's diagonal that the factorisation took."""

    def solve(self, rows: Array) -> Array:
        """Return M⁻¹r for each row r."""


class Factoring(Protocol):
    @property
    def borders_free(self) -> bool:
        """Whether it can afford a solve for each free variable. Otherwise they are proximal."""

    @property
    def qr_is_costly(self) -> bool:
        """Whether a factor by QR costs about ten others, since it forms M in a slower way."""

    def bind(self, A: Operator, space: Space) -> Self:
        """Take in the values of A. This happens once for each solve."""

    def factor(self, metrics: Metrics, least: Shift, uses_qr: Array | None) -> Factor:
        """Factor M with at least this shift.

        `uses_qr` asks for digits before speed, where the way has a QR factor. None spares
        compiling that.
        """


class Offer(NamedTuple):
    """What a way would cost. Most of its planning waits until `build` is called."""

    cost: float  # Forming, factoring and the solves of one step take so many nanoseconds.
    held: float  # It holds so many numbers in memory.
    build: Callable[[], Factoring]
    dense_order: int = 0  # This is the order of its dense matrix, or zero for a sparse factor.

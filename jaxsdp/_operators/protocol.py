"""What the solver asks of the map A."""

from typing import Protocol, Self

from jax import Array


class Operator(Protocol):
    """A linear map on flat vectors in the solver's order, whose matrix blocks are symmetric."""

    @property
    def values(self) -> Array:
        """Return the stored numbers."""

    def apply(self, x: Array) -> Array:
        """Return Ax."""

    def adjoint(self, y: Array) -> Array:
        """Return Aᵀy."""

    def scaled(self, rows: Array, columns: Array) -> Self:
        """Return diag(rows) A diag(columns)."""

    def with_values(self, values: Array) -> Self:
        """Return the map with the same pattern and these stored numbers."""

    def absolute(self) -> Self:
        """Return the map with the absolute value of each entry."""

    def squared(self) -> Self:
        """Return the map with the square of each entry."""

    def columns(self, span: slice) -> Array:
        """Return a range of columns as a dense matrix."""

"""What the solver asks of the map A. Its vectors are in the solver's order, with symmetric matrices."""

from typing import Protocol, Self

from jax import Array


class Operator(Protocol):
    @property
    def values(self) -> Array: ...

    def apply(self, x: Array) -> Array: ...

    def adjoint(self, y: Array) -> Array: ...

    def scaled(self, rows: Array, columns: Array) -> Self:
        """diag(rows) A diag(columns)."""

    def with_values(self, values: Array) -> Self: ...

    def absolute(self) -> Self:
        """The map whose entries are the sizes of these."""

    def squared(self) -> Self:
        """The map whose entries are the squares of these."""

    def columns(self, span: slice) -> Array:
        """Some columns as a dense matrix."""

"""What the solver asks of the map A. Its vectors are in the solver's order, with symmetric matrices."""

from collections.abc import Callable
from typing import Protocol, Self

from jax import Array


class Operator(Protocol):
    @property
    def values(self) -> Array: ...

    def apply(self, x: Array) -> Array: ...

    def adjoint(self, y: Array) -> Array: ...

    def scaled(self, rows: Array, columns: Array) -> Self:
        """diag(rows) A diag(columns)."""

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        """With a function of each entry, which must leave a zero as it is."""

    def plus(self, other: Self) -> Self:
        """The sum with a map of the same pattern."""

    def absolute(self) -> Self:
        """The map whose entries are the sizes of these."""

    def squared(self) -> Self:
        """The map whose entries are the squares of these."""

    def columns(self, span: slice) -> Array:
        """Some columns as a dense matrix."""

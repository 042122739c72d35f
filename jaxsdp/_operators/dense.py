"""A dense map A, held as one matrix with a row for each constraint."""

from collections.abc import Callable

from jax import Array

from jaxsdp._backend.linalg import matmul
from jaxsdp._backend.tracing import pytree


@pytree
class DenseOperator:
    """An `Operator` that also has the products with AAᵀ of a `TabledOperator`."""

    values: Array

    def apply(self, x: Array) -> Array:
        return matmul(self.values, x)

    def adjoint(self, y: Array) -> Array:
        return matmul(y, self.values)

    def gram(self, y: Array) -> Array:
        """Return AAᵀy."""
        return self.apply(self.adjoint(y))

    def weighted_gram(self, weights: Array) -> Callable[[Array], Array]:
        """Return the map y ↦ A diag(weights) Aᵀy."""
        return lambda y: self.apply(weights * self.adjoint(y))

    def scaled(self, rows: Array, columns: Array) -> "DenseOperator":
        return DenseOperator(rows[:, None] * self.values * columns)

    def with_values(self, values: Array) -> "DenseOperator":
        return DenseOperator(values)

    def absolute(self) -> "DenseOperator":
        return DenseOperator(abs(self.values))

    def squared(self) -> "DenseOperator":
        return DenseOperator(self.values**2)

    def columns(self, span: slice) -> Array:
        return self.values[:, span]

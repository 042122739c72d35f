"""Equilibrate a problem, and take points between the caller's units and the scaled ones."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import divide, norm
from jaxsdp._backend.tracing import repeat
from jaxsdp._data.layout import Layout
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Data

# Each Ruiz pass halves the logarithm of the imbalance, so eight leave 1.1 of a spread of 1e12.
_RUIZ_PASSES = 8


class Scaling(NamedTuple):
    """The scaled problem has diag(rows) A diag(columns), columns·C/dual and rows·b/primal."""

    rows: Array
    columns: Array  # a diagonal congruence, entry by entry
    primal: Array
    dual: Array

    def apply(self, layout: Layout, data: Data) -> Data:
        # Padding takes part in the solve, so it needs a cost inside the cone. This one is of a typical size.
        identity = data.space.identity(data.C.dtype)
        padding = (identity - layout.unpadded(identity)) / max(data.space.degree, 1) ** 0.5
        C = data.C * self.columns / self.dual + padding
        return Data(data.space, C, data.A.scaled(self.rows, self.columns), data.b * self.rows / self.primal)

    def to_caller(self, Z: Variables) -> Variables:
        return Variables(Z.X * self.columns * self.primal, Z.y * self.rows * self.dual, Z.S / self.columns * self.dual)

    def from_caller(self, Z: Variables) -> Variables:
        return Variables(Z.X / self.columns / self.primal, Z.y / self.rows / self.dual, Z.S * self.columns / self.dual)

    def tau_from_caller(self, tau: Array) -> Array:
        return tau / (jnp.sqrt(self.primal) * jnp.sqrt(self.dual))


def no_scaling(data: Data) -> Scaling:
    one = jnp.ones((), data.b.dtype)
    return Scaling(jnp.ones_like(data.b), jnp.ones_like(data.C), one, one)


def equilibrate(data: Data) -> Scaling:
    """Ruiz passes by diagonal congruence, then unit rows and ‖b‖ = ‖C‖ = 1."""
    peak = _or_one(jnp.abs(data.A.values).max(initial=0))  # keeps the squares in range
    squares = data.A.scaled(jnp.ones_like(data.b) / peak, jnp.ones_like(data.C)).squared()

    def ruiz_pass(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # All three are squared scales. The last is the column scale for the next pass.
        columns = state[2]
        rows = divide(1.0, squares.apply(columns))
        weights = data.space.equilibrate(squares.adjoint(rows) * columns)
        return rows, columns, columns * lax.rsqrt(_or_one(weights))

    ones = jnp.ones_like(data.C)
    rows, columns, _ = repeat(_RUIZ_PASSES + 1, ruiz_pass, (data.b, ones, ones))
    rows, columns = _or_one(jnp.sqrt(rows) / peak), jnp.sqrt(columns)
    return Scaling(rows, columns, _size(data.b * rows), _size(data.C * columns))


def _or_one(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)


def _size(x: Array) -> Array:
    peak = _or_one(jnp.abs(x).max())
    return _or_one(peak * norm(x / peak))

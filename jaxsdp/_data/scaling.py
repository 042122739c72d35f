"""Equilibrate a problem, and take points between the caller's units and the scaled ones."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import divide, epsilon, norm
from jaxsdp._backend.tracing import repeat
from jaxsdp._cones import Space
from jaxsdp._data.layout import Layout
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Data
from jaxsdp._operators import Operator

# Each Ruiz pass halves the logarithm of the imbalance, so eight leave 1.1 of a spread of 1e12.
_RUIZ_PASSES = 8
_CURVATURE_SPREAD = 10.0  # a column grows only until its Q is this many times a typical one

# A bound counts as loose if it is this many times as far as the rest of the data, and as the caller's unit.
_LOOSE = 100.0
_FAR = 1e7  # at this many times another entry of b, a row hides that one even if its slack has a cost


class Scaling(NamedTuple):
    """The scaled problem has diag(rows) A diag(columns), columns·C/dual and rows·b/primal."""

    rows: Array
    columns: Array  # a diagonal congruence, entry by entry
    primal: Array
    dual: Array
    # Where the scaling may guess, see `equilibrate`: whether it did, and by how much it shrank each row and column.
    has_guessed: Array | None = None
    shrunk_rows: Array | None = None
    shrunk_columns: Array | None = None

    def apply(self, layout: Layout, data: Data) -> Data:
        # Padding takes part in the solve, so it needs a cost inside the cone. This one is of a typical size.
        identity = data.space.identity(data.C.dtype)
        padding = (identity - layout.unpadded(identity)) / max(data.space.degree, 1) ** 0.5
        C = data.C * self.columns / self.dual + padding
        Q = None if data.Q is None else data.Q * self.columns * self.columns * (self.primal / self.dual)
        return Data(data.space, C, data.A.scaled(self.rows, self.columns), data.b * self.rows / self.primal, Q)

    def to_caller(self, Z: Variables) -> Variables:
        return Variables(Z.X * self.columns * self.primal, Z.y * self.rows * self.dual, Z.S / self.columns * self.dual)

    def from_caller(self, Z: Variables) -> Variables:
        return Variables(Z.X / self.columns / self.primal, Z.y / self.rows / self.dual, Z.S * self.columns / self.dual)

    def tau_from_caller(self, tau: Array) -> Array:
        return tau / (jnp.sqrt(self.primal) * jnp.sqrt(self.dual))


def no_scaling(data: Data) -> Scaling:
    one = jnp.ones((), data.b.dtype)
    return Scaling(jnp.ones_like(data.b), jnp.ones_like(data.C), one, one)


def may_guess(space: Space) -> bool:
    """One block alone has no slacks."""
    first = space.cones[0]
    return any(space.quadratics) or len(space.cones) > 1 or first.count > 1 or first.is_separable


def equilibrate(data: Data, guesses: Array) -> Scaling:
    """Ruiz passes by diagonal congruence, then unit rows and ‖b‖ = ‖C‖ = 1.

    The data does not tell how far the solution is: a huge bound or a tiny Q may decide that, or play no part. With
    `guesses` they are taken to play no part, which is the usual case.
    """
    peak = _or_one(jnp.abs(data.A.values).max(initial=0))  # keeps the squares in range
    squares = data.A.scaled(jnp.ones_like(data.b) / peak, jnp.ones_like(data.C)).squared()

    def ruiz_pass(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # All three are squared scales. The last is the column scale for the next pass.
        columns = state[2]
        rows = divide(1.0, squares.apply(columns))
        weights = squares.adjoint(rows) * columns
        if data.Q is not None:  # a column that A hardly touches would grow until its Q dwarfs all others
            curvature = data.Q * columns
            shares = weights * (curvature > 0)
            typical = jnp.exp(divide((shares * jnp.log(_or_one(curvature))).sum(), shares.sum()))
            weights = jnp.maximum(weights, jnp.where(weights > 0, curvature / typical / _CURVATURE_SPREAD, 0))
        weights = data.space.equilibrate(weights)
        return rows, columns, columns * lax.rsqrt(_or_one(weights))

    ones = jnp.ones_like(data.C)
    rows, columns, _ = repeat(_RUIZ_PASSES + 1, ruiz_pass, (data.b, ones, ones))
    rows, columns = _or_one(jnp.sqrt(rows) / peak), jnp.sqrt(columns)
    if not may_guess(data.space):
        return Scaling(rows, columns, _or_one(_size(data.b * rows)), _or_one(_size(data.C * columns)))

    ruiz = data.A.scaled(rows, columns)
    stretch = data.space.stretch(jnp.where(guesses, _slack_sizes(data, ruiz, data.b * rows, data.C * columns), 1))
    # A sum of sizes, since the squares of these factors may be out of range.
    sizes = ruiz.absolute().apply(stretch), ruiz.absolute().apply(ones)
    shrunk = _or_one(divide(*sizes))
    rows, columns = rows / shrunk, columns * stretch
    primal, dual, has_guessed = _size(data.b * rows), _size(data.C * columns), (stretch != 1).any()
    if data.Q is not None:
        Q = data.Q * columns * columns
        unconstrained = _size(divide(data.C * columns, Q))
        has_guessed |= (primal > 0) & (unconstrained > _LOOSE * primal)
        primal = _or_one(jnp.where(guesses & (primal > 0), primal, jnp.maximum(primal, unconstrained)))
        dual = jnp.maximum(dual, primal * divide(Q.sum(), (Q > 0).sum(dtype=Q.dtype)))
    return Scaling(
        rows,
        columns,
        _or_one(primal),
        _or_one(dual),
        has_guessed & guesses,
        jnp.maximum(shrunk, 1),
        jnp.maximum(1 / stretch, 1),
    )


def _slack_sizes(data: Data, A: Operator, b: Array, C: Array) -> Array:
    """For each entry of X, a factor that brings it or its S to a usual size if it is the slack of a loose bound."""
    can_be_slack = data.space.stretch(jnp.full_like(C, 2)) * data.space.identity(C.dtype) > 1
    # On the primal side a slack is in one row and costs nothing. Only then does its column have no spread.
    squares, total = A.squared().adjoint(jnp.ones_like(b)), A.absolute().adjoint(jnp.ones_like(b))
    is_alone, reach = total * total <= squares * (1 + 8 * epsilon(b)), divide(A.adjoint(b), squares)
    is_far = reach > _FAR * jnp.maximum(jnp.where(b == 0, jnp.inf, jnp.abs(b)).min(), 1)
    is_flat = data.with_curvature(0 * C, jnp.ones_like(C)) == 0
    is_idle = is_flat & (C == 0)
    is_slack = can_be_slack & is_alone & (reach > 0)
    has_rival = A.absolute().adjoint(A.absolute().apply((is_slack & is_idle).astype(b.dtype))) > 0
    slacks = jnp.where(is_slack & (is_idle | (is_far & ~has_rival & is_flat)), reach, 0)
    has_slack = A.absolute().apply((slacks > 0).astype(b.dtype)) > 0
    usual = jnp.where(has_slack, 0, jnp.abs(b)).max()
    is_sized = (usual > 0) | (data.Q is not None and data.Q.max() > 0)
    usual = jnp.where(
        is_sized, usual, jnp.where(slacks > 0, slacks, jnp.inf).min()
    )  # or the nearest bound gives the size
    usual = jnp.maximum(usual, 1)
    # On the dual side every positive cost is a bound that y = 0 meets.
    costs = jnp.where(can_be_slack, jnp.maximum(C, 0), 0)
    usual_cost = jnp.maximum(jnp.abs(C - costs).max(), 1)
    loosened = jnp.where(costs > _LOOSE * usual_cost, divide(usual_cost, costs), 1)
    return jnp.where(slacks > _LOOSE * usual, slacks / usual, loosened)


def _or_one(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)


def _size(x: Array) -> Array:
    peak = _or_one(jnp.abs(x).max())
    return peak * norm(x / peak)

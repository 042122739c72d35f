"""The Schur matrix as a diagonal D plus FWFᵀ, where F has few columns.

D holds a separable Hessian and the bounds on single variables. The columns of F are the other
constraints. By Woodbury's identity only the matrix W⁻¹ + FᵀD⁻¹F is factored, whose order is their
count.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.indexing import add_at, indices, take
from jaxsdp._backend.linalg import divide, epsilon, or_one
from jaxsdp._backend.tracing import pytree, static
from jaxsdp._backend.triangle import Triangle, shifted_cholesky
from jaxsdp._cones import Metrics, Space
from jaxsdp._cones.space import entry_weights
from jaxsdp._operators import Operator, SparsePattern
from jaxsdp._schur.costs import Prices
from jaxsdp._schur.curvature import Placement
from jaxsdp._schur.protocol import LOW_RANK_SHIFT_POWER, WOODBURY_PASSES, Offer, Shift
from jaxsdp._schur.term_plan import plan_gram
from jaxsdp._schur.terms import Gram

_SOLVES = 8  # A step takes so many, each with two products with F.


@pytree
class Entries:
    """Some entries of A."""

    number: Array  # This is their position in A's list of values.
    row: Array
    place: Array


@pytree
class DiagonalFactor:
    diagonal: Array
    shift: Array
    row: Array  # These three list the entries of F.
    column: Array
    values: Array
    inverse_weights: Array  # This is the diagonal of W⁻¹.
    capacitance: Triangle | None  # It factors W⁻¹ + FᵀD⁻¹F, unless F is empty.

    def solve(self, rows: Array) -> Array:
        if self.capacitance is None:
            return rows / self.diagonal
        values = self.values[:, None]
        diagonal = self.diagonal[:, None]
        solution = rows.T / diagonal
        multipliers = jnp.zeros((len(self.inverse_weights), len(rows)), rows.dtype)
        for _ in range(WOODBURY_PASSES):
            misses = -self.inverse_weights[:, None] * multipliers
            misses = add_at(misses, self.column, values * take(solution, self.row))
            change = self.capacitance.solve(misses.T).T
            multipliers += change
            pushed = add_at(jnp.zeros_like(solution), self.row, values * take(change, self.column))
            solution -= pushed / diagonal
        return solution.T


@pytree
class DiagonalFactoring:
    m: int = static()
    bounds: Entries  # Each of these is alone in its column of A, and so adds to D.
    others: Entries  # These are the entries of F,
    column: Array  # and their columns there.
    places: Array  # F's columns lie at these places of a point.
    gram: Gram | None
    placement: Placement  # It places the Hessian.
    values: Array | None = None

    @property
    def borders_free(self) -> bool:
        return False

    @property
    def qr_is_costly(self) -> bool:
        return False

    def bind(self, A: Operator, space: Space) -> "DiagonalFactoring":
        return replace(self, values=A.values)

    def factor(self, metrics: Metrics, least: Shift, uses_qr: Array | None) -> DiagonalFactor:
        assert self.values is not None and least.hessian is not None
        weights = entry_weights(metrics, self.values)
        squares = self.values**2

        def add_squares(diagonal: Array, entries: Entries, share: float) -> Array:
            terms = take(squares, entries.number) * take(weights, entries.place)
            return add_at(diagonal, entries.row, share * terms)

        diagonal = jnp.broadcast_to(least.proximal, (self.m,))
        hessian = jnp.abs(take(least.hessian.listed, self.placement.kept))
        diagonal = add_at(diagonal, self.placement.row, hessian)
        diagonal = add_squares(diagonal, self.bounds, 1.0)
        # A variable that only F holds would have no diagonal at all.
        floor_share = epsilon(weights) ** LOW_RANK_SHIFT_POWER
        floor = add_squares(jnp.zeros_like(diagonal), self.others, floor_share)
        diagonal = jnp.where(diagonal > 0, diagonal, or_one(floor))

        values = take(self.values, self.others.number)
        count = len(self.places)
        inverse_weights = divide(1.0, take(weights, self.places))
        capacitance = None
        shift = jnp.maximum(least.relative, epsilon(weights))
        if self.gram is not None:
            matrix = self.gram.add_to(jnp.zeros((count, count), values.dtype), values, 1 / diagonal)
            capacitance, shift = shifted_cholesky(matrix, shift, inverse_weights, floor=0.0)
        return DiagonalFactor(
            diagonal, shift, self.others.row, self.column, values, inverse_weights, capacitance
        )


def offer_diagonal(
    space: Space, pattern: SparsePattern, placement: Placement, prices: Prices
) -> Offer | None:
    """Return None unless the Hessian is diagonal, and all cones are separable."""
    if not (placement.is_diagonal and all(cone.is_separable for cone in space.cones)):
        return None
    m = pattern.shape[0]
    row = np.asarray(pattern.row)
    place = np.asarray(pattern.place)
    is_bound = np.bincount(place)[place] == 1
    places, column = np.unique(place[~is_bound], return_inverse=True)
    count = len(places)

    def entries(is_taken: np.ndarray) -> Entries:
        return Entries(*map(indices, (np.flatnonzero(is_taken), row[is_taken], place[is_taken])))

    def build() -> DiagonalFactoring:
        gram = plan_gram(count, column, row[~is_bound]) if count else None
        return DiagonalFactoring(
            m=m,
            bounds=entries(is_bound),
            others=entries(~is_bound),
            column=indices(column),
            places=indices(places),
            gram=gram,
            placement=placement,
        )

    pairs = np.bincount(row[~is_bound]).astype(float) ** 2
    by_pairs = pairs * (3 * prices.gather + prices.scatter)
    forming = np.minimum(by_pairs, 2 * count**2 * prices.flop).sum()
    solving = _SOLVES * (2 * len(column) * (prices.gather + prices.scatter) + m * prices.traffic)
    return Offer(forming + prices.cholesky(count) + solving, 2 * count**2 + 4 * len(row), build)

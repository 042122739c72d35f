"""Eliminate the rows whose own part of the Schur matrix is diagonal, and factor the rest.

Such a row is typically an epigraph variable. It meets only nonnegative variables, and no other row
of its kind. With those rows first, the matrix is

    D   B
    Bᵀ  K

for a diagonal D, and eliminating them leaves K − BᵀD⁻¹B. A sparse factor would do the same, but it
would list all pairs of entries in each row of B, and those rows may be long.

The rest is factored as a dense matrix. If each row of B has one entry, then BᵀD⁻¹B is diagonal, and
`diagonal_factor` may take the rest instead.
"""

from dataclasses import replace
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.indexing import add_at, indices, take
from jaxsdp._backend.linalg import epsilon, or_one
from jaxsdp._backend.tracing import pytree
from jaxsdp._cones import Metrics, Space
from jaxsdp._cones.nonneg import Nonnegative
from jaxsdp._cones.space import entry_weights
from jaxsdp._operators import Operator, SparseOperator, SparsePattern
from jaxsdp._schur.costs import Prices
from jaxsdp._schur.curvature import Curvature
from jaxsdp._schur.dense_factor import DenseFactoring
from jaxsdp._schur.dense_offer import offer_dense
from jaxsdp._schur.diagonal_factor import DiagonalFactoring, offer_diagonal
from jaxsdp._schur.protocol import Factor, Offer, Shift
from jaxsdp._schur.term_plan import pair_cost, plan_gram
from jaxsdp._schur.terms import Gram

_SOLVES = 8  # in a step, each with two products with B
_LEAST_SHARE = 0.25  # of the rows; eliminating fewer cannot repay the compilation
_ROUND_OFFS = 8.0  # times ε: the share that is kept of a diagonal entry that would cancel


@pytree
class Coupling:
    """The order of the rows, and the pattern of B."""

    eliminated: Array
    rest: Array
    places: Array  # of all rows, in the order that has the eliminated ones first
    row: Array  # of each entry of B
    column: Array


class OwnEntries(NamedTuple):
    """The entries of A in the eliminated rows."""

    number: Array  # in A's list
    row: Array  # of B
    place: Array


class MeetingEntries(NamedTuple):
    """The entries of A in the other rows that share their place with an own entry."""

    number: Array  # in A's list
    partner: Array  # that own entry
    slot: Array  # the entry of B that their product adds to


class HessianEntries(NamedTuple):
    """The listed entries of a Hessian that lie in D."""

    number: Array
    row: Array


@pytree
class EpigraphFactor:
    coupling: Coupling
    ratios: Array  # the entries of D⁻¹B
    diagonal: Array  # of D
    rest: Factor

    @property
    def shift(self) -> Array:
        return self.rest.shift

    def solve(self, rows: Array) -> Array:
        B = self.coupling
        ratios = self.ratios[:, None]
        eliminated = take(rows.T, B.eliminated)
        rest = take(rows.T, B.rest)
        rest = add_at(rest, B.column, -ratios * take(eliminated, B.row))
        rest = self.rest.solve(rest.T).T
        eliminated /= self.diagonal[:, None]
        eliminated = add_at(eliminated, B.row, -ratios * take(rest, B.column))
        return take(jnp.vstack([eliminated, rest]), B.places).T


@pytree
class EpigraphFactoring:
    rest: DenseFactoring | DiagonalFactoring
    pattern: SparsePattern  # of the rest; `merged` holds the numbers of its entries in A
    coupling: Coupling
    gram: Gram | None  # forms BᵀD⁻¹B for a dense rest
    own: OwnEntries
    meeting: MeetingEntries
    curved: HessianEntries
    values: Array | None = None

    @property
    def borders_free(self) -> bool:
        return self.rest.borders_free

    @property
    def qr_is_costly(self) -> bool:
        return False

    def bind(self, A: Operator, space: Space) -> "EpigraphFactoring":
        rest = SparseOperator(self.pattern, take(A.values, self.pattern.merged))
        return replace(self, rest=self.rest.bind(rest, space), values=A.values)

    def factor(self, metrics: Metrics, least: Shift, uses_qr: Array | None) -> EpigraphFactor:
        assert self.values is not None
        B = self.coupling
        eps = epsilon(self.values)
        weights = entry_weights(metrics, self.values)
        proximal = jnp.broadcast_to(least.proximal, B.places.shape)
        own = take(self.values, self.own.number)
        weighed = own * take(weights, self.own.place)

        diagonal = add_at(take(proximal, B.eliminated), self.own.row, own * weighed)
        if least.hessian is not None and len(self.curved.number):
            curvatures = take(least.hessian.listed, self.curved.number)
            diagonal = add_at(diagonal, self.curved.row, curvatures)
        diagonal = or_one(diagonal * (1 + jnp.maximum(least.relative, eps)))

        products = take(self.values, self.meeting.number) * take(weighed, self.meeting.partner)
        entries = add_at(jnp.zeros(len(B.row), own.dtype), self.meeting.slot, products)
        ratios = entries / take(diagonal, B.row)

        least = least._replace(proximal=take(proximal, B.rest))
        gram = self.gram
        rest: Factor
        if gram is None:  # BᵀD⁻¹B is diagonal, so it can be taken from the proximal term.
            taken = (1 - _ROUND_OFFS * eps) * entries * ratios
            least = least._replace(proximal=add_at(least.proximal, B.column, -taken))
            rest = self.rest.factor(metrics, least, None)
        else:
            assert isinstance(self.rest, DenseFactoring)
            rest = self.rest.factor(
                metrics, least, None, lambda K: gram.add_to(K, entries, -1 / diagonal)
            )
        return EpigraphFactor(B, ratios, diagonal, rest)


def offer_epigraphs(
    space: Space, pattern: SparsePattern, curvature: Curvature | None, prices: Prices
) -> Offer | None:
    """Offer this factor, or return None if too few rows can be eliminated, or all of them."""
    m, size = pattern.shape
    row = np.asarray(pattern.row)
    place = np.asarray(pattern.place)
    is_eliminated = _choose_rows(space, pattern, curvature)
    eliminated = np.flatnonzero(is_eliminated)
    rest = np.flatnonzero(~is_eliminated)
    if len(eliminated) < _LEAST_SHARE * m or not len(rest):
        return None
    # The eliminated rows are numbered among themselves, and so are the others.
    number = np.where(is_eliminated, np.cumsum(is_eliminated), np.cumsum(~is_eliminated)) - 1
    own = np.flatnonzero(is_eliminated[row])
    others = np.flatnonzero(~is_eliminated[row])
    rest_pattern = SparsePattern(
        shape=(len(rest), size),
        row=indices(number[row[others]]),
        place=indices(place[others]),
        mirror=indices(np.asarray(pattern.mirror)[others]),
        merged=indices(others),
    )

    own_entry_at = np.full(size, -1)
    own_entry_at[place[own]] = np.arange(len(own))
    meeting = others[own_entry_at[place[others]] >= 0]
    partner = own_entry_at[place[meeting]]
    keys = number[row[own]][partner].astype(np.int64) * len(rest) + number[row[meeting]]
    keys, slot = np.unique(keys, return_inverse=True)
    row_of_B, column_of_B = np.divmod(keys, len(rest))
    row_lengths = np.bincount(row_of_B).astype(float)

    placement = None if curvature is None else curvature.placed(np.where(is_eliminated, -1, number))
    inner = offer_dense(space, rest_pattern, len(rest), placement, prices)
    if placement is not None and row_lengths.max(initial=0) <= 1:
        diagonal = offer_diagonal(space, rest_pattern, placement, prices)
        if diagonal is not None and diagonal.cost <= inner.cost:
            inner = diagonal

    def build() -> EpigraphFactoring:
        hessian_rows = np.zeros(0, int) if curvature is None else curvature.row
        curved = np.flatnonzero(is_eliminated[hessian_rows])
        coupling = Coupling(
            eliminated=indices(eliminated),
            rest=indices(rest),
            places=indices(np.where(is_eliminated, number, number + len(eliminated))),
            row=indices(row_of_B),
            column=indices(column_of_B),
        )
        return EpigraphFactoring(
            rest=cast(DenseFactoring | DiagonalFactoring, inner.build()),
            pattern=rest_pattern,
            coupling=coupling,
            gram=plan_gram(len(rest), column_of_B, row_of_B, prices) if inner.dense_order else None,
            own=OwnEntries(indices(own), indices(number[row[own]]), indices(place[own])),
            meeting=MeetingEntries(indices(meeting), indices(partner), indices(slot)),
            curved=HessianEntries(indices(curved), indices(number[hessian_rows[curved]])),
        )

    # Each row of B is taken pair by pair, or as part of a dense product.
    gram = np.minimum(row_lengths**2 * pair_cost(prices), 2 * len(rest) ** 2 * prices.flop).sum()
    products = (len(meeting) + 2 * _SOLVES * len(keys)) * (prices.gather + prices.scatter) / 2
    return Offer(
        cost=inner.cost + gram + products,
        held=inner.held + 4 * len(meeting) + m,
        build=build,
        dense_order=inner.dense_order,
    )


def _choose_rows(space: Space, pattern: SparsePattern, curvature: Curvature | None) -> np.ndarray:
    """Return which rows to eliminate. Of the candidates that share a place, the shortest wins."""
    m, size = pattern.shape
    row = np.asarray(pattern.row)
    place = np.asarray(pattern.place)
    is_nonnegative = np.zeros(size, bool)
    for cone, span in zip(space.cones, space.spans, strict=True):
        is_nonnegative[span] = isinstance(cone, Nonnegative)
    is_candidate = np.bincount(row, ~is_nonnegative[place], m) == 0
    if curvature is not None:  # A Hessian must not couple an eliminated row to any other.
        is_candidate[curvature.variables] = False
        is_candidate[curvature.row[curvature.row != curvature.column]] = False

    by_length = np.argsort(np.bincount(row, minlength=m), kind="stable")
    rank = np.where(is_candidate, np.argsort(by_length), m)
    best_rank = np.full(size, m)
    np.minimum.at(best_rank, place, rank[row])
    places_lost = np.bincount(row, rank[row] != best_rank[place], m)
    return is_candidate & (places_lost == 0)

"""Eliminate the rows whose own part of the Schur matrix is diagonal, and factor the rest.

Such a row is an epigraph variable: it meets only nonnegative variables, and no other row of its kind. With D their
diagonal and B their coupling to the rest, what remains is K − BᵀD⁻¹B. A sparse factor would list the pairs in B's rows.
The rest is dense, unless each of those rows has one entry. Then `diagonal_factor` may take it.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.indexing import add_at, indices, take
from jaxsdp._backend.linalg import epsilon, or_one
from jaxsdp._backend.tracing import pytree
from jaxsdp._cones import Metrics, Space
from jaxsdp._cones.nonneg import Nonnegative
from jaxsdp._operators import Operator, SparseOperator, SparsePattern
from jaxsdp._schur.costs import CPU, FLOP, GATHER, SCATTER
from jaxsdp._schur.curvature import Curvature
from jaxsdp._schur.dense_factor import DenseFactoring
from jaxsdp._schur.dense_offer import offer_dense
from jaxsdp._schur.diagonal_factor import DiagonalFactoring, offer_diagonal
from jaxsdp._schur.protocol import Factor, Offer, Shift
from jaxsdp._schur.term_plan import plan_gram
from jaxsdp._schur.terms import Gram

_SOLVES = 8  # in a step, each with two products with B
_LEAST_SHARE = 0.25  # of the rows; fewer cannot repay the compilation
_ROUND_OFFS = 8.0  # in ε: what is kept of a diagonal entry that the elimination would cancel


@pytree
class Coupling:
    """The pattern of B, and the order of the rows."""

    eliminated: Array
    rest: Array
    places: Array  # of all rows, among the eliminated ones and then the rest
    row: Array
    column: Array


@pytree
class EpigraphFactor:
    coupling: Coupling
    ratios: Array  # the entries of D⁻¹B
    diagonal: Array
    rest: Factor

    @property
    def shift(self) -> Array:
        return self.rest.shift

    def solve(self, rows: Array) -> Array:
        B = self.coupling
        ratios = self.ratios[:, None]
        first = take(rows.T, B.eliminated)
        others = take(rows.T, B.rest)
        others = self.rest.solve(add_at(others, B.column, -ratios * take(first, B.row)).T).T
        first = add_at(first / self.diagonal[:, None], B.row, -ratios * take(others, B.column))
        return take(jnp.vstack([first, others]), B.places).T


@pytree
class EpigraphFactoring:
    rest: DenseFactoring | DiagonalFactoring
    pattern: SparsePattern  # of the rest; `merged` holds the numbers of its entries in A
    coupling: Coupling
    gram: Gram | None  # for a dense rest
    own: Array  # for the entries of A in eliminated rows: their numbers, their rows of B and their places
    meeting: Array  # for its other entries in those places: their numbers, the own entry there, and their entry of B
    bends: Array  # for the Hessian's entries in eliminated rows: their numbers and their rows of B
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
        (entry, row, place) = self.own
        (other, partner, slot) = self.meeting
        weights = jnp.concatenate([metric.entry_sizes(self.values).ravel() for metric in metrics])
        proximal = jnp.broadcast_to(least.proximal, B.places.shape)
        own = take(self.values, entry)
        weighed = own * take(weights, place)
        diagonal = add_at(take(proximal, B.eliminated), row, own * weighed)
        if least.hessian is not None and self.bends.size:
            diagonal = add_at(diagonal, self.bends[1], take(least.hessian.listed, self.bends[0]))
        diagonal = or_one(diagonal * (1 + jnp.maximum(least.relative, epsilon(own))))
        entries = add_at(
            jnp.zeros(len(B.row), own.dtype),
            slot,
            take(self.values, other) * take(weighed, partner),
        )
        ratios = entries / take(diagonal, B.row)
        least = least._replace(proximal=take(proximal, B.rest))
        if (gram := self.gram) is None:
            taken = (1 - _ROUND_OFFS * epsilon(own)) * entries * ratios
            rest = self.rest.factor(
                metrics, least._replace(proximal=add_at(least.proximal, B.column, -taken)), None
            )
            return EpigraphFactor(B, ratios, diagonal, rest)
        assert isinstance(self.rest, DenseFactoring)
        dense = self.rest.factor(
            metrics, least, None, lambda matrix: gram.add_to(matrix, entries, -1 / diagonal)
        )
        return EpigraphFactor(B, ratios, diagonal, dense)


def offer_epigraphs(
    space: Space, pattern: SparsePattern, curvature: Curvature | None
) -> Offer | None:
    (m, size) = pattern.shape
    row = np.asarray(pattern.row)
    place = np.asarray(pattern.place)
    is_eliminated = _choose_rows(space, pattern, curvature)
    (eliminated,) = np.nonzero(is_eliminated)
    (rest,) = np.nonzero(~is_eliminated)
    if len(eliminated) < _LEAST_SHARE * m or not len(rest):
        return None
    number = np.where(is_eliminated, np.cumsum(is_eliminated), np.cumsum(~is_eliminated)) - 1
    (own,) = np.nonzero(is_eliminated[row])
    (others,) = np.nonzero(~is_eliminated[row])
    listed = number[row[others]], place[others], np.asarray(pattern.mirror)[others], others
    kept = SparsePattern((len(rest), size), *map(indices, listed))
    partner = np.full(size, -1)
    partner[place[own]] = np.arange(len(own))
    meeting = others[partner[place[others]] >= 0]
    keys = (
        number[row[own]][partner[place[meeting]]].astype(np.int64) * len(rest)
        + number[row[meeting]]
    )
    keys, slot = np.unique(keys, return_inverse=True)
    first, second = np.divmod(keys, len(rest))
    placement = curvature and curvature.placed(np.where(is_eliminated, -1, number))
    lengths = np.bincount(first).astype(float)
    inner = offer_dense(space, kept, len(rest), placement)
    is_dense = True
    if (
        placement
        and lengths.max(initial=0) <= 1
        and (diagonal := offer_diagonal(space, kept, placement, CPU))
    ):
        is_dense = inner.cost < diagonal.cost
        inner = inner if is_dense else diagonal

    def build() -> EpigraphFactoring:
        bending = np.zeros(0, int) if curvature is None else curvature.row
        (bends,) = np.nonzero(is_eliminated[bending])
        places = number + ~is_eliminated * len(eliminated)
        return EpigraphFactoring(
            inner.build(),  # type: ignore[arg-type]
            kept,
            Coupling(*map(indices, (eliminated, rest, places, first, second))),
            plan_gram(len(rest), second, first) if is_dense else None,
            indices(np.stack([own, number[row[own]], place[own]])),
            indices(np.stack([meeting, partner[place[meeting]], slot])),
            indices(np.stack([bends, number[bending[bends]]])),
        )

    gram = np.minimum(lengths**2 * (3 * GATHER + SCATTER), 2 * len(rest) ** 2 * FLOP).sum()
    products = (len(meeting) + 2 * _SOLVES * len(keys)) * (GATHER + SCATTER) / 2
    return Offer(
        inner.cost + gram + products, inner.held + 4 * len(meeting) + m, build, inner.dense_order
    )


def _choose_rows(space: Space, pattern: SparsePattern, curvature: Curvature | None) -> np.ndarray:
    """Of the rows that could go and that share a place, the shortest does."""
    (m, size) = pattern.shape
    row = np.asarray(pattern.row)
    place = np.asarray(pattern.place)
    is_bound = np.zeros(size, bool)
    for cone, span in zip(space.cones, space.spans, strict=True):
        is_bound[span] = isinstance(cone, Nonnegative)
    may_go = np.bincount(row, ~is_bound[place], m) == 0
    if curvature is not None:
        may_go[np.append(curvature.variables, curvature.row[curvature.row != curvature.column])] = (
            False
        )
    rank = np.where(may_go, np.argsort(np.argsort(np.bincount(row, minlength=m), kind="stable")), m)
    first = np.full(size, m)
    np.minimum.at(first, place, rank[row])
    return may_go & (np.bincount(row, rank[row] != first[place], m) == 0)

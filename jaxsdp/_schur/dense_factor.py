"""The Schur matrix as a dense one, factored by Cholesky or by QR."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import epsilon, matmul
from jaxsdp._backend.tracing import pytree, static, when
from jaxsdp._backend.triangle import Triangle, shifted_cholesky, shifted_gram_factor
from jaxsdp._cones import Metrics, Space
from jaxsdp._operators import Operator, SparsePattern
from jaxsdp._schur.costs import CHOLESKY_FLOP, PASS
from jaxsdp._schur.curvature import Placement
from jaxsdp._schur.images import image_ways
from jaxsdp._schur.protocol import Offer, Shift
from jaxsdp._schur.term_plan import ways_to_dense_matrix
from jaxsdp._schur.terms import DenseTerm, Term, add_terms

_QR_SHIFT_POWER = (
    1.6  # of ε; a smaller shift lets round-off through where constraints are dependent
)
_COPIES = 2  # the matrix, and half as much each for its factor and for making that
_PASSES = 3  # over the matrix: to form it, to factor it and to solve
_BORDER_COPIES = 3  # of the free variables' columns, and of what the terms hold


@pytree
class DenseFactor:
    triangle: Triangle
    shift: Array

    def solve(self, rows: Array) -> Array:
        return self.triangle.solve(rows)


@pytree
class DenseFactoring:
    m: int = static()
    terms: tuple[Term, ...]
    accurate: tuple[
        DenseTerm, ...
    ]  # of all stacks or of none; if there are no other terms, these give the matrix too
    placement: Placement | None  # of a Hessian
    A: Operator | None = None  # if there are `terms`

    @property
    def borders_free(self) -> bool:
        return True

    @property
    def qr_is_costly(self) -> bool:
        return bool(self.terms and self.accurate)

    def bind(self, A: Operator, space: Space) -> "DenseFactoring":
        """Beside other terms the accurate ones are seldom needed, so their dense copy of A waits until they are."""
        if self.terms:
            return replace(
                self, terms=tuple(term.bind(A, space.cones[term.stack]) for term in self.terms), A=A
            )
        return replace(
            self, accurate=tuple(term.bind(A, space.cones[term.stack]) for term in self.accurate)
        )

    def _uncancelled(self, metrics: Metrics, like: Array) -> Array:
        """The diagonal if none of its terms cancelled. A row's round-off is in proportion to this, not to the diagonal.

        With no interior the two differ by up to ten digits, and a shift by the diagonal would rise as far on all rows.
        """
        assert self.A is not None
        return self.A.squared().apply(
            jnp.concatenate([metric.entry_sizes(like).ravel() for metric in metrics])
        )

    def factor(
        self,
        metrics: Metrics,
        least: Shift,
        uses_qr: Array | None,
        amend: Callable[[Array], Array] | None = None,
    ) -> DenseFactor:
        """`amend` changes the matrix before it is factored, which rules out `uses_qr`."""
        fine, coarse = (
            jnp.maximum(least.relative, epsilon(least.relative) ** power)
            for power in (_QR_SHIFT_POWER, 1)
        )
        zeros = jnp.zeros((self.m, self.m), coarse.dtype)

        def framed_rows() -> Array:
            terms = (
                term.bind(self.A, metrics[term.stack].cone) if self.A else term
                for term in self.accurate
            )
            return jnp.hstack([term.framed(metrics[term.stack]) for term in terms])

        # A factor with no second chance takes the accurate terms at once.
        rows = framed_rows() if self.accurate and (uses_qr is None or not self.terms) else None

        def by_cholesky() -> tuple[Triangle, Array]:
            matrix = add_terms(self.terms, metrics, zeros) if rows is None else matmul(rows, rows.T)
            matrix = matrix if amend is None else amend(matrix)
            matrix = (
                self.placement.add_to(matrix, least.hessian)
                if self.placement and least.hessian
                else matrix
            )
            sizes = self._uncancelled(metrics, coarse) if rows is None and self.terms else None
            return shifted_cholesky(matrix, coarse, least.proximal, sizes, least.floor)

        def by_qr() -> tuple[Triangle, Array]:
            return Triangle.of(
                shifted_gram_factor(framed_rows() if rows is None else rows, fine, least.proximal)
            ), fine

        if uses_qr is None or not self.accurate:
            return DenseFactor(*by_cholesky())
        return DenseFactor(
            *when(uses_qr, by_qr, when(~uses_qr, by_cholesky, (Triangle.of(zeros), coarse)))
        )


def offer_dense(
    space: Space, pattern: SparsePattern | None, m: int, placement: Placement | None = None
) -> Offer:
    ways = ways_to_dense_matrix(space, pattern, m)
    free = space.free.stop - space.free.start
    quicker = {} if pattern is None else image_ways(space, pattern, m, ways)
    accurate = ways if all(way.dense_size for way in ways.values()) else {}

    forming = sum(way.cost for way in (ways | quicker).values())
    factoring = m**3 / 3 * CHOLESKY_FLOP
    used = *(ways | quicker).values(), *(accurate.values() if quicker else ())

    def build() -> DenseFactoring:
        parts = ways | quicker if quicker or not accurate else {}, accurate
        terms, framed = (
            tuple(term for way in part.values() for term in way.build()) for part in parts
        )
        return DenseFactoring(m, terms, framed, placement)

    border = m * m * free + m * free * free
    return Offer(
        forming + factoring + (free**3 / 3 + 2 * border) * CHOLESKY_FLOP + _PASSES * m * m * PASS,
        _COPIES * m * m + _BORDER_COPIES * (m * free + free * free + sum(way.held for way in used)),
        build,
        m,
    )

"""The Schur matrix as a dense one, factored by Cholesky or by QR."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import cholesky_solve, epsilon, matmul, shifted_cholesky, shifted_gram_factor
from jaxsdp._backend.tracing import pytree, static, when
from jaxsdp._cones import Metrics, Space
from jaxsdp._operators import Operator, SparsePattern
from jaxsdp._schur.costs import CHOLESKY_FLOP, PASS
from jaxsdp._schur.protocol import Offer, Shift
from jaxsdp._schur.term_plan import ways_to_dense_matrix
from jaxsdp._schur.terms import DenseTerm, Term, add_terms

_QR_SHIFT_POWER = 1.6  # of ε; a smaller shift lets round-off through where constraints are dependent
_COPIES = 4  # the matrix, its shifted copy, its factor and the factor in use


@pytree
class DenseFactor:
    upper: Array
    shift: Array

    def solve(self, rows: Array) -> Array:
        return cholesky_solve(self.upper, rows)


@pytree
class DenseFactoring:
    m: int = static()
    terms: tuple[Term, ...]

    @property
    def borders_free(self) -> bool:
        return True

    def bind(self, A: Operator, space: Space) -> "DenseFactoring":
        return replace(self, terms=tuple(term.bind(A, space.cones[term.stack]) for term in self.terms))

    def factor(self, metrics: Metrics, least: Shift, careful: Array | None) -> DenseFactor:
        fine, coarse = (jnp.maximum(least.relative, epsilon(least.relative) ** power) for power in (_QR_SHIFT_POWER, 1))
        zeros = jnp.zeros((self.m, self.m), coarse.dtype)
        dense = [term for term in self.terms if isinstance(term, DenseTerm)]
        if not dense or len(dense) < len(self.terms):
            return DenseFactor(*shifted_cholesky(add_terms(self.terms, metrics, zeros), coarse, least.proximal))
        rows = jnp.hstack([term.framed(metrics[term.stack]) for term in dense])

        def by_cholesky() -> tuple[Array, Array]:
            return shifted_cholesky(matmul(rows, rows.T), coarse, least.proximal)

        if careful is None:
            return DenseFactor(*by_cholesky())
        quick = when(~careful, by_cholesky, (zeros, coarse))
        return DenseFactor(*when(careful, lambda: (shifted_gram_factor(rows, fine, least.proximal), fine), quick))


def offer_dense(space: Space, pattern: SparsePattern | None, m: int) -> Offer:
    ways, free = ways_to_dense_matrix(space, pattern, m), space.free.stop - space.free.start
    return Offer(
        sum(way.cost for way in ways) + (m + free) ** 3 / 3 * CHOLESKY_FLOP + _COPIES * m * m * PASS,
        _COPIES * (m * m + m * free + free * free + sum(way.held for way in ways)),
        lambda: DenseFactoring(m, tuple(term for way in ways for term in way.build())),
    )

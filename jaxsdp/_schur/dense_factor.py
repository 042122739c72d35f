"""The Schur matrix as a dense one, factored by Cholesky or by QR."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import epsilon, matmul
from jaxsdp._backend.tracing import pytree, static, when
from jaxsdp._backend.triangle import Triangle, shifted_cholesky, shifted_gram_factor
from jaxsdp._cones import Metrics, Space
from jaxsdp._operators import Operator
from jaxsdp._schur.curvature import Placement
from jaxsdp._schur.protocol import Shift
from jaxsdp._schur.terms import DenseTerm, Term, add_terms

_QR_SHIFT_POWER = (
    1.6  # of ε; a smaller shift lets round-off through where constraints are dependent
)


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

"""Factor the Schur matrix as a dense one, by Cholesky's method or by QR."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import epsilon, matmul
from jaxsdp._backend.tracing import pytree, static, when
from jaxsdp._backend.triangle import Shifted, ShiftedMatrix, Triangle, shifted_gram_factor
from jaxsdp._cones import Metrics, Space
from jaxsdp._cones.space import entry_weights
from jaxsdp._operators import Operator
from jaxsdp._schur.branching import is_straight
from jaxsdp._schur.curvature import Placement
from jaxsdp._schur.protocol import Shift
from jaxsdp._schur.terms import DenseTerm, Term, add_terms

# QR's least shift is ε to this power. A smaller one lets round-off through along dependent rows.
_QR_SHIFT_POWER = 1.6


@pytree
class DenseFactor:
    triangle: Triangle
    shift: Array

    def solve(self, rows: Array) -> Array:
        return self.triangle.solve(rows)


@pytree
class DenseFactoring:
    """The two ways to form the matrix, of which either may be missing.

    `terms` add their parts to it in the quickest way. `accurate` take each row of A into the frame,
    so that the matrix is the Gram matrix of those rows, and QR can factor it.
    """

    m: int = static()
    terms: tuple[Term, ...]
    accurate: tuple[DenseTerm, ...]  # There is one for each stack, or none at all.
    placement: Placement | None  # It adds a smooth part's Hessian.
    A: Operator | None = None  # It is kept only beside `terms`.

    @property
    def borders_free(self) -> bool:
        return True

    @property
    def qr_is_costly(self) -> bool:
        return bool(self.terms and self.accurate)

    def bind(self, A: Operator, space: Space) -> "DenseFactoring":
        def bound(terms: tuple) -> tuple:
            return tuple(term.bind(A, space.cones[term.stack]) for term in terms)

        if not self.terms:
            return replace(self, accurate=bound(self.accurate))
        # The accurate terms are then seldom needed, so their dense copy of A waits until they are.
        return replace(self, terms=bound(self.terms), A=A)

    def factor(
        self,
        metrics: Metrics,
        least: Shift,
        uses_qr: Array | None,
        amend: Callable[[Array], Array] | None = None,
    ) -> DenseFactor:
        """Form and factor the matrix. `amend` changes it in between, which rules out QR."""
        eps = epsilon(least.relative)
        cholesky_shift = jnp.maximum(least.relative, eps)
        # A factor that has no QR to fall back on takes the accurate terms at once.
        takes_rows = self.accurate and (uses_qr is None or not self.terms)
        rows = self._framed_rows(metrics) if takes_rows else None

        def by_cholesky() -> Shifted:
            return self._matrix(metrics, least, rows, amend).factor(cholesky_shift)

        def by_qr() -> Shifted:
            framed = self._framed_rows(metrics) if rows is None else rows
            shift = jnp.maximum(least.relative, eps**_QR_SHIFT_POWER)
            return Shifted(Triangle.of(shifted_gram_factor(framed, shift, least.proximal)), shift)

        if uses_qr is None or not self.accurate:
            return DenseFactor(*by_cholesky())

        if not is_straight((metric.cone for metric in metrics), self.m):
            placeholder = Shifted(
                Triangle.of(jnp.zeros((self.m, self.m), least.relative.dtype)), cholesky_shift
            )
            return DenseFactor(*when(uses_qr, by_qr, when(~uses_qr, by_cholesky, placeholder)))

        # A straight step always tries Cholesky's method once, so one branch holds both remedies.
        matrix = self._matrix(metrics, least, rows, amend)
        first = matrix.try_shift(cholesky_shift)

        def remedy() -> Shifted:
            retried = when(~uses_qr, lambda: matrix.retried(first), first)
            return when(uses_qr, by_qr, retried)

        return DenseFactor(*when(uses_qr | first.needs_more_shift, remedy, first))

    def _framed_rows(self, metrics: Metrics) -> Array:
        """Return the rows of A in the frame."""
        parts = []
        for term in self.accurate:
            metric = metrics[term.stack]
            bound = term if self.A is None else term.bind(self.A, metric.cone)
            parts.append(bound.framed(metric))
        return jnp.hstack(parts)

    def _matrix(
        self,
        metrics: Metrics,
        least: Shift,
        rows: Array | None,
        amend: Callable[[Array], Array] | None,
    ) -> ShiftedMatrix:
        """Form the matrix, from the framed rows if they are given."""
        sizes = None
        if rows is not None:
            matrix = matmul(rows, rows.T)
        else:
            zeros = jnp.zeros((self.m, self.m), least.relative.dtype)
            matrix = add_terms(self.terms, metrics, zeros)
            if self.A is not None:
                # A row's round-off follows what its diagonal entry would be if no terms cancelled.
                # With no interior that is up to ten digits more than the entry, and a shift by the
                # entries would rise as far on all rows.
                sizes = self.A.squared().apply(entry_weights(metrics, least.relative))
        if amend is not None:
            matrix = amend(matrix)
        if self.placement is not None and least.hessian is not None:
            matrix = self.placement.add_to(matrix, least.hessian)
        return ShiftedMatrix.of(matrix, least.proximal, sizes, least.floor)

"""A preconditioner for a model with few constraints, besides perhaps `psd` on a matrix variable.

It begins with a diagonal, which for that variable is the one of `eigenbasis`. The inequalities are
added as dense rows by Woodbury's identity, and the equations border the result.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import epsilon, matmul, or_one
from jaxsdp._backend.tracing import in_chunks, pytree, static
from jaxsdp._backend.triangle import Triangle, shifted_cholesky
from jaxsdp._cones import Metrics, Space
from jaxsdp._cones.space import entry_weights
from jaxsdp._operators import Operator
from jaxsdp._schur.costs import Prices
from jaxsdp._schur.eigenbasis import RotatedDiagonal, rotated_diagonal
from jaxsdp._schur.protocol import WOODBURY_PASSES, Offer, Shift
from jaxsdp._schur.terms import DenseTerm

# A variable with no curvature gets as its diagonal ε to this power, times its constraints' weights.
_FLOOR_POWER = 0.5
_SVD_PRICE = 3  # An SVD costs so many eigendecompositions.
_COPIES = 3  # The factor holds the dense rows so many times.


@pytree
class FewRowsFactor:
    rotated: RotatedDiagonal | None
    inverse_diagonal: Array  # It is zero for the variables of the matrix.
    shift: Array
    inequalities: Array | None = None  # These are their rows, in their frames,
    solved: Array | None = None  # and the same rows after `_solve_diagonal`.
    capacitance: Triangle | None = None  # It factors the inner matrix of Woodbury's identity.

    def _solve_diagonal(self, rows: Array) -> Array:
        rotated = self.rotated
        if rotated is None:
            return self.inverse_diagonal * rows
        in_matrix = in_chunks(
            lambda k: rotated.solve(rows[k]), jnp.arange(len(rows)), rotated.space.size
        )
        return self.inverse_diagonal * rows + in_matrix

    def with_inequalities(self, rows: Array) -> "FewRowsFactor":
        """Add rrᵀ to the matrix for each row r."""
        solved = self._solve_diagonal(rows)
        capacitance, shift = shifted_cholesky(matmul(solved, rows.T), self.shift, 1.0, floor=0.0)
        return replace(self, inequalities=rows, solved=solved, capacitance=capacitance, shift=shift)

    def solve(self, rows: Array) -> Array:
        solution = self._solve_diagonal(rows)
        if self.inequalities is None or self.solved is None or self.capacitance is None:
            return solution
        multipliers = jnp.zeros((len(rows), len(self.solved)), rows.dtype)
        for _ in range(WOODBURY_PASSES):
            change = self.capacitance.solve(matmul(solution, self.inequalities.T) - multipliers)
            multipliers += change
            solution -= matmul(change, self.solved)
        return solution


@pytree
class FewRowsFactoring:
    space: Space = static()
    matrix_stack: int | None = static()
    inequalities: tuple[DenseTerm, ...]
    A: Operator | None = None

    @property
    def borders_free(self) -> bool:
        return True

    @property
    def qr_is_costly(self) -> bool:
        return False

    def bind(self, A: Operator, space: Space) -> "FewRowsFactoring":
        terms = tuple(term.bind(A, space.cones[term.stack]) for term in self.inequalities)
        return replace(self, inequalities=terms, A=A)

    def factor(self, metrics: Metrics, least: Shift, uses_qr: Array | None) -> FewRowsFactor:
        assert self.A is not None and least.unformed is not None
        hessian_diagonal = least.unformed.diagonal
        eps = epsilon(hessian_diagonal)
        weights = entry_weights(metrics, hessian_diagonal)
        floor = eps**_FLOOR_POWER * self.A.squared().apply(weights)
        diagonal = jnp.where(hessian_diagonal > 0, hessian_diagonal, floor) + least.proximal
        inverse_diagonal = 1 / or_one(diagonal)
        rotated = None
        stack = self.matrix_stack
        if stack is not None:
            rotated = rotated_diagonal(self.space, stack, self.A, metrics[stack], least.unformed)
            inverse_diagonal = jnp.where(rotated.inverse_squares > 0, 0, inverse_diagonal)
        factor = FewRowsFactor(rotated, inverse_diagonal, jnp.maximum(least.relative, eps))
        if not self.inequalities:
            return factor
        columns = [term.framed(metrics[term.stack]) for term in self.inequalities]
        return factor.with_inequalities(jnp.hstack(columns).T)


def other_rows(space: Space, matrix_stack: int | None) -> int:
    """Count the entries of all stacks but that of the matrix."""
    return sum(
        span.stop - span.start for stack, span in enumerate(space.spans) if stack != matrix_stack
    )


def offer_few_rows(space: Space, m: int, matrix_stack: int | None, prices: Prices) -> Offer:
    rows = other_rows(space, matrix_stack)
    stacks = enumerate(zip(space.cones, space.spans, strict=True))
    terms = tuple(
        DenseTerm(stack, (span.start, span.stop))
        for stack, (cone, span) in stacks
        if stack != matrix_stack and not cone.is_free
    )
    cost = m * rows * (2 * rows * prices.flop + _COPIES * prices.array_pass) + rows**3 * prices.flop
    if matrix_stack is not None:
        cone = space.cones[matrix_stack]
        cost += cone.count * cone.size**3 * (_SVD_PRICE * prices.eigh_cube + rows * 8 * prices.flop)
    return Offer(
        cost, _COPIES * m * rows + 2 * rows**2, lambda: FewRowsFactoring(space, matrix_stack, terms)
    )

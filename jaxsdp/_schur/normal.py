"""The factored normal equations of one frame."""

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import cholesky_solve, epsilon, matmul, shifted_cholesky, shifted_gram_factor
from jaxsdp._backend.tracing import pytree, when
from jaxsdp._cones import Frames, Metric, Space
from jaxsdp._operators.protocol import Operator
from jaxsdp._schur.terms import DenseTerm, Term, schur_matrix

_QR_SHIFT_POWER = 1.6  # of ε; a smaller shift lets round-off through where constraints are dependent
_BORDER_SHIFT_POWER = 0.64  # the same where free variables are dependent; the next step removes its error


@pytree
class NormalEquations:
    """M dy + F z = r and Fᵀdy = f, where M is the Schur matrix and F holds the columns of the free variables."""

    factor: Array
    shift: Array  # the relative shift of M's diagonal that the factorisation took
    solved_border: Array | None  # FᵀM⁻¹
    border_factor: Array | None

    def solve(self, r: Array, f: Array) -> tuple[Array, Array]:
        """Solve for each row of r and f."""
        dy = cholesky_solve(self.factor, r)
        if self.solved_border is None:
            return dy, f
        z = cholesky_solve(self.border_factor, matmul(r, self.solved_border.T) - f)
        return dy - matmul(z, self.solved_border), z


def factor_normal(
    space: Space,
    A: Operator,
    terms: tuple[Term, ...],
    frames: Frames,
    metrics: tuple[Metric, ...],
    m: int,
    shift: Array,
    careful: Array,
) -> NormalEquations:
    """Start from the given shift. If `careful` is set and every term is dense, take the slower way by QR."""
    least = jnp.full_like(shift, epsilon(shift))
    fine, shift, schur = (
        jnp.maximum(shift, epsilon(shift) ** _QR_SHIFT_POWER),
        jnp.maximum(shift, least),
        jnp.zeros((m, m), shift.dtype),
    )
    dense = [term for term in terms if isinstance(term, DenseTerm)]
    if terms and len(dense) == len(terms):
        rows = jnp.hstack([term.framed(space.cones[term.stack], frames[term.stack]) for term in dense])
        factor, shift = when(~careful, lambda: shifted_cholesky(matmul(rows, rows.T), shift), (schur, shift))
        factor, shift = when(careful, lambda: (shifted_gram_factor(rows, fine), fine), (factor, shift))
    else:
        factor, shift = shifted_cholesky(schur_matrix(terms, space, frames, metrics, schur), shift)
    if not space.free.stop:
        return NormalEquations(factor, shift, None, None)
    border = A.columns(space.free)
    solved = cholesky_solve(factor, border.T)
    return NormalEquations(
        factor, shift, solved, shifted_cholesky(matmul(solved, border), least**_BORDER_SHIFT_POWER)[0]
    )

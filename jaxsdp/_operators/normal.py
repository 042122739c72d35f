"""The factored normal equations of one frame."""

import jax.numpy as jnp
from jax import Array

from jaxsdp._linalg import cholesky_solve, epsilon, matmul, shifted_cholesky
from jaxsdp._tracing import pytree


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


def factor_normal(schur: Array, border: Array | None, shift: Array | float = 0.0) -> NormalEquations:
    least = jnp.asarray(epsilon(schur), schur.dtype)
    factor, shift = shifted_cholesky(schur, jnp.maximum(shift, least))
    if border is None:
        return NormalEquations(factor, shift, None, None)
    solved = cholesky_solve(factor, border.T)
    return NormalEquations(factor, shift, solved, shifted_cholesky(matmul(solved, border), least)[0])

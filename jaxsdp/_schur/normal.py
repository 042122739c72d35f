"""Solve the normal equations, with the free variables as a border of the Schur matrix.

    M dy + F z = r
    Fᵀdy − E z = f

M is the Schur matrix, F holds A's columns for the bordered variables z, and E is diagonal.
Eliminating dy leaves (FᵀM⁻¹F + E) z = FᵀM⁻¹r − f, whose small matrix is factored too.
"""

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import epsilon, matmul
from jaxsdp._backend.tracing import pytree, static
from jaxsdp._backend.triangle import Triangle, shifted_cholesky
from jaxsdp._operators import Operator
from jaxsdp._schur.protocol import Factor

# Free variables may depend on each other, so their matrix is shifted by this power of ε. The next
# step removes the error of that.
_BORDER_SHIFT_POWER = 0.64


@pytree
class NormalEquations:
    factor: Factor  # of M
    span: tuple[int, int] = static()  # of the bordered variables in a point
    solved_border: Array | None = None  # FᵀM⁻¹
    border_factor: Triangle | None = None  # of FᵀM⁻¹F + E

    @property
    def border(self) -> slice:
        return slice(*self.span)

    def solve(self, r: Array, f: Array) -> tuple[Array, Array]:
        """Return dy and z for each row of r and f."""
        dy = self.factor.solve(r)
        if self.solved_border is None or self.border_factor is None:
            return dy, f
        z = self.border_factor.solve(matmul(r, self.solved_border.T) - f)
        return dy - matmul(z, self.solved_border), z

    def onto_border(self, f: Array, like: Array) -> Array:
        """Return the dy for a single f and r = 0. It has the shape of `like`."""
        if self.solved_border is None or self.border_factor is None:
            return jnp.zeros_like(like)
        return matmul(self.border_factor.solve(f[None])[0], self.solved_border)


def bordered(factor: Factor, A: Operator, span: slice, diagonal: Array | None) -> NormalEquations:
    """Border M's factor with the variables in `span`. `diagonal` is that of E, or None for zero."""
    if span.start == span.stop:
        return NormalEquations(factor, (0, 0))
    border = A.columns(span)
    solved = factor.solve(border.T)
    complement = matmul(solved, border)
    if diagonal is not None:
        complement += jnp.diag(diagonal)
    shift = jnp.full_like(factor.shift, epsilon(border) ** _BORDER_SHIFT_POWER)
    triangle, _ = shifted_cholesky(complement, shift)
    return NormalEquations(factor, (span.start, span.stop), solved, triangle)

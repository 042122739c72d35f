"""The factored normal equations of one frame."""

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import epsilon, matmul
from jaxsdp._backend.tracing import pytree, static
from jaxsdp._backend.triangle import Triangle, shifted_cholesky
from jaxsdp._operators import Operator
from jaxsdp._schur.protocol import Factor

_BORDER_SHIFT_POWER = (
    0.64  # of ε, for free variables that are dependent; the next step removes its error
)


@pytree
class NormalEquations:
    """M dy + F z = r and Fᵀdy − E z = f. M is the Schur matrix, and F holds the columns of the bordered variables."""

    factor: Factor
    span: tuple[int, int] = static()  # of the bordered variables
    solved_border: Array | None = None  # FᵀM⁻¹
    border_factor: Triangle | None = None

    @property
    def border(self) -> slice:
        return slice(*self.span)

    def solve(self, r: Array, f: Array) -> tuple[Array, Array]:
        """Solve for each row of r and f."""
        dy = self.factor.solve(r)
        if self.solved_border is None or self.border_factor is None:
            return dy, f
        z = self.border_factor.solve(matmul(r, self.solved_border.T) - f)
        return dy - matmul(z, self.solved_border), z

    def onto_border(self, f: Array, like: Array) -> Array:
        """The dy that `solve` gives for this one f, and an r of zeros like `like`."""
        if self.solved_border is None or self.border_factor is None:
            return jnp.zeros_like(like)
        return matmul(self.border_factor.solve(f[None])[0], self.solved_border)


def bordered(factor: Factor, A: Operator, span: slice, diagonal: Array | None) -> NormalEquations:
    """`diagonal` is that of E."""
    if span.start == span.stop:
        return NormalEquations(factor, (0, 0))
    border = A.columns(span)
    solved = factor.solve(border.T)
    complement = (
        matmul(solved, border) if diagonal is None else matmul(solved, border) + jnp.diag(diagonal)
    )
    triangle, _ = shifted_cholesky(
        complement, jnp.full_like(factor.shift, epsilon(border) ** _BORDER_SHIFT_POWER)
    )
    return NormalEquations(factor, (span.start, span.stop), solved, triangle)

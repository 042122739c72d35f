"""The factored normal equations of one frame, and the choice of a way to factor them."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.linalg import epsilon, matmul
from jaxsdp._backend.tracing import pytree, static
from jaxsdp._backend.triangle import Triangle, shifted_cholesky
from jaxsdp._cones import Space
from jaxsdp._cones.metric import compact_length, needs_own_factor
from jaxsdp._operators import Operator, SparsePattern
from jaxsdp._schur.costs import FLOP
from jaxsdp._schur.curvature import Curvature
from jaxsdp._schur.dense_factor import offer_dense
from jaxsdp._schur.diagonal_factor import offer_diagonal
from jaxsdp._schur.epigraph_factor import offer_epigraphs
from jaxsdp._schur.protocol import Factor, Offer
from jaxsdp._schur.sparse_factor import offer_sparse

_BORDER_SHIFT_POWER = (
    0.64  # of ε, for free variables that are dependent; the next step removes its error
)
_OWN_FACTOR_COPIES = 8
# Eliminating variables first compiles for longer and rules out QR, so it must gain this much of a large cost.
_REDUCTION_GAIN = 2.0
_LEAST_REDUCED_COST = 2e6  # nanoseconds
# A sparse factor and its solves cost at least so many nanoseconds for each entry of A, and its plan far more.
_SPARSE_ENTRY_COST = 50.0


def best_offer(
    space: Space,
    pattern: SparsePattern | None,
    m: int,
    members: int,
    curvature: Curvature | None = None,
) -> Offer:
    """For one member of a batch of so many."""
    placement = curvature and curvature.placed(np.arange(m))
    best = offer_dense(space, pattern, m, placement)
    if pattern is not None:
        if best.cost > _LEAST_REDUCED_COST:
            offers = [offer_epigraphs(space, pattern, curvature)]
            if placement:
                offers.append(offer_diagonal(space, pattern, placement))
            reduced = min(
                (offer for offer in offers if offer), key=lambda offer: offer.cost, default=best
            )
            best = reduced if _REDUCTION_GAIN * reduced.cost < best.cost else best
        if not (curvature and best.cost < _SPARSE_ENTRY_COST * len(pattern.row)):
            best = offer_sparse(space, pattern, best.cost, members, curvature) or best
    stacks = zip(space.cones, space.quadratics, strict=True)
    own = [
        (cone.count, compact_length(cone)) for cone, form in stacks if needs_own_factor(cone, form)
    ]
    return best._replace(
        cost=best.cost + sum(3 * count * length**3 * FLOP for count, length in own),
        held=best.held + sum(_OWN_FACTOR_COPIES * count * length**2 for count, length in own),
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

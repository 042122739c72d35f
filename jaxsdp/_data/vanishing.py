"""Tell whether a point relies on entries of X that its constraints force to be zero.

X₁₁ = 0 forces X₁₂ = 0 too. But where X₁₁ = 0 is only met to 1e-12, X₁₂ may still be 1, and the
objective may be wrong by as much. Presolve removes such indices if it knows A and b. This check
also works on traced values, but it sees only the rows that are diagonal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, dot, norm
from jaxsdp._backend.tracing import N, Numeric, arrays_of, iterate
from jaxsdp._data.status import Status
from jaxsdp._data.structure import Data


def reliance(data: Data, X: Array, is_ray: Array) -> Array:
    """Return how much those entries add to the rows and the objective of a scaled X.

    The result is relative to |C•X| for a ray, and to 1 + |C•X| for a point.
    """
    forbidden = (1 - _possible_entries(data)) * X
    contribution = norm(data.A.apply(forbidden)) + jnp.abs(dot(data.C, forbidden))
    return divide(contribution, jnp.abs(dot(data.C, X)) + (~is_ray).astype(X.dtype))


def judged_by_reliance(status: N, error: N, reliance: N, tol: Numeric) -> tuple[N, N]:
    """Return the status and the error, once the `reliance` on such entries has been counted.

    A ray that relies on them is withdrawn, and a point's error is raised. The reliance counts by
    its square, since even harmless entries are as large as the root of their diagonal's residual.
    """
    xp = arrays_of(status, error, reliance)
    square = reliance**2
    is_false_ray = (status == Status.DUAL_INFEASIBLE.value) & (square > xp.sqrt(tol))
    return xp.where(is_false_ray, Status.STALLED.value, status), xp.maximum(error, square)


class _Pass(NamedTuple):
    possible: Array  # 0 at the entries that are known to vanish, and 1 at the others
    has_changed: Array


def _possible_entries(data: Data) -> Array:
    """Return 0 at the entries of X that must vanish, and 1 at the others.

    A row with b = 0 whose entries all lie on the diagonal and have one sign makes those entries
    vanish, and with them their rows and columns of X. Without those, other rows may become such
    rows too, so the search repeats until it finds no more.
    """
    space = data.space
    ones = jnp.ones_like(data.C)
    stacks = zip(space.cones, space.split(space.identity(ones.dtype)), strict=True)
    parts = [part.ravel() * (cone.is_matrix or cone.is_separable) for cone, part in stacks]
    diagonal = jnp.concatenate(parts)  # 1 at the entries that cannot be negative
    signs = data.A.with_values(jnp.sign(data.A.values))
    pattern = signs.absolute()

    def one_pass(last: _Pass) -> _Pass:
        possible = last.possible
        is_definite = jnp.abs(signs.apply(possible * diagonal)) == pattern.apply(possible)
        vanishes = pattern.adjoint((is_definite & (data.b == 0)).astype(ones.dtype)) > 0
        # Stretching a diagonal entry by zero clears its row and its column.
        left = possible * space.stretch(1 - vanishes.astype(ones.dtype) * diagonal)
        return _Pass(possible=left, has_changed=(left != possible).any())

    start = _Pass(possible=ones, has_changed=jnp.array(True))
    return iterate(lambda last: last.has_changed, one_pass, start, like=data).possible

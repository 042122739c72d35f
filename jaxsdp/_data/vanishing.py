"""Tell whether a point rests on entries of X that its constraints force to be zero.

Where X₁₁ = 0 is met to 1e-12, X₁₂ may still be 1, and the value as far off. Presolve removes such
indices if it knows A and b. This check also works on traced values, for rows that are diagonal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, dot, norm
from jaxsdp._backend.tracing import N, Numeric, arrays_of, iterate
from jaxsdp._data.status import Status
from jaxsdp._data.structure import Data


class _Pass(NamedTuple):
    possible: Array
    has_changed: Array


def judged_by_reliance(status: N, error: N, reliance: N, tol: Numeric) -> tuple[N, N]:
    """Withdraw a ray, or raise a point's error, for the share that it owes to such entries.

    That counts by its square. Where they do no harm, they are still as large as the root of their
    diagonal's residual.
    """
    xp = arrays_of(status, error, reliance)
    square = reliance**2
    is_false_ray = (status == Status.DUAL_INFEASIBLE.value) & (square > xp.sqrt(tol))
    return xp.where(is_false_ray, Status.STALLED.value, status), xp.maximum(error, square)


def reliance(data: Data, X: Array, is_ray: Array) -> Array:
    """The part of those entries in a scaled point's rows and objective, beside their sizes."""
    forbidden = (1 - _possible_entries(data)) * X
    part = norm(data.A.apply(forbidden)) + jnp.abs(dot(data.C, forbidden))
    return divide(part, jnp.abs(dot(data.C, X)) + (~is_ray).astype(X.dtype))


def _possible_entries(data: Data) -> Array:
    """0 where a diagonal row of one sign with b = 0 makes X vanish, and 1 elsewhere."""
    space = data.space
    ones = jnp.ones_like(data.C)
    stacks = zip(space.cones, space.split(space.identity(ones.dtype)), strict=True)
    parts = [part.ravel() * (cone.is_matrix or cone.is_separable) for cone, part in stacks]
    diagonal = jnp.concatenate(parts)
    signs = data.A.with_values(jnp.sign(data.A.values))
    pattern = signs.absolute()
    first = _Pass(possible=ones, has_changed=jnp.array(True))

    def sieve(last: _Pass) -> _Pass:
        possible = last.possible
        is_definite = jnp.abs(signs.apply(possible * diagonal)) == pattern.apply(possible)
        vanishes = pattern.adjoint((is_definite & (data.b == 0)).astype(ones.dtype)) > 0
        left = possible * space.stretch(1 - vanishes.astype(ones.dtype) * diagonal)
        return _Pass(possible=left, has_changed=(left != possible).any())

    return iterate(lambda last: last.has_changed, sieve, first, like=data).possible

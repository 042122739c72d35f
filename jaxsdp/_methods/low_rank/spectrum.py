"""A bound on the lowest eigenvalue of S, from products alone.

Run CG on S + shift·I with a random right-hand side. As long as it meets no direction of negative curvature, the
residual's part along an eigenvector of a negative eigenvalue can only grow. So once the residual is δ beside entries
of variance 1, the matrix is definite, except with a chance of about δ. Otherwise CG has found a direction of descent.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import dot
from jaxsdp._backend.tracing import iterate

_CHANCE = 1e-5
_MOST_ITERATIONS = 50_000  # after which the shift is raised as if the test had failed
_GROWTH = 4.0


class Bound(NamedTuple):
    above: Array  # S + above·I is semidefinite
    below: Array  # the direction's curvature is at most minus this, which is zero if none was found
    direction: Array


def bound_spectrum(
    product: Callable[[Array], Array], sizes: Array, noise: Array, shift: Array, most: Array
) -> Bound:
    """Try shifts from the given one up. `sizes` precondition S, and `most` is a shift that is known to be enough."""

    def attempt(state: tuple[Bound, Array]) -> tuple[Bound, Array]:
        (shift, below, direction), _ = state
        scale = lax.rsqrt(sizes + shift)

        def step(state: tuple) -> tuple:
            count, residual, p, square, _ = state
            v = lax.optimization_barrier(scale * p)
            image = scale * (product(v) + shift * v)
            curvature = dot(p, image)
            residual -= square / curvature * image
            new = dot(residual, residual)
            return (
                count + 1,
                residual,
                jnp.where(curvature > 0, residual + new / square * p, p),
                new,
                curvature > 0,
            )

        start = jnp.int32(0), noise, noise, dot(noise, noise), jnp.array(True)
        *_, p, square, is_positive = iterate(
            lambda s: s[4] & (s[3] > _CHANCE**2) & (s[0] < _MOST_ITERATIONS),
            step,
            start,
            like=scale,
        )
        holds = is_positive & (square <= _CHANCE**2)
        above = jnp.where(holds, shift, jnp.minimum(_GROWTH * shift, most))
        return Bound(
            above,
            *(jnp.where(is_positive, *pair) for pair in ((below, shift), (direction, scale * p))),
        ), holds

    start = Bound(jnp.minimum(shift, most), 0 * shift, noise), jnp.array(False)
    return iterate(lambda state: ~state[1] & (state[0].above < most), attempt, start, like=sizes)[0]

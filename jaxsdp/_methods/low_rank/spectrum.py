"""Bounds on the lowest eigenvalue of S that need no factorisation.

The test runs CG on S + shift·I with a random right-hand side. As long as CG meets no direction of
negative curvature, the residual's part along an eigenvector of a negative eigenvalue can only
grow. So once the residual has fallen to δ, from entries of variance 1, the matrix is definite
except with a chance of about δ. Otherwise CG has found a direction of descent.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import dot
from jaxsdp._backend.tracing import iterate
from jaxsdp._methods.low_rank import tuning
from jaxsdp._methods.low_rank.quadratics import Quadratics


class Bound(NamedTuple):
    """The lowest eigenvalue of S lies between −above and, if a direction was found, −below."""

    above: Array  # S + above·I is semidefinite
    below: Array  # the direction's curvature is at most −below; zero if there is no direction
    direction: Array


class _Search(NamedTuple):
    bound: Bound  # its `above` is the next shift to test, until that is proved
    is_proved: Array


class _CG(NamedTuple):
    iterations: Array
    residual: Array
    direction: Array
    square: Array  # of the residual
    is_positive: Array  # whether every direction so far had positive curvature


def gershgorin_shift(data: Quadratics, y: Array, shifts: Array) -> Array:
    """Return the largest shift, once all are raised until S + diag(shifts) is dominant."""
    diagonal, others = data.slack_sizes(y)
    return jnp.maximum((others - diagonal - shifts).max(), 0) + shifts.max()


def bound_spectrum(
    product: Callable[[Array], Array], sizes: Array, noise: Array, shift: Array, most: Array
) -> Bound:
    """Test growing shifts until one makes S definite.

    Args:
        product: multiplies a vector by S.
        sizes: the sizes of S's rows, which precondition CG.
        noise: the random right-hand side.
        shift: the first shift to test.
        most: a shift that is known to be enough.
    """
    wanted_square = tuning.WRONG_PROOF_CHANCE**2

    def test_shift(search: _Search) -> _Search:
        old = search.bound
        shift = old.above
        scale = lax.rsqrt(sizes + shift)

        def step(cg: _CG) -> _CG:
            v = lax.optimization_barrier(scale * cg.direction)
            image = scale * (product(v) + shift * v)
            curvature = dot(cg.direction, image)
            residual = cg.residual - cg.square / curvature * image
            square = dot(residual, residual)
            conjugate = residual + square / cg.square * cg.direction
            return _CG(
                iterations=cg.iterations + 1,
                residual=residual,
                direction=jnp.where(curvature > 0, conjugate, cg.direction),
                square=square,
                is_positive=curvature > 0,
            )

        def is_undecided(cg: _CG) -> Array:
            has_iterations = cg.iterations < tuning.MOST_PROOF_ITERATIONS
            return cg.is_positive & (cg.square > wanted_square) & has_iterations

        start = _CG(
            iterations=jnp.int32(0),
            residual=noise,
            direction=noise,
            square=dot(noise, noise),
            is_positive=jnp.array(True),
        )
        cg = iterate(is_undecided, step, start, like=scale)
        is_proved = cg.is_positive & (cg.square <= wanted_square)
        bound = Bound(
            above=jnp.where(is_proved, shift, jnp.minimum(tuning.SHIFT_GROWTH * shift, most)),
            below=jnp.where(cg.is_positive, old.below, shift),
            direction=jnp.where(cg.is_positive, old.direction, scale * cg.direction),
        )
        return _Search(bound, is_proved)

    def is_open(search: _Search) -> Array:
        return ~search.is_proved & (search.bound.above < most)

    first = Bound(above=jnp.minimum(shift, most), below=0 * shift, direction=noise)
    start = _Search(first, is_proved=jnp.array(False))
    return iterate(is_open, test_shift, start, like=sizes).bound

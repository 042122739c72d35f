"""Search a Hessian for negative curvature along a direction that keeps the equations.

CG on a random right side meets such a direction as soon as Lanczos's method would. What it finds is
only a suspicion, since the Hessian has round-off. The caller confirms it by values.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.krylov import Map, steihaug
from jaxsdp._backend.linalg import divide, dot, epsilon, noise, norm, or_one
from jaxsdp._backend.tracing import iterate
from jaxsdp._data.structure import Data
from jaxsdp._methods.factored.smooth import tuning


class _Search(NamedTuple):
    turn: Array
    direction: Array
    curvature: Array


def find_downhill(
    product: Map, diagonal: Array, lengths: Array, size: Array, data: Data, limit: int
) -> Array:
    """Return a direction whose curvature is −`size`, or zeros.

    Args:
        product: Multiplies by the Hessian.
        diagonal: The sizes of its diagonal entries.
        lengths: For each variable, a change that would move the objective by about `size`.
        size: The size of the objective's terms.
        data: The problem, whose free entries are the equations.
        limit: The most products that one search takes.
    """
    eps = epsilon(size)
    floor = eps**tuning.CURVATURE_FLOOR_POWER * size / lengths**2
    scale = lax.rsqrt(diagonal + floor)
    shift = eps**tuning.HESSIAN_NOISE_POWER
    has_equations = data.space.free.stop > data.space.free.start
    right = noise(0, scale.shape, scale.dtype)

    def shifted(direction: Array) -> Array:
        """Multiply by the Hessian, scaled to a unit diagonal and shifted by its round-off."""
        return scale * (product(scale * direction) + floor * scale * direction) + shift * direction

    def search(last: _Search) -> _Search:
        # Most Hessians have no negative curvature at all, so the first turn spares the projection.
        project = _projection(data, scale, is_on=last.turn > 0) if has_equations else lambda v: v
        radius = tuning.SEARCH_RADIUS * norm(right) / shift
        direction = steihaug(shifted, right, radius, shift, limit, project).x
        return _Search(last.turn + 1, direction, dot(direction, shifted(direction)))

    def goes_on(last: _Search) -> Array:
        return (last.turn < 2) & (last.curvature < 0)

    first = _Search(turn=jnp.int32(0), direction=right, curvature=-size)
    found = iterate(goes_on, search, first, like=scale) if has_equations else search(first)
    length = jnp.sqrt(divide(size, shift * dot(found.direction, found.direction) - found.curvature))
    return jnp.where(found.curvature < 0, length * scale * found.direction, 0)


def _projection(data: Data, scale: Array, is_on: Array) -> Map:
    """Return the orthogonal projection on the scaled directions that keep the equations."""
    free = data.space.free
    weights = lax.rsqrt(or_one(data.A.squared().adjoint(scale**2)[free]))

    def equations(direction: Array) -> Array:
        return weights * data.A.adjoint(scale * direction)[free]

    def transposed(multipliers: Array) -> Array:
        return scale * data.A.apply(jnp.zeros_like(data.C).at[free].set(weights * multipliers))

    def project(direction: Array) -> Array:
        limit = jnp.where(is_on, tuning.PROJECTION_STEPS, 1)
        forcing = epsilon(scale) ** tuning.PROJECTION_POWER
        solved = steihaug(
            lambda v: equations(transposed(v)), equations(direction), jnp.inf, forcing, limit
        )
        return jnp.where(is_on, direction + transposed(solved.x), direction)

    return project

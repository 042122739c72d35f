"""First derivatives through a matrix whose entries have been fixed at their values.

A plan that uses the zeros and ones of a closure has no place for their changes. It needs none. At
the answer y, with multipliers z, a change of the rows Gy + h acts on the optimality conditions as

    the shift dG·y + dh of h,  and the change −dGᵀz of the cost.

Both come from the caller's functions at that one point. They are zeros that carry a derivative.
"""

from functools import partial
from itertools import compress

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.compile import call
from jaxsdp._backend.indexing import indices, take
from jaxsdp._backend.jaxprs import is_inexact
from jaxsdp._backend.linalg import noise
from jaxsdp._backend.precision import in_64_bits
from jaxsdp._backend.routines import Mask, with_chosen
from jaxsdp._backend.tracing import is_traced, without_derivatives
from jaxsdp._core.results import Request
from jaxsdp._minimize.lifted_model import Closures
from jaxsdp._minimize.rows import Rows
from jaxsdp._presolve.standard.precision import Precision


def moving_rows(rows: Rows, request: Request[Closures], precision: Precision) -> np.ndarray:
    """The numbers of the rows that change with what is being differentiated, and so need a shift."""
    moves = tuple(is_traced(leaf) and is_inexact(leaf) for leaf in jax.tree.leaves(request.values))
    with in_64_bits(precision.is_wide):
        given = precision.forward(without_derivatives(request)).values
        return np.flatnonzero(call(_changes, (rows, moves), given))


def _changes(rows: Rows, moves: Mask, given: Closures) -> Array:
    """Whether each row has a derivative, at a generic point and in a generic direction."""
    leaves, tree = jax.tree.flatten(given)
    y = noise(0, (rows.model.length,), given.start.dtype)

    def of_moving(*moving: Array) -> Array:
        return rows.affine(jax.tree.unflatten(tree, with_chosen(leaves, moves, moving)), y)

    def direction(seed: int, leaf: Array) -> Array:
        real, imaginary = noise(seed, (2, leaf.size), leaf.real.dtype).reshape(2, *leaf.shape)
        return lax.complex(real, imaginary) if jnp.iscomplexobj(leaf) else real

    moving = list(compress(leaves, moves))
    tangents = [direction(seed, leaf) for seed, leaf in enumerate(moving, 1)]
    return jax.jvp(of_moving, moving, tangents)[1][: rows.constraint_count] != 0


def shift_and_slope(rows: Rows, given: Closures, y: Array, z: Array) -> tuple[Array, Array]:
    """Gy + h and −Gᵀz, of which only the derivatives count. `z` has the multipliers of the rules.

    A square's multiplier is −ws, so the change of its weight also goes into the cost, and is no shift.
    """
    values, pull = jax.vjp(partial(rows.affine, given), y)
    count = rows.constraint_count
    if rows.quadratic is not None:
        weights = take(values, indices(count + rows.weight_numbers))
        z = jnp.append(z, -weights * lax.stop_gradient(values[len(z) : count]))
    (slope,) = pull(jnp.pad(-z, (0, len(values) - count)))
    return jnp.pad(values[:count], (0, sum(rows.lengths[:-1]) - count)), slope

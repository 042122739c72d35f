"""First derivatives through a matrix whose entries have been fixed at their values.

A plan that treats the zeros and ones of a closure as constants has no input for their tangents,
but the derivative can be had without one. At the answer y, with multipliers z, a change (dG, dh)
of the rows Gy + h acts on the optimality conditions as

    the shift dG·y + dh of h,  and the change −dGᵀz of the cost.

Both are computed from the caller's functions at that one point. They are added to h and the cost
as arrays whose value is zero and whose tangent is that change, so the answer itself does not move.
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
    """Return the rows that change with what is being differentiated, and so need a shift."""
    moves = tuple(is_traced(leaf) and is_inexact(leaf) for leaf in jax.tree.leaves(request.values))
    with in_64_bits(precision.is_wide):
        given = precision.forward(without_derivatives(request)).values
        return np.flatnonzero(call(_changes, (rows, moves), given))


def _changes(rows: Rows, moves: Mask, given: Closures) -> Array:
    """Return whether each row with a multiplier depends on the leaves that `moves` marks.

    The test is a derivative that is not zero, at a pseudo-random point and in such a direction.
    """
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
    """Return Gy + h and −Gᵀz, whose tangents are the shift of h and the change of the cost.

    The caller discards their values. `z` holds the multipliers of the rules only. That of a square
    ½ws² is −ws, so a change of the weight w enters through the cost, and the weights get no shift.
    """
    values, pull = jax.vjp(partial(rows.affine, given), y)
    count = rows.constraint_count
    if rows.quadratic is not None:
        weights = take(values, indices(count + rows.weight_numbers))
        z = jnp.append(z, -weights * lax.stop_gradient(values[len(z) : count]))
    (slope,) = pull(jnp.pad(-z, (0, len(values) - count)))
    return jnp.pad(values[:count], (0, sum(rows.lengths[:-1]) - count)), slope

"""Choose a scaling from the data alone."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.linalg import divide, epsilon, norm, or_one
from jaxsdp._backend.tracing import repeat
from jaxsdp._cones import Space
from jaxsdp._data.balance import block_scales
from jaxsdp._data.judge import usual_size
from jaxsdp._data.scaling import Scaling, Units
from jaxsdp._data.structure import Data
from jaxsdp._operators import Operator

_RUIZ_PASSES = (
    8  # each halves the logarithm of the imbalance, so eight leave 1.1 of a spread of 1e12
)
_CURVATURE_SPREAD = 10.0  # a column grows only until its Q is this many times a typical one
_LOOSE = 100.0  # a bound may be loose from this many times the rest of the data
_FAR = (
    1e7  # at this many times another entry of b, a row hides that one even if its slack has a cost
)
_ALONE_ROUND_OFFS = 8.0  # in ε: a column is in one row if its two norms agree this well


def _may_have_slacks(space: Space) -> bool:
    """One block alone has none."""
    first = space.cones[0]
    return any(space.quadratics) or len(space.cones) > 1 or first.count > 1 or first.is_separable


@jax.jit(static_argnames="may_guess")
def equilibrate(data: Data, guesses: Array | np.bool, may_guess: bool = True) -> Scaling:
    """Ruiz passes by diagonal congruence, then unit rows and ‖b‖ = ‖C‖ = 1.

    The data does not tell how far the solution is: a huge bound or a tiny Q may decide that, or play no part. With
    `guesses` they are taken to play no part, which is the usual case, and tiny entries to come from units.
    A bound of up to 100 in the caller's units is never taken to be loose. That only decides which scaling is
    tried first, and no status depends on it. Without `may_guess` no guess is compiled.
    """
    first = stretch = jnp.ones_like(data.C)
    if may_guess := may_guess and _may_have_slacks(data.space):
        first = jnp.where(guesses, block_scales(data), 1)
    (rows, columns) = _ruiz(data, first)
    shrunk = jnp.ones_like(data.b)
    if may_guess:
        ruiz = data.A.scaled(rows, columns)
        wanted = _slack_sizes(data, ruiz, data.b * rows, data.C * columns)
        # Sums of sizes, since the squares of these multiples may be out of range.
        sizes = ruiz.absolute().apply(stretch)
        stretch = data.space.stretch(wanted)
        shrunk = or_one(divide(ruiz.absolute().apply(stretch), sizes))
    usual_b = usual_size(jnp.where(shrunk > 1, 0, data.b * rows), 0.0)
    usual_C = usual_size(jnp.where(stretch < 1, 0, data.C * columns), 0.0)
    stretch = jnp.where(guesses, stretch, 1)
    shrunk = jnp.where(guesses, shrunk, 1)
    has_guessed = ((stretch != 1) | (first != 1)).any()
    primal = _size(data.b * rows / shrunk)
    dual = _size(data.C * columns * stretch)
    if data.Q is not None:
        Q = data.Q * (columns * stretch) * (columns * stretch)
        unconstrained = _size(divide(data.C * columns * stretch, Q))
        has_guessed |= guesses & (primal > 0) & (unconstrained > _LOOSE * primal)
        primal = or_one(
            jnp.where(guesses & (primal > 0), primal, jnp.maximum(primal, unconstrained))
        )
        dual = jnp.maximum(dual, primal * divide(Q.sum(), (Q > 0).sum(dtype=Q.dtype)))
    primal = or_one(primal)
    dual = or_one(dual)
    usual_b = jnp.where(usual_b > 0, usual_b, primal)
    usual_C = jnp.where(usual_C > 0, usual_C, dual)
    return Scaling(
        rows / shrunk,
        columns * stretch,
        primal,
        dual,
        Units(usual_b / rows, usual_C / columns, usual_b * usual_C),
        has_guessed,
        shrunk_rows=jnp.maximum(shrunk, 1),
        shrunk_columns=jnp.maximum(1 / stretch, 1),
    )


def _ruiz(data: Data, first: Array) -> tuple[Array, Array]:
    sums = or_one(data.A.absolute().apply(first))  # they keep the squares in range
    squares = data.A.scaled(1 / sums, first).squared()

    def ruiz_pass(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # All three are squared scales. The last is the column scale for the next pass.
        columns = state[2]
        rows = divide(1.0, squares.apply(columns))
        weights = squares.adjoint(rows) * columns
        if (
            data.Q is not None
        ):  # a column that A hardly touches would grow until its Q dwarfs all others
            curvature = data.Q * first * first * columns
            shares = weights * (curvature > 0)
            typical = jnp.exp(divide((shares * jnp.log(or_one(curvature))).sum(), shares.sum()))
            weights = jnp.maximum(
                weights, jnp.where(weights > 0, curvature / typical / _CURVATURE_SPREAD, 0)
            )
        weights = data.space.equilibrate(weights)
        return rows, columns, columns * lax.rsqrt(or_one(weights))

    rows, columns, _ = repeat(
        _RUIZ_PASSES + 1, ruiz_pass, (data.b, jnp.ones_like(data.C), jnp.ones_like(data.C))
    )
    return or_one(jnp.sqrt(rows)) / sums, jnp.sqrt(columns) * first


def _slack_sizes(data: Data, A: Operator, b: Array, C: Array) -> Array:
    """For each entry of X, a multiple that brings it or its S to a usual size if it is the slack of a loose bound."""
    # A barrier's cone cannot be stretched.
    can_be_slack = data.space.stretch(jnp.full_like(C, 2)) * data.space.identity(C.dtype) > 1.5
    # On the primal side a slack is in one row and costs nothing.
    sums, squares = (each.adjoint(jnp.ones_like(b)) for each in (A.absolute(), A.squared()))
    is_alone = sums**2 <= squares * (1 + _ALONE_ROUND_OFFS * epsilon(b))
    reach = divide(A.adjoint(b), squares)
    is_far = reach > _FAR * jnp.maximum(jnp.where(b == 0, jnp.inf, jnp.abs(b)).min(), 1)
    is_flat = data.with_curvature(0 * C, jnp.ones_like(C)) == 0
    is_idle = is_flat & (C == 0)
    is_slack = can_be_slack & is_alone & (reach > 0)
    has_rival = A.absolute().adjoint(A.absolute().apply((is_slack & is_idle).astype(b.dtype))) > 0
    slacks = jnp.where(is_slack & (is_idle | (is_far & ~has_rival & is_flat)), reach, 0)
    has_slack = A.absolute().apply((slacks > 0).astype(b.dtype)) > 0
    usual = jnp.where(has_slack, 0, jnp.abs(b)).max()
    is_sized = (usual > 0) | (data.Q is not None and data.Q.max() > 0)
    nearest_bound = jnp.where(slacks > 0, slacks, jnp.inf).min()
    usual = jnp.maximum(jnp.where(is_sized, usual, nearest_bound), 1)
    # On the dual side every positive cost is a bound that y = 0 meets.
    costs = jnp.where(can_be_slack, jnp.maximum(C, 0), 0)
    usual_cost = jnp.maximum(jnp.abs(C - costs).max(), 1)
    loosened = jnp.where(costs > _LOOSE * usual_cost, divide(usual_cost, costs), 1)
    return jnp.where(slacks > _LOOSE * usual, slacks / usual, loosened)


def _size(x: Array) -> Array:
    peak = or_one(jnp.abs(x).max())
    return peak * norm(x / peak)

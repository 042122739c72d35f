"""Choose a scaling from the data alone.

Ruiz passes balance the rows and columns of A, by scalings that keep the cones. The rows then get
unit length, and so do b and C.

The data does not tell how far away the solution is. A huge bound or a tiny Q may decide that, or
may play no part. So the first scaling of a problem makes three guesses, which are usually right:

- Tiny entries of A come from the caller's units; see `balance.py`.
- A huge bound is loose. Its slack is stretched, so that the bound does not set the size of b or C.
- A tiny Q does not set the size of X.

The guesses only decide which scaling is tried first. No status depends on them.
"""

from typing import NamedTuple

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

# Each pass halves the logarithm of the imbalance, so eight leave 1.1 of a spread of 1e12.
_RUIZ_PASSES = 8
# A column grows only until its Q is this many times a typical one.
_CURVATURE_SPREAD = 10.0
# A bound may be loose if it is this many times the rest of the data, and this many times 1.
_LOOSE = 100.0
# A bound of this many times another entry of b hides that entry. It may then be loose even if its
# slack has a cost.
_FAR = 1e7
# A column has only one entry if its 1-norm and its 2-norm agree to this many times ε.
_ALONE_ROUND_OFFS = 8.0


@jax.jit(static_argnames="may_guess")
def equilibrate(data: Data, guesses: Array | np.bool, may_guess: bool = True) -> Scaling:
    """Choose the scaling of a problem.

    Args:
        guesses: Whether to make the guesses above. It may be traced.
        may_guess: If false, the first two guesses are not even compiled.
    """
    may_guess = may_guess and _may_have_slacks(data.space)
    ones = jnp.ones_like(data.C)

    # Balance A.
    first = jnp.where(guesses, block_scales(data), 1) if may_guess else ones
    rows, columns = _ruiz(data, first)

    # Stretch the slacks of loose bounds, and shrink their rows to keep the rows' sizes.
    stretch = ones
    shrunk = jnp.ones_like(data.b)
    if may_guess:
        A = data.A.scaled(rows, columns)
        stretch = data.space.stretch(_slack_scales(data, A, data.b * rows, data.C * columns))
        # These are 1-norms, since the squares of the stretch may be out of range.
        shrunk = or_one(divide(A.absolute().apply(stretch), A.absolute().apply(ones)))

    # The units leave the loose bounds out, whether or not the scaling uses that guess.
    usual_b = usual_size(jnp.where(shrunk > 1, 0, data.b * rows), otherwise=0.0)
    usual_C = usual_size(jnp.where(stretch < 1, 0, data.C * columns), otherwise=0.0)
    stretch = jnp.where(guesses, stretch, 1)
    shrunk = jnp.where(guesses, shrunk, 1)
    has_guessed = ((stretch != 1) | (first != 1)).any()

    # Estimate the sizes of X and of S.
    primal = _safe_norm(data.b * rows / shrunk)
    dual = _safe_norm(data.C * columns * stretch)
    if data.Q is not None:
        Q = data.Q * (columns * stretch) * (columns * stretch)
        # Without constraints, X would be −C/Q.
        unconstrained = _safe_norm(divide(data.C * columns * stretch, Q))
        has_guessed |= guesses & (primal > 0) & (unconstrained > _LOOSE * primal)
        goes_by_b = guesses & (primal > 0)
        primal = or_one(jnp.where(goes_by_b, primal, jnp.maximum(primal, unconstrained)))
        mean_Q = divide(Q.sum(), (Q > 0).sum(dtype=Q.dtype))
        dual = jnp.maximum(dual, primal * mean_Q)
    primal = or_one(primal)
    dual = or_one(dual)

    usual_b = jnp.where(usual_b > 0, usual_b, primal)
    usual_C = jnp.where(usual_C > 0, usual_C, dual)
    return Scaling(
        rows=rows / shrunk,
        columns=columns * stretch,
        primal=primal,
        dual=dual,
        units=Units(rows=usual_b / rows, columns=usual_C / columns, gap=usual_b * usual_C),
        has_guessed=has_guessed,
        shrunk_rows=jnp.maximum(shrunk, 1),
        shrunk_columns=jnp.maximum(1 / stretch, 1),
    )


def _may_have_slacks(space: Space) -> bool:
    """Return false for a linear problem with only one block, which has nothing to guess about."""
    first = space.cones[0]
    return any(space.quadratics) or len(space.cones) > 1 or first.count > 1 or first.is_separable


class _RuizState(NamedTuple):
    """The squares of the scales."""

    rows: Array  # These give the rows unit length under `columns`.
    columns: Array
    next_columns: Array


def _ruiz(data: Data, first: Array) -> tuple[Array, Array]:
    """Return the scales of the rows and columns, by Ruiz passes from the column scales `first`."""
    # Dividing each row by its sum keeps the squares in range.
    row_sums = or_one(data.A.absolute().apply(first))
    squares = data.A.scaled(1 / row_sums, first).squared()

    def one_pass(_: Array, last: _RuizState) -> _RuizState:
        columns = last.next_columns
        rows = divide(1.0, squares.apply(columns))
        weights = squares.adjoint(rows) * columns  # the squared lengths of the columns
        if data.Q is not None:
            # A column that A hardly touches would otherwise grow until its Q dwarfs all others.
            curvature = data.Q * first * first * columns
            shares = weights * (curvature > 0)
            typical = jnp.exp(divide((shares * jnp.log(or_one(curvature))).sum(), shares.sum()))
            least = jnp.where(weights > 0, curvature / typical / _CURVATURE_SPREAD, 0)
            weights = jnp.maximum(weights, least)
        weights = data.space.equilibrate(weights)
        return _RuizState(rows, columns, next_columns=columns * lax.rsqrt(or_one(weights)))

    # One more pass fits the rows to the last columns.
    start = _RuizState(data.b, columns=jnp.ones_like(data.C), next_columns=jnp.ones_like(data.C))
    last = repeat(_RUIZ_PASSES + 1, one_pass, start)
    return or_one(jnp.sqrt(last.rows)) / row_sums, jnp.sqrt(last.columns) * first


def _slack_scales(data: Data, A: Operator, b: Array, C: Array) -> Array:
    """Return column scales that bring the slacks of loose bounds to a usual size.

    A, b and C are the balanced data. A scale is above 1 where X is such a slack, below 1 where S
    is, and otherwise 1.
    """
    # A slack is a diagonal entry in a cone that can be stretched, which a barrier's cone cannot.
    can_be_slack = data.space.stretch(jnp.full_like(C, 2)) * data.space.identity(C.dtype) > 1.5

    # A primal slack is in only one row. Its reach is the value at which it alone meets that row.
    sums = A.absolute().adjoint(jnp.ones_like(b))
    squares = A.squared().adjoint(jnp.ones_like(b))
    is_in_one_row = sums**2 <= squares * (1 + _ALONE_ROUND_OFFS * epsilon(b))
    reach = divide(A.adjoint(b), squares)
    is_candidate = can_be_slack & is_in_one_row & (reach > 0)

    # It must have no cost, unless its bound is far and no other slack of its row is free of cost.
    has_no_Q = data.with_curvature(0 * C, jnp.ones_like(C)) == 0
    has_no_cost = has_no_Q & (C == 0)
    least_b = jnp.where(b == 0, jnp.inf, jnp.abs(b)).min()
    is_far = reach > _FAR * jnp.maximum(least_b, 1)
    rivals_in_row = A.absolute().apply((is_candidate & has_no_cost).astype(b.dtype))
    has_rival = A.absolute().adjoint(rivals_in_row) > 0
    is_slack = is_candidate & (has_no_cost | (is_far & ~has_rival & has_no_Q))
    slacks = jnp.where(is_slack, reach, 0)

    # The usual size of X comes from the rows with no slack. If neither those nor Q hold X, the
    # nearest bound must.
    has_slack = A.absolute().apply((slacks > 0).astype(b.dtype)) > 0
    usual = jnp.where(has_slack, 0, jnp.abs(b)).max()
    has_Q = False if data.Q is None else data.Q.max() > 0
    nearest_bound = jnp.where(slacks > 0, slacks, jnp.inf).min()
    usual = jnp.maximum(jnp.where((usual > 0) | has_Q, usual, nearest_bound), 1)

    # On the dual side, every positive cost is a bound that y = 0 meets.
    bounds = jnp.where(can_be_slack, jnp.maximum(C, 0), 0)
    usual_cost = jnp.maximum(jnp.abs(C - bounds).max(), 1)
    for_dual = jnp.where(bounds > _LOOSE * usual_cost, divide(usual_cost, bounds), 1)
    return jnp.where(slacks > _LOOSE * usual, slacks / usual, for_dual)


def _safe_norm(x: Array) -> Array:
    """Return ‖x‖, even where its square is out of range."""
    peak = or_one(jnp.abs(x).max())
    return peak * norm(x / peak)

"""Reconcile dependent equations whose data were rounded to float32, before a float64 solve.

The marginals of a transport plan have equal sums, but in float32 those differ in the eighth digit.
A float64 solve would see that, and prove the problem infeasible. So the part of b outside the range
of A is removed, if it is no more than the round-off of each equation's terms. The same is done to
the dual equations of the free variables, which hold a model's equalities in its dual form.

The pattern shows which equations may depend on others. A problem with none pays nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.krylov import Map
from jaxsdp._backend.linalg import divide, dot, norm
from jaxsdp._backend.tracing import iterate
from jaxsdp._core.results import Request
from jaxsdp._data.structure import Geometry, Structure

# Data come from short float32 computations, such as a softmax, so they carry a few round-offs.
_ALLOWED_CHANGE = 8 * float(np.finfo(np.float32).eps)
# An equation whose side is this far below the largest takes almost none of the change, so that a
# side of zero does not become negative. Its share falls with the square of the weight.
_SMALL_SIDE = 1e-3
_SMALL_SIDE_WEIGHT = 100.0
_NO_CONTRADICTION = 1e-13  # A relative residual this small is float64's own.
_OUTSIDE_RANGE = 1e-6  # A residual is outside the range once less than this share of it is inside.
_MOST_ITERATIONS = 500  # They cost about as much as a few interior steps.
_PEELING_ROUNDS = 50  # Equations left after so many rounds stay suspects, which only costs time.


class Suspects(NamedTuple):
    """The equations that may depend on others. None stands for a side without any."""

    geometry: Geometry
    rows: np.ndarray | None  # of AX = b
    columns: np.ndarray | None  # of A*y + S = C, in the solver's order


def find_suspects(structure: Structure) -> Suspects | None:
    """Find the suspects from the pattern, or return None if there are none.

    Of the dual equations, only those of free variables can be suspects. The others have a slack.
    """
    geometry = structure.geometry
    is_free = np.zeros(structure.space.size, bool)
    is_free[structure.space.free] = True
    rows = np.ones(structure.m, bool)
    columns = is_free
    if (pattern := geometry.listed) is not None and structure.m:
        row = np.asarray(pattern.row)
        place = np.asarray(pattern.place)
        rows = _without_independent(rows, row, place)
        columns = _without_independent(is_free, place, row)
    elif structure.m <= 1:
        return None
    if not (rows.any() or columns.any()):
        return None
    return Suspects(geometry, rows if rows.any() else None, columns if columns.any() else None)


def _without_independent(kept: np.ndarray, equation: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Drop each equation that has an unknown to itself, until no such equation is left."""
    kept = kept.copy()
    for _ in range(_PEELING_ROUNDS):
        is_live = kept[equation]
        equation = equation[is_live]
        unknown = unknown[is_live]
        is_alone = np.bincount(unknown)[unknown] == 1
        if not is_alone.any():
            break
        kept[equation[is_alone]] = False
    return kept


def reconciled(suspects: Suspects, request: Request) -> Request:
    """Return the request with b and C moved by no more than their round-off."""
    values = request.values
    data = suspects.geometry.bind(values)
    A = data.A
    sizes = A.absolute()
    squares = A.squared()
    is_model = request.offset is not None
    # With a smooth part, b is only the linear term of the objective.
    if suspects.rows is not None and request.smooth is None:
        lengths = jnp.sqrt(squares.apply(jnp.ones_like(data.C)))
        rows = _Equations(
            apply=A.apply,
            adjoint=A.adjoint,
            apply_sizes=sizes.apply,
            sides=data.b,
            lengths=lengths,
            is_chosen=suspects.rows,
        )
        values = values._replace(b=values.b - _round_off(rows, is_model))
    if suspects.columns is not None:
        is_equation = suspects.columns if data.Q is None else suspects.columns & (data.Q == 0)
        lengths = jnp.sqrt(squares.adjoint(jnp.ones_like(data.b)))
        columns = _Equations(
            apply=A.adjoint,
            adjoint=A.apply,
            apply_sizes=sizes.adjoint,
            sides=data.C,
            lengths=lengths,
            is_chosen=is_equation,
        )
        change = suspects.geometry.layout.unpack(_round_off(columns, is_model))
        values = values._replace(C=values.C - change)
    return request._replace(values=values)


class _Equations(NamedTuple):
    """The chosen rows of Mx = sides."""

    apply: Map
    adjoint: Map
    apply_sizes: Map  # multiplies by the absolute values of M's entries
    sides: Array
    lengths: Array  # of M's rows
    is_chosen: Array | np.ndarray


def _round_off(equations: _Equations, is_model: bool) -> Array:
    """Return the part of the sides that no x meets if round-off explains it all, or else zero."""
    is_empty = equations.lengths == 0
    scales = jnp.where(equations.is_chosen, divide(1.0, equations.lengths, 1.0), 0)
    sizes = abs(scales * equations.sides)
    weights = scales * jnp.where(sizes < _SMALL_SIDE * sizes.max(), _SMALL_SIDE_WEIGHT, 1)
    found = _least_squares(
        lambda x: weights * equations.apply(x),
        lambda y: equations.adjoint(weights * y),
        weights * equations.sides,
    )
    change = divide(found.residual, weights)
    terms = abs(equations.sides) + equations.apply_sizes(abs(found.x))
    if is_model:
        # Presolve may have summed a row's terms away. The model's own rows judge the answer again.
        terms = jnp.where(is_empty, abs(equations.sides).max(), terms)
    # A small side has almost no share, and what it gets is measured against the others.
    allowed = _ALLOWED_CHANGE * terms + divide(_NO_CONTRADICTION * sizes.max(), scales)
    return jnp.where(found.is_outside & (abs(change) <= allowed).all(), change, 0)


class _Search(NamedTuple):
    """The state of CG in `_least_squares`."""

    steps: Array
    x: Array
    residual: Array
    direction: Array
    last_square: Array  # of the gradient
    is_outside: Array  # The residual lies outside the range, and is more than float64's round-off.
    goes_on: Array


def _least_squares(apply: Map, adjoint: Map, right: Array) -> _Search:
    """Minimise ‖right − Mx‖ by CG on the normal equations."""
    floor = _NO_CONTRADICTION * norm(right)

    def step(old: _Search) -> _Search:
        gradient = adjoint(old.residual)
        square = dot(gradient, gradient)
        left = norm(old.residual)
        is_outside = (left > floor) & (jnp.sqrt(square) <= _OUTSIDE_RANGE * left)
        goes_on = (left > floor) & ~is_outside & (old.steps < _MOST_ITERATIONS)
        direction = gradient + divide(square, old.last_square) * old.direction
        image = apply(direction)
        length = jnp.where(goes_on, divide(square, dot(image, image)), 0)
        return _Search(
            steps=old.steps + 1,
            x=old.x + length * direction,
            residual=old.residual - length * image,
            direction=direction,
            last_square=square,
            is_outside=is_outside,
            goes_on=goes_on,
        )

    zero = jnp.zeros_like(adjoint(right))
    start = _Search(
        steps=jnp.int32(0),
        x=zero,
        residual=right,
        direction=zero,
        last_square=jnp.zeros_like(floor),
        is_outside=jnp.array(False),
        goes_on=jnp.array(True),
    )
    return iterate(lambda search: search.goes_on, step, start, like=right)

"""Newton directions for H_τ in a Nesterov–Todd frame, where X and S are both Λ. A direction solves

    A dX + K dy        = p      K: a proximal term, and the Hessian of any smooth part
    A*dy + dS − Q∘dX   = d
    U + V              = t      U and V: dX and dS in the frame; this is the last row of H_τ's Jacobian

With W the map from a dual to a primal step, dX = out(t) − W(d − A*dy). That leaves the normal equations

    (A W A* + K) dy = p − A(out(t) − W d),

whose matrix is the Schur matrix. Free variables have no U or V: their part of dX borders these equations.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.krylov import Map, conjugate_residuals
from jaxsdp._backend.linalg import divide, dot, epsilon, norm
from jaxsdp._backend.tracing import iterate, repeat, select
from jaxsdp._cones import Frames, Metrics
from jaxsdp._data.residual import Variables, feasibility
from jaxsdp._data.structure import Data
from jaxsdp._methods.dense import lifted
from jaxsdp._methods.dense.task import Linearisation, Task
from jaxsdp._schur.normal import NormalEquations, bordered
from jaxsdp._schur.protocol import Shift

# A derivative is solved to ε^0.8, 3e-13 in float64, or to this many times the point's own residual. To go further would
# enforce rows that are dependent at the solution, and only look independent at this point.
_TANGENT_POWER = 0.8
_RESIDUAL_MULTIPLE = 30.0
_TANGENT_STEPS = 18  # bounds the time where no derivative exists
_TANGENT_DEPTH = 6  # directions that its Krylov solver remembers


class NewtonSystem(NamedTuple):
    data: Data
    frames: Frames
    metrics: Metrics
    normal: NormalEquations
    curvature: Map  # K
    row_scales: Array | None = None  # where the rows are not equilibrated
    most_products: int = (
        0  # of one solve by `matrix_free`, or zero if the factor is that of the Schur matrix
    )

    def length(self, residual: Array) -> Array:
        return norm(residual if self.row_scales is None else self.row_scales * residual)

    def decrement(self, residual: Array) -> Array:
        """Its square in the norm of the Schur matrix's inverse, along the free variables' equations."""
        free = jnp.zeros((1, self.normal.span[1] - self.normal.span[0]), residual.dtype)
        return jnp.abs(dot(residual, self.normal.solve(residual[None], free)[0][0]))

    def with_free(self, dX: Array, z: Array) -> Array:
        return dX.at[self.normal.border].add(z) if len(z) else dX

    def quadratic_resolvent(self, u: Array) -> Array:
        return self.data.space.quadratic_resolvent(self.metrics, u)


def factor(task: Task, frames: Frames, shift: Shift, uses_qr: Array | None) -> NewtonSystem:
    data = task.data
    factoring = task.workspace
    space = data.space
    metrics = data.space.metrics(frames, data.Q)
    border = space.free if factoring.borders_free else slice(0, 0)
    diagonal = None
    if data.Q is not None and border.stop:
        # With this diagonal, the border takes out the proximal part of the weights and leaves that of Q.
        diagonal = (
            data.Q[border] / space.quadratic_resolvent(metrics, jnp.ones_like(data.Q))[border]
        )
    normal = bordered(factoring.factor(metrics, shift, uses_qr), data.A, border, diagonal)
    return NewtonSystem(data, frames, metrics, normal, lambda dy: shift.proximal * dy)


class Direction(NamedTuple):
    dX: Array
    dy: Array
    U: Array  # dX in the frame, without the dual residual's part


class _Search(NamedTuple):
    turn: Array
    direction: Direction
    residual: Array
    best: Direction
    least: Array
    previous: tuple[Array, Array]  # the last search direction in (dy, z), and below its image
    image: Array


def refine(
    system: NewtonSystem,
    start: Direction,
    primal: Array,
    free: Array,
    floor: Array,
    limit: Array | int,
) -> tuple[Direction, Array, Array]:
    """Add the move along A* that makes A dX = primal and the free part of A*dy = free.

    Return the best iterate, the count of iterations and the size of its residual.

    This is CG on the normal equations, preconditioned by their factor. Its first iterate is the direct solution. Later
    ones win back what round-off or a shift took from the factor, since the products do not go through the matrix.
    """
    data, frames, _, normal, curvature, *_ = system
    _, jvp = jax.linearize(
        lambda dX, dy: feasibility(data, Variables(dX, dy, jnp.zeros_like(dX))), start.dX, start.dy
    )

    def step(old: _Search) -> _Search:
        first = old.turn == 0
        dy, z = (
            rows[0] for rows in normal.solve(old.residual[None], jnp.where(first, free, 0)[None])
        )
        beta = jnp.where(
            old.turn > 1, divide(dot(dy, old.image), dot(old.previous[0], old.image)), 0
        )
        dy = dy - beta * old.previous[0]
        z = z - beta * old.previous[1]
        U = system.quadratic_resolvent(
            data.space.into(frames, jvp(jnp.zeros_like(start.dX), dy)[1])
        )
        dX = system.with_free(data.space.out(frames, U), z)
        image = jvp(dX, dy)[0] + curvature(dy)
        length = jnp.where(first, 1, divide(dot(dy, old.residual), dot(dy, image), 1.0))
        direction = jax.tree.map(
            lambda total, move: total + length * move, old.direction, Direction(dX, dy, U)
        )
        residual = old.residual - length * image
        left = system.length(residual)
        best = select(first | (left < old.least), (direction, left), (old.best, old.least))
        return _Search(old.turn + 1, direction, residual, *best, (dy, z), image)

    residual = primal - data.A.apply(start.dX)
    search = _Search(
        jnp.int32(0),
        start,
        residual,
        start,
        jnp.full_like(floor, jnp.inf),
        (start.dy, free),
        residual,
    )
    search = iterate(lambda s: (s.turn <= limit) & (s.least > floor), step, search)
    return search.best, search.turn, search.least


def lifted_linearisation(task: Task, Z: Variables, tau: Array) -> Linearisation:
    """The factor has a condition of 1/τ², but the lifted Jacobian does not. So the factor only preconditions it."""
    data = task.data
    space = task.data.space
    resolved = space.resolve(Z.X - Z.S, tau)
    left = lifted.relative_residual(data, Z)
    frames, proximal = lifted.factor_frames(task, resolved, tau, left)
    system = factor(task, frames, Shift(0 * tau, proximal), None)
    forcing = jnp.maximum(epsilon(tau) ** _TANGENT_POWER, _RESIDUAL_MULTIPLE * left)
    jacobian = lifted.jacobian(data, resolved, tau)

    def product(residual: Array) -> tuple[Array, Array]:
        dual, primal = lifted.split(data, residual)
        right = primal + data.A.apply(space.weigh(system.metrics, dual))
        dy, z = (
            rows[0] for rows in system.normal.solve(right[None], dual[None, system.normal.border])
        )
        pull = dual - data.A.adjoint(dy)
        dX = system.with_free(
            -space.out(system.frames, system.quadratic_resolvent(space.into(system.frames, pull))),
            z,
        )
        direction = jnp.concatenate([dX - space.without_free(data.with_curvature(pull, dX)), dy])
        return direction, jacobian(direction)

    def solve(primal: Array, dual: Array, is_rough: Array | bool) -> Variables:
        right = jnp.concatenate([dual, primal])
        solved = conjugate_residuals(
            product, right, forcing, _TANGENT_STEPS, _TANGENT_DEPTH, noise=left
        )
        return lifted.tangent(data, resolved, tau, solved.x)

    return Linearisation.conic(data, solve)


def tangent(system: NewtonSystem, start: Direction, primal: Array, free: Array) -> Direction:
    """Refine as far as a derivative needs."""
    terms = jnp.abs(primal) + jnp.abs(system.data.A.apply(start.dX))
    floor = epsilon(primal) ** _TANGENT_POWER * system.length(terms)
    return refine(system, start, primal, free, floor, _TANGENT_STEPS)[0]


def framed_linearisation(system: NewtonSystem, refined: Callable[..., Direction]) -> Linearisation:
    """By CG in the frame, which depends on no unit. `refined` is `tangent`, or its twin in `matrix_free`."""
    data = system.data
    border = system.normal.border

    def solve(primal: Array, dual: Array, is_rough: Array | bool) -> Variables:
        start = -data.space.weigh(system.metrics, dual)

        def turn(_: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            dX, dy = found
            left = primal - system.curvature(dy)
            free = (dual - data.A.adjoint(dy))[border]
            step = refined(system, Direction(dX, 0 * dy, 0 * dX), left, free)
            return step.dX, dy + step.dy

        # The start is 1/τ² times too large. A second turn removes its round-off, and what is left of the border.
        dX, dy = repeat(2, turn, (start, 0 * primal), like=(primal, start))
        return Variables(dX, dy, data.space.without_free(dual - data.A.adjoint(dy)))

    def relative_miss(primal: Array, dual: Array, step: Variables) -> Array:
        """In the norm of the Schur matrix's inverse, where a pole's round-off does no harm."""
        missed = system.decrement(data.A.apply(step.X) + system.curvature(step.y) - primal)
        return jnp.sqrt(divide(missed, jnp.abs(dot(primal, step.y)) + system.length(primal) ** 2))

    return Linearisation(data, solve, relative_miss)

"""Solve the Newton equations of one step, which `step.py` states, for a given right side."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.krylov import Map
from jaxsdp._backend.linalg import divide, dot, norm
from jaxsdp._backend.tracing import iterate, select
from jaxsdp._cones import Frames, Metrics
from jaxsdp._data.residual import Variables, feasibility
from jaxsdp._data.structure import Data
from jaxsdp._methods.dense.task import Task
from jaxsdp._schur.normal import NormalEquations, bordered
from jaxsdp._schur.protocol import Shift


class NewtonSystem(NamedTuple):
    """The left side of the Newton equations at one point, with the Schur matrix M factored."""

    data: Data
    frames: Frames
    metrics: Metrics  # They apply W.
    normal: NormalEquations
    curvature: Map  # This applies K.
    row_scales: Array | None = None  # They weigh a residual if the rows are not equilibrated.

    def residual_norm(self, primal: Array) -> Array:
        return norm(primal if self.row_scales is None else self.row_scales * primal)

    def solve_normal(self, right: Array, free: Array) -> tuple[Array, Array]:
        """Return dy and the free variables' step z for one right side, from the factor alone."""
        dy, z = self.normal.solve(right[None], free[None])
        return dy[0], z[0]

    def decrement(self, primal: Array) -> Array:
        """Return a residual's square in the norm of M⁻¹, along the free variables' equations."""
        no_free = jnp.zeros_like(self.free_part(self.data.C))
        dy, _ = self.solve_normal(primal, no_free)
        return jnp.abs(dot(primal, dy))

    def free_part(self, dual: Array) -> Array:
        """Return the entries of the free variables that border the normal equations."""
        return dual[self.normal.border]

    def with_free(self, dX: Array, z: Array) -> Array:
        """Add the free variables' step z to dX."""
        return dX.at[self.normal.border].add(z) if len(z) else dX

    def into_frame(self, dual: Array) -> Array:
        return self.data.space.into(self.frames, dual)

    def out_of_frame(self, U: Array) -> Array:
        return self.data.space.out(self.frames, U)

    def quadratic_resolvent(self, U: Array) -> Array:
        """Apply (I + Q)⁻¹, with Q taken into the frame. Without a Q this does nothing."""
        return self.data.space.quadratic_resolvent(self.metrics, U)

    def weigh(self, dual: Array) -> Array:
        """Apply W, which maps a dual step to the primal step that it causes."""
        return self.data.space.weigh(self.metrics, dual)


def factor(task: Task, frames: Frames, shift: Shift, uses_qr: Array | None) -> NewtonSystem:
    """Form and factor the Schur matrix in these frames. With `uses_qr=None`, QR is not compiled."""
    data = task.data
    factoring = task.workspace
    space = data.space
    metrics = space.metrics(frames, data.Q)
    border = space.free if factoring.borders_free else slice(0, 0)
    border_diagonal = None
    if data.Q is not None and border.stop:
        # With this diagonal the border cancels the proximal part of W, and leaves the part from Q.
        shares = space.quadratic_resolvent(metrics, jnp.ones_like(data.Q))
        border_diagonal = data.Q[border] / shares[border]
    normal = bordered(factoring.factor(metrics, shift, uses_qr), data.A, border, border_diagonal)
    return NewtonSystem(data, frames, metrics, normal, curvature=lambda dy: shift.proximal * dy)


class Direction(NamedTuple):
    dX: Array
    dy: Array
    U: Array  # This is dX in the frame, without the part that the dual residual causes.

    def plus(self, other: "Direction", length: Array | float = 1.0) -> "Direction":
        return jax.tree.map(lambda own, added: own + length * added, self, other)


class Equations(NamedTuple):
    """The equations that are left once the dual row and the target have been met with dy = 0."""

    start: Direction  # It meets those two, and every move along A* keeps them.
    primal: Array  # A dX + K dy must equal this.
    free: Array  # A*dy must equal this at the free variables.

    def residual(self, system: NewtonSystem) -> Array:
        """Return what `start` leaves of the primal row: the right side of the normal equations."""
        return self.primal - system.data.A.apply(self.start.dX)


class Solved(NamedTuple):
    direction: Direction
    products: Array  # The solve multiplied by M so many times.
    missed: Array  # This is the norm of what the direction leaves of the primal row.


def _move(system: NewtonSystem, dy: Array, z: Array) -> tuple[Direction, Array]:
    """Return the move along A* that dy and z cause, and its image A dX + K dy.

    The products with A and A* come from autodiff of H_τ's two linear rows.
    """
    data = system.data
    no_step = jnp.zeros_like(data.C)

    def linear_rows(X: Array, y: Array) -> tuple[Array, Array]:
        return feasibility(data, Variables(X, y, no_step))

    _, jacobian = jax.linearize(linear_rows, no_step, dy)
    _, dual = jacobian(no_step, dy)
    U = system.quadratic_resolvent(system.into_frame(dual))
    dX = system.with_free(system.out_of_frame(U), z)
    primal, _ = jacobian(dX, dy)
    return Direction(dX, dy, U), primal + system.curvature(dy)


def solve_by_factor(system: NewtonSystem, equations: Equations) -> Solved:
    """Solve with the factor alone, and measure what that misses."""
    residual = equations.residual(system)
    move, image = _move(system, *system.solve_normal(residual, equations.free))
    missed = system.residual_norm(residual - image)
    return Solved(equations.start.plus(move), products=jnp.int32(1), missed=missed)


class _Search(NamedTuple):
    """The state of CG."""

    products: Array
    direction: Direction
    residual: Array
    best: Direction
    best_norm: Array  # This is the norm of the best direction's residual.
    last_dy: Array  # These three are the last search direction and its image.
    last_z: Array
    last_image: Array


def solve_by_cg(
    system: NewtonSystem, equations: Equations, floor: Array, limit: Array | int
) -> Solved:
    """Solve by CG on the normal equations, preconditioned by their factor.

    The first iterate is that of `solve_by_factor`. Up to `limit` later ones win back what round-off
    or a shift took from the factor, since their products do not go through the formed matrix. CG
    stops once the residual's norm is below `floor`, and returns its best iterate.
    """

    def iteration(old: _Search) -> _Search:
        is_first = old.products == 0
        dy, z = system.solve_normal(old.residual, jnp.where(is_first, equations.free, 0))

        # The first move meets the free variables' equations, so conjugation starts after it.
        beta = divide(dot(dy, old.last_image), dot(old.last_dy, old.last_image))
        beta = jnp.where(old.products > 1, beta, 0)
        dy -= beta * old.last_dy
        z -= beta * old.last_z

        move, image = _move(system, dy, z)
        length = jnp.where(is_first, 1, divide(dot(dy, old.residual), dot(dy, image), 1.0))
        direction = old.direction.plus(move, length)
        residual = old.residual - length * image
        residual_norm = system.residual_norm(residual)
        is_best = is_first | (residual_norm < old.best_norm)
        return _Search(
            products=old.products + 1,
            direction=direction,
            residual=residual,
            best=select(is_best, direction, old.best),
            best_norm=jnp.where(is_best, residual_norm, old.best_norm),
            last_dy=dy,
            last_z=z,
            last_image=image,
        )

    def goes_on(search: _Search) -> Array:
        return (search.products <= limit) & (search.best_norm > floor)

    residual = equations.residual(system)
    start = _Search(
        products=jnp.int32(0),
        direction=equations.start,
        residual=residual,
        best=equations.start,
        best_norm=jnp.full_like(floor, jnp.inf),
        last_dy=equations.start.dy,
        last_z=equations.free,
        last_image=residual,
    )
    found = iterate(goes_on, iteration, start)
    return Solved(found.best, found.products, found.best_norm)

"""The normal equations of `newton` by CG alone, where their matrix M is too large to form.

The system's factor is then only a preconditioner P, and the Hessian's products come from autodiff.
P holds the equations exactly, so every iterate keeps them (Gould, Hribar and Nocedal, 2001).
Errors are measured in the norm of M, in which the distance to the cones' boundary is about τ.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import divide, dot, epsilon
from jaxsdp._backend.tracing import iterate
from jaxsdp._methods.factored.newton import Direction, NewtonSystem

# Each is the relative error that CG may leave.
_PREDICTOR_FORCING = 0.02  # The predictor only sets the next μ and a term of second order.
_CORRECTOR_FORCING = 0.01
_DECREMENT_FORCING = 1e-3  # A status rests on it, and CG finds the softest directions last.
_TANGENT_POWER = 0.45  # of ε. A derivative takes two such solves, so it gains nearly all digits.
_NOISE_POWER = 0.7  # of ε, which is the most that any solve is asked for

# The corrector may leave an error of this many τ = √μ, which the next step must remove. The error
# spreads over the cones, so the bound is multiplied by the fourth root of their degree.
_OFF_PATH = 0.2
_STRETCH_DECAY = 0.7  # in each step, since the barrier takes over the soft directions as μ falls


class Solved(NamedTuple):
    """The state of CG."""

    products: Array
    dy: Array
    multipliers: Array  # of the equations
    residual: Array
    preconditioned: Array  # P⁻¹·residual
    direction: Array
    size: Array  # residual·P⁻¹·residual
    direction_size: Array  # direction·P·direction
    stretch: Array  # the most by which P has exceeded M along any direction
    energy: Array  # dy·M·dy, without the move onto the equations
    is_convex: Array  # M was positive along every direction

    @property
    def error(self) -> Array:
        """An estimate of the squared error."""
        return self.stretch * self.size


def _into_frame(system: NewtonSystem, dy: Array) -> Array:
    return system.data.space.into(system.frames, system.data.A.adjoint(dy))


def _solve(
    system: NewtonSystem,
    right: Array,
    free: Array,
    forcing: float,
    allowed: Array | float = jnp.inf,
    limit: Array | None = None,
    stretch: Array | None = None,
) -> tuple[Solved, Array]:
    """Solve M dy + F z = right and Fᵀdy = free, and return whether CG converged too.

    Args:
        forcing: The relative error that may be left.
        allowed: The squared error that may be left, if that is less.
        limit: The most products, if not those of the system.
        stretch: An earlier solve's estimate of how far P exceeds M. Without it CG underestimates
            its error until it meets the directions of least curvature.
    """
    data = system.data
    no_step = jnp.zeros_like(data.C)

    def turn(old: Solved) -> Solved:
        # The first turn moves onto the equations, and the later ones stay on them.
        is_first = old.products == 0
        dX = data.space.out(system.frames, _into_frame(system, old.direction))
        image = data.A.apply(dX) + system.curvature(old.direction)
        curvature = dot(old.direction, image)
        # With negative curvature CG ends where it is, or else along the preconditioned gradient.
        length = divide(old.size, curvature) + (is_first | ((old.products == 1) & ~(curvature > 0)))
        residual = old.residual - length * image
        preconditioned, multipliers = (
            rows[0] for rows in system.normal.solve(residual[None], 0 * free[None])
        )
        if len(free):
            residual -= data.A.apply(system.with_free(no_step, multipliers))
        size = dot(residual, preconditioned)
        beta = divide(size, old.size)
        return Solved(
            products=old.products + 1,
            dy=old.dy + length * old.direction,
            multipliers=old.multipliers + multipliers,
            residual=residual,
            preconditioned=preconditioned,
            direction=preconditioned + beta * old.direction,
            size=size,
            direction_size=size + beta**2 * old.direction_size,
            stretch=jnp.maximum(old.stretch, divide(old.direction_size, curvature)),
            energy=old.energy + length * old.size,
            is_convex=is_first | (curvature > 0),
        )

    def has_converged(state: Solved) -> Array:
        least = epsilon(right) ** (2 * _NOISE_POWER) * state.energy
        wanted = jnp.maximum(jnp.minimum(forcing**2 * state.energy, allowed), least)
        return state.error <= wanted

    def goes_on(state: Solved) -> Array:
        has_room = state.products < (system.most_products if limit is None else limit)
        return (state.products == 0) | (
            has_room & state.is_convex & jnp.isfinite(state.size) & ~has_converged(state)
        )

    zero = jnp.zeros((), right.dtype)
    start = Solved(
        products=jnp.int32(0),
        dy=jnp.zeros_like(right),
        multipliers=jnp.zeros_like(free),
        residual=right,
        preconditioned=right,
        direction=system.normal.onto_border(free, right),
        size=zero,
        direction_size=zero,
        stretch=zero + 1 if stretch is None else stretch,
        energy=zero,
        is_convex=jnp.array(True),
    )
    solved = iterate(goes_on, turn, start, like=system.frames)
    return solved, solved.is_convex & has_converged(solved)


def decrement(system: NewtonSystem, residual: Array, is_needed: Array) -> tuple[Array, Array]:
    """Return the residual's square in the norm of M⁻¹, and whether CG has confirmed it.

    If `is_needed` is false, CG stops at once, and the result is an estimate in the norm of P⁻¹.
    """
    free = jnp.zeros_like(system.data.C[system.normal.border])
    limit = jnp.where(is_needed, system.most_products, 1)
    solved, has_converged = _solve(system, residual, free, _DECREMENT_FORCING, limit=limit)
    return solved.energy + jnp.abs(solved.error), is_needed & has_converged


def predict(
    system: NewtonSystem, rights: Array, frees: Array, embedded: Array
) -> tuple[Array, Array]:
    """Solve for the predictor's three right sides. Outside the embedding only the sum of the first two matters."""

    def merged(rows: Array) -> Array:
        return jnp.where(embedded, rows, jnp.zeros_like(rows).at[0].set(rows[0] + rows[1]))

    def solve(sides: tuple[Array, Array]) -> tuple[Array, Array]:
        solved = _solve(system, *sides, _PREDICTOR_FORCING)[0]
        return solved.dy, solved.multipliers

    return lax.map(solve, (merged(rights), merged(frees)))


def _direction(system: NewtonSystem, start: Direction, solved: Solved) -> Direction:
    """Return `start` plus the direction that CG has found.

    Where a barrier's curvature is large, a residual that is small in the norm of M⁻¹ would still
    spoil the multipliers. So dy takes one more step of the preconditioner, which is exact there.
    """
    dy = solved.dy + solved.preconditioned
    U = _into_frame(system, dy)
    dX = system.with_free(system.data.space.out(system.frames, U), solved.multipliers)
    return Direction(start.dX + dX, start.dy + dy, start.U + U)


class Corrector(NamedTuple):
    direction: Direction
    added: Array  # to the target U + V
    products: Array
    stretch: Array  # for the next step


def correct(
    system: NewtonSystem, start: Direction, primal: Array, free: Array, mu: Array, stretch: Array
) -> Corrector:
    """Do the work of `newton.refine` for a step that aims at this μ. `stretch` is from the step before."""
    right = primal - system.data.A.apply(start.dX)
    allowed = _OFF_PATH**2 * mu * system.data.space.degree**0.5
    solved = _solve(system, right, free, _CORRECTOR_FORCING, allowed, stretch=stretch)[0]
    # In the soft directions the preconditioner's last step would overshoot, so only X takes it.
    direction = _direction(system, start, solved)._replace(dy=start.dy + solved.dy)
    added = _into_frame(system, solved.preconditioned)
    return Corrector(
        direction, added, solved.products, jnp.maximum(_STRETCH_DECAY * solved.stretch, 1)
    )


def tangent(system: NewtonSystem, start: Direction, primal: Array, free: Array) -> Direction:
    """Do the work of `newton.refine` for a derivative."""
    right = primal - system.data.A.apply(start.dX)
    return _direction(
        system, start, _solve(system, right, free, epsilon(right) ** _TANGENT_POWER)[0]
    )

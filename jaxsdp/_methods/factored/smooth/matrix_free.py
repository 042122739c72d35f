"""Solve the normal equations by CG alone, where their matrix M is too large to form.

The system's factor is then only a preconditioner P, and the Hessian's products come from autodiff.
P holds the equations exactly, so every iterate keeps them (Gould, Hribar and Nocedal, 2001).
Errors are measured in the norm of M, in which the distance to the cones' boundary is about τ.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.linalg import divide, dot, epsilon
from jaxsdp._backend.tracing import iterate
from jaxsdp._core.steps import Point
from jaxsdp._methods.factored.newton import Direction, Equations, NewtonSystem
from jaxsdp._methods.factored.smooth import tuning
from jaxsdp._methods.factored.smooth.solvers import Corrector


@dataclass(frozen=True)
class MatrixFree:
    """A `Solver` that takes at most `most_products` products for each solve."""

    most_products: int

    def decrement(self, system: NewtonSystem, point: Point) -> tuple[Array, Array]:
        """Solve for the decrement at the last μ, and before that estimate it in the norm of P⁻¹.

        CG's value is too low while it has not found the softest directions. So it is reliable only
        at the last μ, where the residual is many digits smaller than the tolerance needs.
        """
        last_gap = system.data.space.degree * point.detail.expansion.last_mu
        is_last = dot(point.Z.X, point.Z.S) <= tuning.MOST_RISE * last_gap
        no_free = jnp.zeros_like(system.free_part(system.data.C))
        limit = jnp.where(is_last, self.most_products, 1)
        found = _solve(system, point.primal, no_free, tuning.DECREMENT_FORCING, limit)
        return found.energy + jnp.abs(found.error), is_last & found.has_converged

    def predict(
        self, system: NewtonSystem, is_embedded: Array, rights: Array, frees: Array
    ) -> tuple[Array, Array]:
        def merged(rows: Array) -> Array:
            """Outside the embedding only the sum of the first two solutions matters."""
            only_sum = jnp.zeros_like(rows).at[0].set(rows[0] + rows[1])
            return jnp.where(is_embedded, rows, only_sum)

        def solve(sides: tuple[Array, Array]) -> tuple[Array, Array]:
            found = _solve(system, *sides, tuning.PREDICTOR_FORCING, self.most_products)
            return found.dy, found.multipliers

        return lax.map(solve, (merged(rights), merged(frees)))

    def correct(
        self, system: NewtonSystem, equations: Equations, point: Point, sigma: Array, stretch: Array
    ) -> Corrector:
        degree = system.data.space.degree
        next_mu = sigma * dot(point.Z.X, point.Z.S) / degree
        found = _solve(
            system,
            equations.residual(system),
            equations.free,
            tuning.CORRECTOR_FORCING,
            self.most_products,
            allowed=tuning.OFF_PATH**2 * next_mu * degree**0.5,
            stretch=stretch,
        )
        # In the soft directions the preconditioner's last step would overshoot, so only X takes it.
        # That changes U but not V, and so their sum.
        move = _move(system, found)._replace(dy=found.dy)
        return Corrector(
            direction=equations.start.plus(move),
            added_target=_into_frame(system, found.preconditioned),
            products=found.products,
            stretch=jnp.maximum(tuning.STRETCH_DECAY * found.stretch, 1),
        )

    def tangent(self, system: NewtonSystem, equations: Equations, known: Array) -> Direction:
        right = equations.residual(system)
        forcing = epsilon(right) ** tuning.DERIVATIVE_POWER
        enough = (tuning.CORRECTION_GAIN * forcing) ** 2 * known
        found = _solve(system, right, equations.free, forcing, self.most_products, enough=enough)
        return equations.start.plus(_move(system, found))


class _Search(NamedTuple):
    """The state of CG."""

    products: Array
    dy: Array
    multipliers: Array  # These are the equations' part z of dX.
    residual: Array
    preconditioned: Array  # This is P⁻¹·residual,
    residual_size: Array  # and this is residual·P⁻¹·residual.
    direction: Array
    direction_size: Array  # This is direction·P·direction.
    stretch: Array  # P has exceeded M by this factor along some direction.
    energy: Array  # This is dy·M·dy, without the first move, which meets the equations.
    is_convex: Array  # M was positive along the last direction.
    has_converged: Array

    @property
    def error(self) -> Array:
        """An estimate of dy's squared error in the norm of M."""
        return self.stretch * self.residual_size


def _solve(
    system: NewtonSystem,
    right: Array,
    free: Array,
    forcing: float,
    limit: Array | int,
    allowed: Array | float = jnp.inf,
    enough: Array | float = 0.0,
    stretch: Array | float = 1.0,
) -> _Search:
    """Solve M dy + F z = right and Fᵀdy = free, where F holds the equations' columns of A.

    Args:
        forcing: The relative error that may be left.
        limit: The most products.
        allowed: The squared error that may be left, if that is less.
        enough: A squared error that may be left in any case.
        stretch: An earlier solve's estimate of how far P exceeds M. Without it CG underestimates
            its error until it meets the directions of least curvature.
    """
    data = system.data
    noise = epsilon(right) ** tuning.NOISE_POWER

    def iteration(old: _Search) -> _Search:
        dX = system.out_of_frame(_into_frame(system, old.direction))
        image = data.A.apply(dX) + system.curvature(old.direction)
        curvature = dot(old.direction, image)

        # The first iteration moves onto the equations, and the later ones stay on them. At negative
        # curvature CG ends where it is, or if it has not moved, along the preconditioned gradient.
        is_first = old.products == 0
        is_full_step = is_first | ((old.products == 1) & ~(curvature > 0))
        length = divide(old.residual_size, curvature) + is_full_step

        residual = old.residual - length * image
        preconditioned, multipliers = system.solve_normal(residual, jnp.zeros_like(free))
        if len(free):
            residual -= data.A.apply(system.with_free(jnp.zeros_like(dX), multipliers))
        residual_size = dot(residual, preconditioned)
        beta = divide(residual_size, old.residual_size)

        new_stretch = jnp.maximum(old.stretch, divide(old.direction_size, curvature))
        energy = old.energy + length * old.residual_size
        wanted = jnp.minimum(forcing**2 * energy, allowed)
        wanted = jnp.maximum(wanted, noise**2 * energy + enough)
        is_convex = is_first | (curvature > 0)
        return _Search(
            products=old.products + 1,
            dy=old.dy + length * old.direction,
            multipliers=old.multipliers + multipliers,
            residual=residual,
            preconditioned=preconditioned,
            residual_size=residual_size,
            direction=preconditioned + beta * old.direction,
            direction_size=residual_size + beta**2 * old.direction_size,
            stretch=new_stretch,
            energy=energy,
            is_convex=is_convex,
            has_converged=is_convex & (new_stretch * residual_size <= wanted),
        )

    def goes_on(search: _Search) -> Array:
        can_go_on = search.is_convex & jnp.isfinite(search.residual_size)
        return can_go_on & ~search.has_converged & (search.products < limit)

    zero = jnp.zeros((), right.dtype)
    start = _Search(
        products=jnp.int32(0),
        dy=jnp.zeros_like(right),
        multipliers=jnp.zeros_like(free),
        residual=right,
        preconditioned=right,
        residual_size=zero,
        direction=system.normal.onto_border(free, right),
        direction_size=zero,
        stretch=zero + stretch,
        energy=zero,
        is_convex=jnp.array(True),
        has_converged=jnp.array(False),
    )
    return iterate(goes_on, iteration, start, like=system.frames)


def _into_frame(system: NewtonSystem, dy: Array) -> Array:
    return system.into_frame(system.data.A.adjoint(dy))


def _move(system: NewtonSystem, found: _Search) -> Direction:
    """Return the move along A* that CG has found.

    Where a barrier's curvature is large, a residual that is small in the norm of M⁻¹ would still
    spoil the multipliers. So dy takes one more step of the preconditioner, which is exact there.
    """
    dy = found.dy + found.preconditioned
    U = _into_frame(system, dy)
    return Direction(system.with_free(system.out_of_frame(U), found.multipliers), dy, U)

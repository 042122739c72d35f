"""What a step needs of the solver for its normal equations, and the solver that has a factor."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, dot, epsilon
from jaxsdp._core.steps import Point
from jaxsdp._methods.factored import newton
from jaxsdp._methods.factored import tuning as conic_tuning
from jaxsdp._methods.factored.newton import Direction, Equations, NewtonSystem
from jaxsdp._methods.factored.smooth import tuning
from jaxsdp._methods.factored.smooth.state import gradient_terms


class Corrector(NamedTuple):
    direction: Direction
    added_target: Array | float  # The direction meets the target plus this.
    products: Array
    stretch: Array  # The next step's `correct` takes it.


class Solver(Protocol):
    def decrement(self, system: NewtonSystem, point: Point) -> tuple[Array, Array]:
        """Return the primal residual's square in the norm of M⁻¹, and whether it is reliable."""

    def predict(
        self, system: NewtonSystem, is_embedded: Array, rights: Array, frees: Array
    ) -> tuple[Array, Array]:
        """Solve the normal equations for the predictor's three right sides."""

    def correct(
        self, system: NewtonSystem, equations: Equations, point: Point, sigma: Array, stretch: Array
    ) -> Corrector:
        """Solve the corrector's equations, for a step that leaves the share σ of μ."""

    def tangent(self, system: NewtonSystem, equations: Equations, known: Array) -> Direction:
        """Solve the equations as accurately as a derivative needs.

        The result corrects a dy whose square in the norm of M is at least `known`.
        """


@dataclass(frozen=True)
class ByFactor:
    """A `Solver` whose factor is that of M. A few iterations of CG make up for an old Hessian."""

    def decrement(self, system: NewtonSystem, point: Point) -> tuple[Array, Array]:
        return system.decrement(point.primal), jnp.array(True)

    def predict(
        self, system: NewtonSystem, is_embedded: Array, rights: Array, frees: Array
    ) -> tuple[Array, Array]:
        return system.normal.solve(rights, frees)

    def correct(
        self, system: NewtonSystem, equations: Equations, point: Point, sigma: Array, stretch: Array
    ) -> Corrector:
        X, y, S = point.Z
        # CG may also leave a share of the gradient's terms, which falls with the gap.
        terms = gradient_terms(system.data, X) + point.detail.record.diagonal * jnp.abs(y)
        share = tuning.GRADIENT_FORCING * divide(dot(X, S), point.detail.expansion.size)
        share = jnp.clip(share, tuning.ROUND_OFFS * epsilon(y), tuning.GRADIENT_FORCING)
        floor = system.residual_norm(
            tuning.GRADIENT_FORCING * jnp.abs(point.primal) + share * terms
        )
        solved = newton.solve_by_cg(system, equations, floor, conic_tuning.CG_LIMIT)
        return Corrector(solved.direction, 0.0, solved.products, stretch)

    def tangent(self, system: NewtonSystem, equations: Equations, known: Array) -> Direction:
        terms = jnp.abs(equations.primal) + jnp.abs(system.data.A.apply(equations.start.dX))
        floor = epsilon(terms) ** conic_tuning.TANGENT_POWER * system.residual_norm(terms)
        return newton.solve_by_cg(system, equations, floor, conic_tuning.TANGENT_STEPS).direction

"""The Douglas–Rachford step on lifted points, and the Newton solver that it preconditions.

At a lifted point z = (W, y), let d and p be the dual and primal residuals of `lifted.py`, and let
D = (I + Q)⁻¹. One step adds to z the correction

    dy = −(A D A*)⁻¹ (p + A(D d))
    dW = D (d + A*(dy)).

A Chebyshev polynomial in A D A* stands in for its inverse, so no m × m matrix is formed. The
polynomial never overshoots, which makes the iteration a convergent proximal ADMM.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.krylov import Iterate, Map, chebyshev, conjugate_residuals
from jaxsdp._backend.lanczos import spectrum_ends
from jaxsdp._backend.linalg import divide, epsilon, norm
from jaxsdp._backend.tracing import pytree, select
from jaxsdp._cones import Resolved
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Data
from jaxsdp._methods.dense import lifted
from jaxsdp._methods.dense.task import TangentSolver, Task
from jaxsdp._methods.splitting import tuning
from jaxsdp._operators import SparseOperator
from jaxsdp._operators.tables import TabledOperator

# The places of the two sides in a vector of weights.
PRIMAL = 0
DUAL = 1


@pytree
class Projector:
    """The operator A, and the polynomial that stands in for the inverse of A D A*."""

    A: Any  # laid out for many products
    low: Array  # the ends of the interval on which the polynomial is fitted
    high: Array
    degree: Array

    def correction(self, data: Data, residual: Array) -> Array:
        """Return (dW, dy), the move of one step from a point with this residual."""
        dual, primal = lifted.split(data, residual)
        D = 1 if data.Q is None else 1 / (1 + data.Q)
        gram = _gram(self.A, data.Q)
        dy = -chebyshev(gram, primal + self.A.apply(D * dual), self.low, self.high, self.degree)
        dW = D * (dual + self.A.adjoint(dy))
        return jnp.concatenate([dW, dy])


class Workspace(NamedTuple):
    """What the steps compute once from the scaled data.

    They measure y from `origin`, and so see only the part of C that no A*(y) can absorb. That part
    may be small, and the rest of C would hide it.
    """

    projector: Projector  # for Q = 0
    origin: Array  # the y that minimises ‖C − A*(y)‖
    cost: Array  # C − A*(origin)
    # The nanoseconds of a step without its projection, and of each degree of the projection.
    prices: Array | None = None


def _gram(A: Any, Q: Array | None) -> Map:
    """Return the map A D A*."""
    return A.gram if Q is None else A.weighted_gram(1 / (1 + Q))


def prepare_workspace(data: Data, tables: TabledOperator | None) -> Workspace:
    A: Any = data.A
    if tables is not None:
        assert isinstance(A, SparseOperator)
        A = tables.bind(A.pattern, A.values)
    projector = _fit_projector(A, None, data.b)
    degree = tuning.ORIGIN_DEGREES * projector.degree
    origin = chebyshev(A.gram, A.apply(data.C), projector.low, projector.high, degree)
    return Workspace(projector, origin, cost=data.C - A.adjoint(origin))


def _fit_projector(A: Any, Q: Array | None, b: Array) -> Projector:
    """Estimate the spectrum of A D A*, and choose the polynomial for it."""
    low, high = spectrum_ends(_gram(A, Q), b, min(len(b), tuning.LANCZOS_STEPS))
    high = jnp.where(high > 0, high, 1)
    low = jnp.clip(low, high / tuning.MAX_CONDITION, high)
    is_multiple_of_identity = low * tuning.HIGH_MARGIN > high
    degree = jnp.ceil(tuning.DEGREE_PER_ROOT * jnp.sqrt(high / low))
    degree = jnp.where(is_multiple_of_identity, 1, degree)
    return Projector(A, low, tuning.HIGH_MARGIN * high, degree.astype(jnp.int32))


def weighted(task: Task, weights: Array) -> tuple[Data, Projector]:
    """Return the problem that X and S solve once multiplied by the weights, and its projector."""
    data = task.data
    projector = task.workspace.projector
    Q = None
    if data.Q is not None:
        Q = weights[DUAL] / weights[PRIMAL] * data.Q
        projector = _fit_projector(projector.A, Q, data.b)
    C = weights[DUAL] * task.workspace.cost
    b = weights[PRIMAL] * data.b
    return Data(data.space, C, projector.A, b, Q), projector


def krylov_depth(data: Data) -> int:
    """Return the number of earlier directions that a Krylov solver should remember."""
    affordable = tuning.MEMORY_ENTRIES // (data.space.size + len(data.b))
    return min(max(affordable, tuning.LEAST_DEPTH), tuning.MOST_DEPTH)


def solve_newton(
    data: Data,
    projector: Projector,
    resolved: Resolved,
    tau: Array,
    right: Array,
    forcing: Array | float,
    limit: Array | int,
    radius: Array | None = None,
) -> Iterate:
    """Solve J dz = right at a lifted point, with one Douglas–Rachford step as left preconditioner.

    The solve ends once the share `forcing` of the residual is left, after `limit` products, or when
    dz passes the `radius`.
    """
    jacobian = lifted.jacobian(data, resolved, tau)

    def precondition(residual: Array) -> Array:
        return -projector.correction(data, residual)

    def direction_and_image(dz: Array) -> tuple[Array, Array]:
        return dz, precondition(jacobian(dz))

    return conjugate_residuals(
        direction_and_image, precondition(right), forcing, limit, krylov_depth(data), radius
    )


def matrix_free_tangent_solver(task: Task, Z: Variables, tau: Array) -> TangentSolver:
    """Return a solver for the derivatives at a central point that needs only products with A."""
    # The step preconditions well only if X and S are of one size.
    balance = divide(norm(Z.X), norm(Z.S), 1.0)
    balance = jnp.clip(balance, tuning.LEAST_BALANCE, tuning.MOST_BALANCE)
    data, projector = weighted(task, jnp.stack([jnp.ones_like(balance), balance]))
    tau = tau * jnp.sqrt(balance)
    resolved = data.space.resolve(Z.X - balance * Z.S, tau)
    point_residual = lifted.relative_residual(task.data, Z)
    fine_forcing = jnp.maximum(epsilon(tau) ** tuning.TANGENT_POWER, point_residual)

    def solve(primal: Array, dual: Array, is_rough: Array | bool) -> Variables:
        right = jnp.concatenate([balance * dual, primal])
        rough = jnp.full_like(fine_forcing, tuning.ROUGH_FORCING), tuning.ROUGH_PRODUCTS
        fine = fine_forcing, tuning.TANGENT_PRODUCTS
        forcing, limit = select(is_rough, rough, fine)
        dz = solve_newton(data, projector, resolved, tau, right, forcing, limit).x
        dX, dy, dS = lifted.tangent(data, resolved, tau, dz)
        return Variables(dX, dy / balance, dS / balance)

    return solve

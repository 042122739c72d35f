"""The Douglas–Rachford step on lifted points. It is the splitting method's start, safeguard and preconditioner."""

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
from jaxsdp._operators import SparseOperator
from jaxsdp._operators.tables import TabledOperator

_LANCZOS_STEPS = 30
_HIGH_MARGIN = 1.03  # Lanczos underestimates the top of the spectrum, and the polynomial must not overshoot there
_MAX_CONDITION = 1000.0  # what lies further down is cheaper to leave to the outer iteration
_DEGREE_PER_ROOT = 1.2  # a degree of 1.2·√condition leaves an error of a fifth
_ORIGIN_DEGREES = 6  # times that degree leaves a millionth

_TANGENT_POWER = 0.65  # of ε, or the point's own residual if that is more
_TANGENT_PRODUCTS = 3000  # bounds the time where no derivative exists
_ROUGH_FORCING = 0.1  # of a solve that only has to gain a digit
_ROUGH_PRODUCTS = 100  # the same; as many as a Newton step takes
_MEMORY_ENTRIES = (
    3 * 2**20
)  # past this, remembered Krylov directions cost more than the products that they save
_DEPTHS = 10, 60


@pytree
class Projector:
    """A laid out for many products, with a polynomial in A(I + Q)⁻¹Aᵀ that stands in for its inverse."""

    A: Any
    low: Array
    high: Array
    degree: Array

    def correction(self, data: Data, residual: Array) -> Array:
        """The move of one step. The polynomial never overshoots, which makes this a convergent proximal ADMM."""
        dual, primal = lifted.split(data, residual)
        share = 1 if data.Q is None else 1 / (1 + data.Q)
        dy = -chebyshev(
            _gram(self.A, data.Q),
            primal + self.A.apply(share * dual),
            self.low,
            self.high,
            self.degree,
        )
        return jnp.concatenate([share * (dual + self.A.adjoint(dy)), dy])


class Workspace(NamedTuple):
    """Steps work on C − A*(origin), the part of C that y cannot absorb. A larger rest would hide it."""

    projector: Projector
    origin: Array
    cost: Array
    costs: Array | None = (
        None  # the nanoseconds of a step without its projection, and of each degree of that
    )


def _gram(A: Any, Q: Array | None) -> Map:
    return A.gram if Q is None else A.weighted_gram(1 / (1 + Q))


def prepare_workspace(data: Data, tables: TabledOperator | None) -> Workspace:
    A: Any = data.A
    if tables is not None:
        assert isinstance(A, SparseOperator)
        A = tables.bind(A.pattern, A.values)
    projector = _fit_projector(A, None, data.b)
    origin = chebyshev(
        A.gram, A.apply(data.C), projector.low, projector.high, _ORIGIN_DEGREES * projector.degree
    )
    return Workspace(projector, origin, data.C - A.adjoint(origin))


def _fit_projector(A: Any, Q: Array | None, b: Array) -> Projector:
    low, high = spectrum_ends(_gram(A, Q), b, min(len(b), _LANCZOS_STEPS))
    high = jnp.where(high > 0, high, 1)
    low = jnp.clip(low, high / _MAX_CONDITION, high)
    degree = jnp.where(
        low * _HIGH_MARGIN > high, 1, jnp.ceil(_DEGREE_PER_ROOT * jnp.sqrt(high / low))
    )
    return Projector(A, low, _HIGH_MARGIN * high, degree.astype(jnp.int32))


def weighted(task: Task, weights: Array) -> tuple[Data, Projector]:
    """The problem that X and S solve when they are multiplied by these weights, and its projector."""
    data = task.data
    projector = task.workspace.projector
    cost = task.workspace.cost
    Q = None if data.Q is None else weights[1] / weights[0] * data.Q
    projector = projector if Q is None else _fit_projector(projector.A, Q, data.b)
    return Data(data.space, weights[1] * cost, projector.A, weights[0] * data.b, Q), projector


def krylov_depth(data: Data) -> int:
    return min(max(_MEMORY_ENTRIES // (data.space.size + len(data.b)), _DEPTHS[0]), _DEPTHS[1])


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
    """Solve J dz = right, preconditioned from the left by one step."""
    jacobian = lifted.jacobian(data, resolved, tau)
    return conjugate_residuals(
        lambda dz: (dz, -projector.correction(data, jacobian(dz))),
        -projector.correction(data, right),
        forcing,
        limit,
        krylov_depth(data),
        radius,
    )


def matrix_free_tangent_solver(task: Task, Z: Variables, tau: Array) -> TangentSolver:
    # The step preconditions well only if both sides are of one size.
    balance = jnp.clip(divide(norm(Z.X), norm(Z.S), 1.0), 1e-3, 1e3)
    data, projector = weighted(task, jnp.stack([jnp.ones_like(balance), balance]))
    tau = tau * jnp.sqrt(balance)
    resolved = data.space.resolve(Z.X - balance * Z.S, tau)
    forcing = jnp.maximum(epsilon(tau) ** _TANGENT_POWER, lifted.relative_residual(task.data, Z))

    def solve(primal: Array, dual: Array, is_rough: Array | bool) -> Variables:
        right = jnp.concatenate([balance * dual, primal])
        aim, limit = select(
            is_rough,
            (jnp.full_like(forcing, _ROUGH_FORCING), _ROUGH_PRODUCTS),
            (forcing, _TANGENT_PRODUCTS),
        )
        solved = solve_newton(data, projector, resolved, tau, right, aim, limit)
        dX, dy, dS = lifted.tangent(data, resolved, tau, solved.x)
        return Variables(dX, dy / balance, dS / balance)

    return solve

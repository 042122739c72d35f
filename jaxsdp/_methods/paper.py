"""Algorithm 3.8 of Huang and Xu, with their constants, on unscaled data.

Each step minimises the Gauss–Newton model (3.17) of Ψ_τ = ½‖H_τ‖² within a trust region,

    minimise ½‖H_τ(Z) + ∇H_τ(Z) ΔZ‖²  subject to  ‖ΔZ‖ ≤ Δ,

and each accepted step multiplies τ by γ. This file holds Steps 0, 1, 2 and 5. The outer loop does
Steps 3, 4 and 6.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxsdp._backend.krylov import steihaug
from jaxsdp._backend.linalg import dot, norm
from jaxsdp._backend.tracing import select
from jaxsdp._core.loop import ETA_1
from jaxsdp._core.method import Cost
from jaxsdp._core.results import Ending, Request
from jaxsdp._core.steps import Control, Feedback, Point, Proposal, Verdict
from jaxsdp._data.residual import H, Variables
from jaxsdp._data.structure import Data, Structure, Values
from jaxsdp._methods import work
from jaxsdp._methods.dense.method import DenseMethod, Tables
from jaxsdp._methods.dense.task import Linearisation, Task, examine
from jaxsdp._methods.splitting.douglas_rachford import (
    Workspace,
    matrix_free_tangent_solver,
    prepare_workspace,
)
from jaxsdp._operators.tables import TabledOperator, plan_tables

# The constants of the paper's Section 5.
ETA_2 = 0.5  # the ratio above which the radius is kept
ETA_3 = 0.8  # the ratio from which the radius grows
GAMMA = 0.2  # the factor on τ after an accepted step, and on the radius after a ratio below η₁
GAMMA_1 = 0.5  # the factor on the radius after a ratio between η₁ and η₂
GAMMA_2 = 2.0  # the factor on the radius after a ratio of at least η₃
EPSILON = 1e-8  # the length of a gradient or a step at which the algorithm stops

# The paper leaves the accuracy of Step 2 open. Here CG stops at this share of the gradient, or
# after this many iterations.
_CG_FORCING = 0.01
_CG_LIMIT = 200


class _Candidate(NamedTuple):
    tau: Array
    Z: Variables
    is_stationary: Array  # whether Step 1 or Step 2 says to stop


@dataclass(frozen=True)
class Paper(DenseMethod[TabledOperator | None, Workspace]):
    """The paper's method. Its `Control.detail` is τ."""

    name: ClassVar[str] = "paper"
    is_scaled: ClassVar[bool] = False
    filter_growth: float = math.inf

    def own_tables(self, structure: Structure) -> TabledOperator | None:
        return plan_tables(structure.geometry.pattern)

    def cost(self, structure: Structure) -> Cost:
        step = _CG_LIMIT * work.splitting_product(structure)
        return Cost(step, largest_order=work.largest_block(structure))

    def prepare(self, data: Data, tables: TabledOperator | None) -> Workspace:
        """Prepare the splitting method's workspace, which only the derivatives use."""
        return prepare_workspace(data, tables)

    def start(self, task: Task, warm: Variables, is_warm: Array) -> tuple[Point, Control]:
        """Do Step 0: set τ = X•S/2n and Δ = ½‖∇Ψ_τ‖. A cold start has X = S = I and y = 0."""
        identity = task.goal.layout.unpadded(task.data.space.identity(warm.X.dtype))
        Z = select(is_warm, warm, Variables(identity, jnp.zeros_like(warm.y), identity))
        tau = jnp.abs(dot(Z.X, Z.S)) / (2 * jnp.maximum(identity.sum(), 1))
        gradient = jax.grad(lambda Z: (_residual(task, tau, Z) ** 2).sum() / 2)(Z)
        radius = 0.5 * norm(ravel_pytree(gradient)[0])
        point = self.measure(task, _Candidate(tau, Z, is_stationary=jnp.array(False)))
        return point, Control.first(radius, detail=tau)

    def propose(self, task: Task, point: Point, control: Control) -> Proposal:
        """Do Steps 1 and 2: minimise the model within the radius, by truncated CG."""
        tau = control.detail
        z, unravel = ravel_pytree(point.Z)
        residual, jvp = jax.linearize(lambda z: _residual(task, tau, unravel(z)), z)
        vjp = jax.linear_transpose(jvp, z)
        (gradient,) = vjp(residual)
        step, _, iterations, _ = steihaug(
            lambda v: vjp(jvp(v))[0], gradient, control.radius, _CG_FORCING, _CG_LIMIT
        )
        # The negation makes NaN stop the algorithm too.
        is_stationary = ~(jnp.minimum(norm(gradient), norm(step)) >= EPSILON)
        return Proposal(
            candidate=_Candidate(tau, unravel(z + step), is_stationary),
            before=_norms(task, tau, residual),
            predicted=_norms(task, tau, residual + jvp(step)),
            products=2 * iterations + 2,
            tested=jnp.array(True),
            counted=jnp.array(True),
        )

    def measure(self, task: Task, candidate: _Candidate) -> Point:
        tau, Z, _ = candidate
        primal, dual, distances = examine(task, Z)
        # These iterates leave the cones, which counts against them as optima and as certificates.
        space = task.data.space
        X_outside = space.violation(Z.X, dual=False) / task.goal.b_size
        S_outside = space.violation(Z.S, dual=True) / task.goal.C_size
        outside = jnp.maximum(X_outside, S_outside)
        return Point(
            Z=Z,
            primal=primal,
            dual=dual,
            distances=jax.tree.map(lambda distance: jnp.maximum(distance, outside), distances),
            h=_norms(task, tau, _residual(task, tau, Z)),
            has_settled=jnp.array(False),
            detail=None,
        )

    def respond(
        self, task: Task, point: Point, control: Control, proposal: Proposal, feedback: Feedback
    ) -> Control:
        """Do Step 5: update τ and the radius by equations (3.19) and (3.20)."""
        tau = control.detail
        factor = jnp.where(feedback.ratio >= ETA_1, GAMMA_1, GAMMA)
        factor = jnp.where(feedback.ratio > ETA_2, 1.0, factor)
        factor = jnp.where(feedback.ratio >= ETA_3, GAMMA_2, factor)
        return control._replace(
            radius=factor * control.radius,
            gave_up=proposal.candidate.is_stationary,
            detail=jnp.where(feedback.verdict == Verdict.REJECTED, tau, GAMMA * tau),
        )

    def probe(
        self,
        tables: Tables,
        request: Request,
        ending: Ending,
        direction: Values | None,
        read: Variables | None,
    ) -> tuple[Array, Array]:
        """Report infinite errors, since this method's points are off the central path."""
        infinite = jnp.full_like(ending.error, jnp.inf)
        return infinite, infinite

    def linearise(self, task: Task, Z: Variables, tau: Array) -> Linearisation:
        return Linearisation.conic(task.data, matrix_free_tangent_solver(task, Z, tau))


def _residual(task: Task, tau: Array, Z: Variables) -> Array:
    """Return H_τ as one vector.

    It leaves out τ, which no step moves, and zeroes the padding, which the paper does not have.
    """
    unpadded = task.goal.layout.unpadded
    _, primal, dual, complementarity = H(task.data, tau, Z)
    return jnp.concatenate([primal, unpadded(dual), unpadded(complementarity)])


def _norms(task: Task, tau: Array, residual: Array) -> Array:
    """Return the vector h of equation (3.6) for a result of `_residual`."""
    m = len(task.data.b)
    primal, dual, complementarity = jnp.split(residual, [m, m + task.data.space.size])
    return jnp.stack([norm(primal), norm(dual), norm(complementarity), tau])

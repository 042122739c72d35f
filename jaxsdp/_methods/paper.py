"""Algorithm 3.8 of Huang and Xu, with their constants, on unscaled data. The loop does Steps 3, 4 and 6."""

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

# Section 5 of the paper.
ETA_2 = 0.5  # the ratio above which the radius is kept
ETA_3 = 0.8  # the ratio from which it grows
GAMMA = 0.2  # the factor on τ, and on the radius after a rejection
GAMMA_1 = 0.5  # on the radius after a poor step
GAMMA_2 = 2.0  # on the radius after a good one
EPSILON = 1e-8
# The paper leaves the accuracy of Step 2 open.
_CG_FORCING = 0.01
_CG_LIMIT = 200


class _PaperCandidate(NamedTuple):
    tau: Array
    Z: Variables
    is_stationary: Array


@dataclass(frozen=True)
class Paper(DenseMethod[TabledOperator | None, Workspace]):
    name: ClassVar[str] = "paper"
    is_scaled: ClassVar[bool] = False
    filter_growth: float = math.inf

    def own_tables(self, structure: Structure) -> TabledOperator | None:
        return plan_tables(structure.geometry.pattern)

    def cost(self, structure: Structure) -> Cost:
        return Cost(_CG_LIMIT * work.splitting_product(structure), work.largest_block(structure))

    def prepare(self, data: Data, tables: TabledOperator | None) -> Workspace:
        return prepare_workspace(data, tables)  # for derivatives alone

    def start(self, task: Task, warm: Variables, is_warm: Array) -> tuple[Point, Control]:
        """Step 0."""
        identity = task.goal.layout.unpadded(task.data.space.identity(warm.X.dtype))
        Z = select(is_warm, warm, Variables(identity, jnp.zeros_like(warm.y), identity))
        tau = jnp.abs(dot(Z.X, Z.S)) / (2 * jnp.maximum(identity.sum(), 1))
        gradient = jax.grad(lambda Z: (_residual(task, tau, Z) ** 2).sum() / 2)(Z)
        no = jnp.array(False)
        radius = 0.5 * norm(ravel_pytree(gradient)[0])
        return self.measure(task, _PaperCandidate(tau, Z, no)), Control.first(radius, tau)

    def propose(self, task: Task, point: Point, control: Control) -> Proposal:
        """Steps 1 and 2: minimise the Gauss–Newton model (3.17) within the radius."""
        tau = control.detail
        z, unravel = ravel_pytree(point.Z)
        residual, jvp = jax.linearize(lambda z: _residual(task, tau, unravel(z)), z)
        vjp = jax.linear_transpose(jvp, z)
        (gradient,) = vjp(residual)
        step, _, iterations, _ = steihaug(
            lambda v: vjp(jvp(v))[0], gradient, control.radius, _CG_FORCING, _CG_LIMIT
        )
        candidate = _PaperCandidate(
            tau, unravel(z + step), ~(jnp.minimum(norm(gradient), norm(step)) >= EPSILON)
        )
        before, predicted = (_norms(task, tau, r) for r in (residual, residual + jvp(step)))
        return Proposal(
            candidate, before, predicted, 2 * iterations + 2, jnp.array(True), jnp.array(True)
        )

    def measure(self, task: Task, candidate: _PaperCandidate) -> Point:
        tau, Z, _ = candidate
        primal, dual, distances = examine(task, Z)
        # These iterates leave the cones, and that counts against them both as solutions and as certificates.
        space = task.data.space
        goal = task.goal
        outside = jnp.maximum(
            space.violation(Z.X, False) / goal.b_size, space.violation(Z.S, True) / goal.C_size
        )
        distances = jax.tree.map(lambda distance: jnp.maximum(distance, outside), distances)
        return Point(
            Z,
            primal,
            dual,
            distances,
            _norms(task, tau, _residual(task, tau, Z)),
            jnp.array(False),
            None,
        )

    def respond(
        self, task: Task, point: Point, control: Control, proposal: Proposal, feedback: Feedback
    ) -> Control:
        """Step 5: equations (3.19) and (3.20)."""
        tau = control.detail
        r = feedback.ratio
        factor = jnp.where(
            r >= ETA_3, GAMMA_2, jnp.where(r > ETA_2, 1.0, jnp.where(r >= ETA_1, GAMMA_1, GAMMA))
        )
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
        """Its points are off the central path, so their derivatives are never trusted."""
        return (jnp.full_like(ending.error, jnp.inf),) * 2

    def linearise(self, task: Task, Z: Variables, tau: Array) -> Linearisation:
        return Linearisation.conic(task.data, matrix_free_tangent_solver(task, Z, tau))


def _residual(task: Task, tau: Array, Z: Variables) -> Array:
    """H_τ as one vector, without τ, which no step moves, and without the padding, which the paper does not have."""
    _, primal, dual, complementarity = H(task.data, tau, Z)
    return jnp.concatenate([primal, *map(task.goal.layout.unpadded, (dual, complementarity))])


def _norms(task: Task, tau: Array, residual: Array) -> Array:
    """Equation (3.6)."""
    m = len(task.data.b)
    return jnp.stack([*map(norm, jnp.split(residual, [m, m + task.data.space.size])), tau])

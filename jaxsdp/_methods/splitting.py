"""The splitting method: Douglas–Rachford steps to get close, then Newton–Krylov steps. It forms no m × m matrix.

Every point is lifted. Its two sides are balanced to unit length by weights: the lifted variables are
(primal·X − dual·S, dual·y), and they solve the problem with primal·b and dual·C. If one side is infeasible, the
iterates of the other drift by a constant difference. Balancing then takes that side's weight to zero, so the point
itself turns into the sum of these differences, which is the certificate.
"""

import enum
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._accuracy import Distances
from jaxsdp._cones import Spectra
from jaxsdp._krylov import anderson
from jaxsdp._linalg import divide, epsilon, norm
from jaxsdp._loop import TOLERANCE_MARGIN
from jaxsdp._methods import lifted
from jaxsdp._methods.douglas_rachford import (
    Projector,
    in_precision,
    krylov_depth,
    matrix_free_tangent_solver,
    prepare_projector,
    solve_newton,
)
from jaxsdp._methods.protocol import Control, Outcome, Point, Proposal, TangentSolver, Task, Verdict, examine
from jaxsdp._residual import Variables
from jaxsdp._structure import Data, Structure
from jaxsdp._tracing import blank, when

import os
_E = lambda k, d: float(os.environ.get(k, d))
_NEWTON_BELOW = _E("SW", 3e-3)
_FORCING = _E("FORCE", 0.03)
_FLOAT32_FLOOR = 1e-4  # splitting steps in float32 stall not far below this residual
_FIRST_BURST, _LONGEST_BURST = int(_E("B0", 4)), 200
_PRODUCTS = int(_E("NP", 100))


class Move(enum.IntEnum):
    ENTER = 0
    MIXED = 1
    PLAIN = 2
    NEWTON = 3


class Candidate(NamedTuple):
    z: Array
    weights: Array  # primal and dual
    tau: Array


class Detail(NamedTuple):
    at: Candidate
    spectra: Spectra


class Plan(NamedTuple):
    move: Array
    burst: Array  # how many splitting steps make the next step
    newton_below: Array
    failures: Array


@dataclass(frozen=True)
class Splitting:
    is_scaled: ClassVar[bool] = True
    patience: ClassVar[int] = 12
    uses_filter: bool = True

    def plan(self, structure: Structure) -> Any:
        return structure.tables

    def prepare(self, data: Data, plan: Any) -> Projector:
        return prepare_projector(data, plan)

    def start(self, task: Task, warm: Variables, is_warm: Array) -> tuple[Point, Control]:
        X, y, S = (jnp.where(is_warm, part, 0) for part in warm)
        zero, no = jnp.zeros_like(task.goal.tol), jnp.array(False)
        weights = _balance(jnp.ones(2, zero.dtype), X, S)
        at = Candidate(_lifted(Variables(X, y, S), weights), weights, zero)
        unmeasured = Distances(*[zero + jnp.inf] * 4), jnp.array([1, 1, 0, 0], zero.dtype), no
        point = Point(Variables(X, y, S), y, S, *unmeasured, Detail(at, blank(task.data.space.decompose, X)))
        move = jnp.where(is_warm, Move.ENTER.value, Move.MIXED.value).astype(jnp.int32)
        return point, Control(zero + 1, no, no, no, Plan(move, jnp.int32(_FIRST_BURST), zero + _NEWTON_BELOW, jnp.int32(0)))

    def propose(self, task: Task, point: Point, control: Control) -> Proposal:
        plan: Plan = control.detail
        no, yes, residual = jnp.array(False), jnp.array(True), _residual(point)
        proposal = Proposal(point.detail.at, point.h, point.h, jnp.int32(0), no, no)
        splits = (plan.move == Move.MIXED.value) | (plan.move == Move.PLAIN.value)
        rough = (plan.move == Move.MIXED.value) & (residual > _FLOAT32_FLOOR) & (plan.failures == 0)
        if residual.dtype != jnp.float32:
            proposal = when(rough, lambda: _burst(task, point, plan, jnp.float32), proposal)
            splits &= ~rough
        proposal = when(splits, lambda: _burst(task, point, plan, residual.dtype), proposal)
        return when(plan.move == Move.NEWTON.value, lambda: _newton(task, point, control.radius), proposal)

    def measure(self, task: Task, candidate: Candidate) -> Point:
        space, (z, weights, tau) = task.data.space, candidate
        W, y = lifted.split(task.data, z)
        spectra = space.decompose(W)
        X = space.lift(spectra, tau)
        Z = Variables(X / weights[0], y / weights[1], space.without_free(X - W) / weights[1])
        primal, dual, distances = examine(task, Z)
        h = jnp.stack([weights[0] * norm(primal), weights[1] * norm(dual), 0, tau])
        wanted = task.goal.tau * jnp.sqrt(weights.prod())
        off_path = (wanted > 0) & (jnp.abs(tau - wanted) > 100 * epsilon(tau) * wanted)
        distances = distances._replace(error=distances.error + off_path)
        centered = (distances.error <= task.goal.tol) & (distances.scaled_error <= task.goal.tol)
        return Point(Z, primal, dual, distances, h, centered, Detail(candidate, spectra))

    def respond(self, task: Task, point: Point, control: Control, proposal: Proposal, outcome: Outcome) -> Control:
        plan: Plan = control.detail
        residual, before = _residual(point), jnp.hypot(*proposal.before[:2])
        was_newton = plan.move == Move.NEWTON.value
        failed = was_newton & ((outcome.verdict == Verdict.REJECTED) | (residual > _E("SLOW", 0.9) * before))
        newton_below = jnp.where(failed, _E("BACK", 0.5) * jnp.minimum(residual, plan.newton_below), jnp.where(was_newton, jnp.maximum(residual, plan.newton_below), plan.newton_below))
        setback = (plan.move == Move.MIXED.value) & ((outcome.verdict == Verdict.REJECTED) | (residual > before)) & (plan.burst > 50)
        move = jnp.where(residual <= newton_below, Move.NEWTON.value, jnp.where(setback, Move.PLAIN.value, Move.MIXED.value))
        burst = jnp.where(proposal.counted & ~was_newton, jnp.minimum(plan.burst + plan.burst * int(_E("GROW", 2)) // 4, _LONGEST_BURST), plan.burst)
        radius = jnp.where(was_newton, control.radius * jnp.where(outcome.ratio < 0.25, 0.5, jnp.where(outcome.ratio > 0.75, 2, 1)), control.radius)
        accurate = point.distances.error <= TOLERANCE_MARGIN * task.goal.tol
        return Control(
            jnp.minimum(radius, 1),
            restarted=failed,
            insists=accurate & ~point.centered & ~outcome.stalled,
            gave_up=outcome.stalled,
            detail=Plan(move.astype(jnp.int32), burst, newton_below, plan.failures + failed),
        )

    def tangent_solver(self, task: Task, Z: Variables, tau: Array) -> TangentSolver:
        return matrix_free_tangent_solver(task, Z, tau)


def _residual(point: Point) -> Array:
    return jnp.hypot(point.h[0], point.h[1])


def _balance(weights: Array, X: Array, S: Array) -> Array:
    """New weights. A side may be zero at the optimum, so no weight grows without bound."""
    sizes = jnp.stack([norm(X), norm(S)])
    wanted = jnp.minimum(divide(1.0, sizes, 1.0), 100)
    return jnp.clip(wanted, weights / 100, weights * 100)


def _lifted(Z: Variables, weights: Array) -> Array:
    return jnp.concatenate([weights[0] * Z.X - weights[1] * Z.S, weights[1] * Z.y])


def _weighted(data: Data, projector: Projector, weights: Array) -> Data:
    return replace(data, A=projector.A, b=weights[0] * data.b, C=weights[1] * data.C)


def _burst(task: Task, point: Point, plan: Plan, dtype: Any) -> Proposal:
    """Balance the point, and take some splitting steps in the given precision."""
    weights = _balance(point.detail.at.weights, point.Z.X, point.Z.S)
    tau = task.goal.tau * jnp.sqrt(weights.prod())
    data, projector, z, low_tau = in_precision(
        (_weighted(task.data, task.workspace, weights), task.workspace, _lifted(point.Z, weights), tau), dtype
    )

    def move(z: Array) -> Array:
        spectra = data.space.decompose(lifted.split(data, z)[0])
        return projector.correction(data, lifted.residual(data, z, spectra, low_tau))

    stop = jnp.maximum(_E("STOP", 0.7) * plan.newton_below, epsilon(z))
    z, _, count = anderson(move, z, stop.astype(dtype), plan.burst, min(krylov_depth(data), 20), plan.move == Move.MIXED.value)
    return Proposal(Candidate(z.astype(tau.dtype), weights, tau), point.h, point.h, count, jnp.array(False), jnp.array(True))


def _newton(task: Task, point: Point, radius: Array) -> Proposal:
    """A Newton step, solved roughly and in float32. The next residual is exact, so no accuracy is lost."""
    (z, weights, tau), spectra = point.detail
    residual, unit = _residual(point), jnp.sqrt(weights.prod())
    right = -jnp.concatenate([weights[1] * point.dual, weights[0] * point.primal]) / residual
    smooth = jnp.maximum(tau, _E("TAU", 0.1) * residual / max(task.data.space.degree, 1))
    data, projector, spectra, smooth, right, reach = in_precision(
        (task.data, task.workspace, spectra, smooth, right, radius / residual), jnp.float32
    )
    # The last step need not be more exact than the tolerance asks.
    needed = 0.3 * task.goal.tol / jnp.maximum(point.distances.error, point.distances.scaled_error)
    forcing = jnp.where(needed > _FORCING / 4, jnp.minimum(needed, 0.3), _FORCING).astype(jnp.float32)
    step, _, count = solve_newton(data, projector, spectra, smooth, right, forcing, _PRODUCTS, reach)
    step *= jnp.minimum(1, divide(reach, norm(step)))
    dual, primal = lifted.split(data, right - lifted.jacobian(replace(data, A=projector.A), spectra, smooth)(step))
    predicted = point.h.at[:2].set(residual * jnp.stack([norm(primal), norm(dual)]))
    return Proposal(Candidate(z + residual * step, weights, tau), point.h, predicted, count + 1, jnp.array(True), jnp.array(True))

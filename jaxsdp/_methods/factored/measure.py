"""Measure a proposed point: find its frame or lift it, and compute its residuals and errors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import dot, epsilon, norm
from jaxsdp._backend.tracing import blank, if_needed, select, when
from jaxsdp._cones import Frames
from jaxsdp._core.steps import Point
from jaxsdp._data.residual import Variables, feasibility
from jaxsdp._methods.dense import lifted
from jaxsdp._methods.dense.task import Task, examine
from jaxsdp._methods.factored import tuning
from jaxsdp._methods.factored.state import Candidate, Detail
from jaxsdp._schur.branching import is_straight


class _Framed(NamedTuple):
    """A point with the frames in which the next step will factor."""

    Z: Variables
    tau: Array
    frames: Frames
    proximal: Array
    proximal_share: Array
    has_settled: Array  # Newton's method has converged at this lifted point.


def measure(task: Task, candidate: Candidate) -> Point:
    space = task.data.space
    is_lifted = candidate.is_lifted
    iterate, tau = candidate.iterate.with_tau(space.degree, candidate.is_embedded & ~is_lifted)

    interior = _interior(task, candidate, tau)
    framed = when(is_lifted & candidate.is_live, lambda: _lifted(task, candidate), interior)

    primal, dual, distances = examine(task, framed.Z)
    # A smoothed answer must be on the central path, which only a lifted point is known to be.
    # Adding 1 to the error of any other keeps it from earning a status.
    is_smoothed = task.goal.tau > 0
    may_be_off_path = is_smoothed & ~is_lifted
    distances = distances._replace(error=distances.error + may_be_off_path)
    off_center = jnp.where(is_lifted, 0, space.off_center(interior.frames, tau))
    h = iterate.t * jnp.stack([norm(primal), norm(dual), off_center, framed.tau])
    detail = Detail(
        iterate.kappa, iterate.t, framed.frames, framed.proximal, framed.proximal_share, is_lifted
    )
    return Point(framed.Z, primal, dual, distances, h, framed.has_settled, detail)


def _interior(task: Task, candidate: Candidate, tau: Array) -> _Framed:
    """Find the Nesterov–Todd frames of an interior point. Outside the cones they are NaN."""
    space = task.data.space
    Z = candidate.iterate.Z
    is_needed = ~candidate.is_lifted & candidate.is_live

    def frames_if_needed() -> Frames:
        # LAPACK is done at once with the identity.
        identity = space.identity(tau.dtype)
        X, S = select(is_needed, (Z.X, Z.S), (identity, identity))
        return space.frame(X, S, tau)

    if is_straight(space.cones, len(Z.y)):
        frames = frames_if_needed()
    else:
        frames = when(is_needed, frames_if_needed, blank(space.frame, Z.X, Z.S, tau))
    proximal = tuning.PROXIMAL_SHARES[tau.dtype.name] * tau**2 / (1 + dot(Z.S, Z.S))
    return _Framed(Z, tau, frames, proximal, candidate.proximal_share, jnp.array(False))


def _lifted(task: Task, candidate: Candidate) -> _Framed:
    """Replace X and S by the pair that has the same X − S, and XS = τ²I at the answer's τ."""
    space = task.data.space
    X, y, S = candidate.iterate.Z
    tau = lifted.final_tau(task, candidate.iterate.Z)
    is_needed = candidate.is_lifted & candidate.is_live
    resolved = space.resolve(if_needed(is_needed, X - S, space.identity(tau.dtype)), tau)
    Z = Variables(space.lift(resolved, tau), y, space.lift_dual(resolved, tau))

    primal, dual = feasibility(task.data, Z)
    residual = jnp.hypot(norm(primal), norm(dual))
    has_slowed = residual > tuning.NEWTON_RATE * candidate.last_residual
    proximal_share = candidate.proximal_share * jnp.where(has_slowed, tuning.PROXIMAL_DECAY, 1)
    frames, proximal = lifted.factor_frames(task, resolved, tau, residual, proximal_share)

    eps = epsilon(tau)
    round_offs = jnp.where(
        has_slowed, eps**tuning.SLOWED_ROUND_OFFS_POWER, tuning.SETTLED_ROUND_OFFS[tau.dtype.name]
    )
    has_settled = residual <= round_offs * eps * (norm(Z.X) + norm(Z.S) + norm(y))
    return _Framed(Z, tau, frames, proximal, proximal_share, has_settled)

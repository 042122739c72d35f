"""Lifted points, on which the complementarity part of H_τ is exactly zero.

One decomposition of any W gives the X and S with X − S = W and XS = τ²I. This pair is the lift of
W. What is left of H_τ = 0 is a square system in z = (W, y):

    A*(y) + S(W) − C − Q∘X(W) = 0
    A(X(W)) − b = 0

Both z and the residual of this system are held as one vector, in this order.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import epsilon, norm
from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._cones import Frames, Resolved, Space
from jaxsdp._data.accuracy import allowed_gap
from jaxsdp._data.residual import Variables, feasibility
from jaxsdp._data.structure import Data
from jaxsdp._methods.dense.task import Task

# The gap of a finished point takes at most this share of the tolerance.
_GAP_SHARE = 0.2
# The τ of an answer is at most this share of √ε, so that its bias τ² is below round-off.
_POINT_TAU_SHARE = 0.1
# The proximal τ is this share of the residual's root, so that τ² falls as the residual does.
_PROXIMAL_SHARE = 0.1
# It is never more than this in scaled units, where the proximal term is 1e-6.
_MOST_PROXIMAL_TAU = 1e-3
# Nor is it more than this share of the distance to a kink. A step leaves about the square of that
# share of the residual.
_MARGIN_SHARES = {"float64": 0.01, "float32": 0.3}


def proximal_tau(
    task: Task, resolved: Resolved, residual: Array, proximal_share: Array | float
) -> Array:
    """Choose the τ at which to factor the Newton system of a lifted point with this residual.

    Factoring at a larger τ than the point's adds a proximal term τ² on X and on S, and y is given
    the same. Where the solution is not unique, this keeps the step along the solution set short
    (Wright, Comput. Optim. Appl. 11, 1998). The term must outweigh both the residual and the Schur
    matrix's round-off ε/τ². But it must be small near a kink, or the steps gain little. Where they
    are slow all the same, the caller lowers it by the factor `proximal_share`.
    """
    eps = epsilon(residual)
    for_residual = jnp.fmin(_PROXIMAL_SHARE * jnp.sqrt(residual), _MOST_PROXIMAL_TAU)
    for_round_off = eps ** (1 / 4)  # Here τ² = ε/τ².
    wanted = jnp.maximum(for_residual, for_round_off)
    allowed = _MARGIN_SHARES[residual.dtype.name] * task.data.space.margin(resolved)
    least = min(eps ** (3 / 8), _MOST_PROXIMAL_TAU)  # Here ε/τ² leaves a quarter of the digits.
    return jnp.maximum(proximal_share * jnp.minimum(wanted, allowed), least)


def factor_frames(
    task: Task, resolved: Resolved, tau: Array, residual: Array, proximal_share: Array | float = 1.0
) -> tuple[Frames, Array]:
    """Return the frames in which to factor at a lifted point, and the proximal term on y.

    That term is zero under smoothing, which makes the solution unique.
    """
    proximal = proximal_tau(task, resolved, residual, proximal_share)
    frames = task.data.space.lifted_frame(resolved, jnp.maximum(tau, proximal))
    return frames, jnp.where(task.goal.tau > 0, 0, proximal**2)


def point_tau(like: Array) -> float:
    """Return the τ that stands for zero in answers and derivatives, in the precision of `like`."""
    return _POINT_TAU_SHARE * epsilon(like) ** 0.5


def final_tau(task: Task, Z: Variables) -> Array:
    """Return the caller's smoothing, or else a τ whose gap, degree·τ², meets the tolerance."""
    goal = task.goal
    degree = max(task.data.space.degree, 1)
    allowed = jnp.sqrt(_GAP_SHARE * allowed_gap(task.data, goal, Z) / degree)
    return jnp.where(goal.tau > 0, goal.tau, jnp.minimum(allowed, point_tau(Z.y)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def lift(space: Space, W: Array, resolved: Resolved, tau: Array) -> Array:
    """Return X as a differentiable function of W, at a fixed τ.

    `resolved` must be `space.resolve(W, tau)`.
    """
    return space.lift(resolved, tau)


@lift.defjvp
@usual_promotion()
def _lift_jvp(space: Space, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, resolved, tau = primals
    dW, _, _ = tangents
    return lift(space, *primals), space.lift_slope(resolved, tau, dW)


def relative_residual(data: Data, Z: Variables) -> Array:
    """Return the norm of a point's linear residuals, relative to its size. It is at least ε."""
    size = 1 + norm(Z.X) + norm(Z.S)
    return norm(jnp.concatenate(feasibility(data, Z))) / size + epsilon(size)


def split(data: Data, z: Array) -> tuple[Array, Array]:
    """Split a lifted point into W and y, or its residual into the dual and the primal part."""
    return z[: data.space.size], z[data.space.size :]


def residual(data: Data, z: Array, resolved: Resolved, tau: Array) -> Array:
    """Return the residual of the system above. `resolved` belongs to the W in z."""
    W, y = split(data, z)
    X = lift(data.space, W, resolved, tau)
    primal, dual = feasibility(data, Variables(X, y, X - W))
    return jnp.concatenate([dual, primal])


def jacobian(data: Data, resolved: Resolved, tau: Array) -> Callable[[Array], Array]:
    """Return the function that multiplies by the Jacobian of `residual`."""
    # The Jacobian depends on the point only through `resolved`, so any z of the right shape serves.
    z = jnp.concatenate([data.C, data.b])
    return lambda dz: jax.jvp(lambda z: residual(data, z, resolved, tau), (z,), (dz,))[1]


def tangent(data: Data, resolved: Resolved, tau: Array, dz: Array) -> Variables:
    """Return the change of X, y and S for a change of the lifted point, to first order."""
    dW, dy = split(data, dz)
    dX = data.space.lift_slope(resolved, tau, dW)
    return Variables(dX, dy, dX - dW)

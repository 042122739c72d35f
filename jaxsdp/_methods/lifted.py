"""Lifted points. One decomposition of W gives the X and S with X − S = W and XS = τ²I, which zero H_τ's last part."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import epsilon
from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._cones import Resolved, Space
from jaxsdp._core.method import Task
from jaxsdp._data.accuracy import allowed_gap
from jaxsdp._data.residual import Variables, feasibility
from jaxsdp._data.structure import Data

# The gap of a finished point takes at most this share of the tolerance.
_GAP_SHARE = 0.2
# These bind in float32, where τ = ε^(3/8) for both would bias gradients by 2%.
_MOST_FACTOR_TAU, _MOST_POINT_TAU = 1e-3, 1e-4
_DERIVATIVE_SHARE = 0.15


def factor_tau(like: Array) -> float:
    """The least τ at which a lifted point's Schur matrix, whose round-off is ε/τ², can be factored."""
    return min(epsilon(like) ** (3 / 8), _MOST_FACTOR_TAU)


def point_tau(like: Array) -> float:
    """The τ of answers, whose bias grows as τ². It is 1.3e-6 in float64."""
    return min(factor_tau(like), _MOST_POINT_TAU)


def derivative_tau(like: Array) -> float:
    """Near a kink a derivative's bias is far larger than a point's. The factor only preconditions, so τ can fall."""
    return min(_DERIVATIVE_SHARE * factor_tau(like), _MOST_POINT_TAU)


def final_tau(task: Task, Z: Variables) -> Array:
    """The τ of the answer: the caller's, or one small enough for the gap to meet the tolerance."""
    data, goal, _ = task
    allowed = jnp.sqrt(_GAP_SHARE * allowed_gap(data, goal, Z) / max(data.space.degree, 1))
    return jnp.where(goal.tau > 0, goal.tau, jnp.minimum(allowed, point_tau(Z.y)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def lift(space: Space, W: Array, resolved: Resolved, tau: Array) -> Array:
    """X as a function of W, which is given resolved too. Its first derivative holds τ fixed."""
    return space.lift(resolved, tau)


@lift.defjvp
@usual_promotion()
def _lift_jvp(space: Space, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, resolved, tau = primals
    return lift(space, *primals), space.lift_slope(resolved, tau, tangents[0])


def split(data: Data, z: Array) -> tuple[Array, Array]:
    """A lifted point is one vector, W and then y. So is its residual, dual part first."""
    return z[: data.space.size], z[data.space.size :]


def residual(data: Data, z: Array, resolved: Resolved, tau: Array) -> Array:
    W, y = split(data, z)
    X = lift(data.space, W, resolved, tau)
    primal, dual = feasibility(data, Variables(X, y, X - W))
    return jnp.concatenate([dual, primal])


def jacobian(data: Data, resolved: Resolved, tau: Array) -> Callable[[Array], Array]:
    """Products with the Jacobian of `residual`, by autodiff. They depend on the point through `resolved` alone."""
    z = jnp.concatenate([data.C, data.b])
    return lambda dz: jax.jvp(lambda z: residual(data, z, resolved, tau), (z,), (dz,))[1]


def tangent(data: Data, resolved: Resolved, tau: Array, dz: Array) -> Variables:
    dW, dy = split(data, dz)
    dX = data.space.lift_slope(resolved, tau, dW)
    return Variables(dX, dy, dX - dW)

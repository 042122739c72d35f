"""Lifted points. One decomposition of W gives the X and S with X − S = W and XS = τ²I, which zero H_τ's last part."""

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
_POINT_TAU_SHARE = 0.1  # of √ε
_PROXIMAL_SHARE = (
    0.1  # of the residual's root, so that the proximal term falls as the residual does
)
_MOST_PROXIMAL_TAU = 1e-3  # in scaled units; there the proximal term is 1e-6
_MARGIN_SHARES = {"float64": 0.01, "float32": 0.3}  # a step leaves their square of the residual


def proximal_tau(
    task: Task, resolved: Resolved, residual: Array, proximal_share: Array | float
) -> Array:
    """The τ at which to factor the Newton system of a lifted point with this residual.

    A factor at a larger τ than the point's has a proximal term τ² on X and on S, and y gets the same. Where they are
    not unique, that keeps the step short along the solution set (Wright, Comput. Optim. Appl. 11, 1998). The term must
    outweigh the residual, and the Schur matrix's round-off ε/τ². But near a kink it must yield, or steps would crawl.
    Where they crawl all the same, `proximal_share` lowers it.
    """
    eps = epsilon(residual)
    wanted = jnp.maximum(
        jnp.fmin(_PROXIMAL_SHARE * jnp.sqrt(residual), _MOST_PROXIMAL_TAU), eps ** (1 / 4)
    )
    allowed = _MARGIN_SHARES[residual.dtype.name] * task.data.space.margin(resolved)
    return jnp.maximum(
        proximal_share * jnp.minimum(wanted, allowed), min(eps ** (3 / 8), _MOST_PROXIMAL_TAU)
    )


def factor_frames(
    task: Task, resolved: Resolved, tau: Array, residual: Array, proximal_share: Array | float = 1.0
) -> tuple[Frames, Array]:
    """The frames to factor in, and the proximal term on y. A smoothed solution is unique, and needs none."""
    proximal = proximal_tau(task, resolved, residual, proximal_share)
    frames = task.data.space.lifted_frame(resolved, jnp.maximum(tau, proximal))
    return frames, jnp.where(task.goal.tau > 0, 0, proximal**2)


def point_tau(like: Array) -> float:
    """The τ of answers and of their derivatives. Its bias τ² is below round-off."""
    return _POINT_TAU_SHARE * epsilon(like) ** 0.5


def final_tau(task: Task, Z: Variables) -> Array:
    """The τ of the answer: the caller's, or one small enough for the gap to meet the tolerance."""
    data, goal = task[:2]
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


def relative_residual(data: Data, Z: Variables) -> Array:
    """How far an answer is from solving its equations, beside its size. It is no less than round-off."""
    size = 1 + norm(Z.X) + norm(Z.S)
    return norm(jnp.concatenate(feasibility(data, Z))) / size + epsilon(size)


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

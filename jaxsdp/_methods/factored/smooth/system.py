"""Factor the Schur matrix M of a problem with a smooth part, and renew its Hessian when needed.

Every size here comes from M itself, so nothing depends on the units. Each `task` is linearised.
"""

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, epsilon, or_one
from jaxsdp._backend.tracing import when
from jaxsdp._cones import Frame, Frames
from jaxsdp._cones.space import entry_weights
from jaxsdp._data.residual import Variables
from jaxsdp._methods.dense.task import Task
from jaxsdp._methods.factored import newton
from jaxsdp._methods.factored.newton import NewtonSystem
from jaxsdp._methods.factored.smooth import tuning
from jaxsdp._methods.factored.smooth.state import (
    KeptHessian,
    hessian_diagonal,
    objective_terms,
    smooth_part,
)
from jaxsdp._schur.curvature import Hessian
from jaxsdp._schur.protocol import Shift, UnformedHessian


def factor(
    task: Task, Z: Variables, frames: Frames, hessian: Hessian, primal: Array
) -> NewtonSystem:
    """Factor M with this Hessian. The system's own products use the exact Hessian at Z."""
    space = task.data.space
    smooth = smooth_part(task)
    squares = task.data.A.squared()
    curvatures = hessian_diagonal(task, hessian)
    weights = space.without_free(entry_weights(space.metrics(frames, None), Z.y))
    diagonal = curvatures + squares.apply(weights)

    if space.free.stop:
        equation_weights = _equation_weights(task, Z.y, curvatures, weights)
        roots = space.split(jnp.sqrt(equation_weights))
        frames = tuple(
            Frame(root, None) if cone.is_free else frame
            for cone, frame, root in zip(space.cones, frames, roots, strict=True)
        )
        diagonal += squares.apply(equation_weights - space.without_free(equation_weights))

    # The proximal term covers the Hessian's round-off, and limits the step of a variable that
    # nothing else holds.
    eps = epsilon(Z.y)
    gains = divide(primal**2, diagonal).sum()
    farness = divide(gains, gains + objective_terms(task.data, Z.y, curvatures))
    noise = tuning.ROUND_OFFS * eps + eps**tuning.FAR_NOISE_POWER * farness
    for_flat_variables = jnp.abs(primal) / (tuning.LONGEST_FLAT_STEP * (1 + jnp.abs(Z.y)))
    proximal = jnp.where(diagonal > 0, noise * curvatures, or_one(for_flat_variables))

    product = smooth.hessian_times(Z)
    unformed = UnformedHessian(product, curvatures, smooth.form.largest_array)
    shift = Shift(jnp.zeros_like(task.goal.tol), proximal, hessian, unformed)
    return newton.factor(task, frames, shift, uses_qr=None)._replace(
        curvature=lambda dy: product(dy) + proximal * dy,
        row_scales=(diagonal + proximal) ** -0.5,
    )


def _equation_weights(task: Task, y: Array, curvatures: Array, weights: Array) -> Array:
    """Return the weight of each equation in M, from the `weights` of the inequalities.

    That weight does not change the step, but it must not swamp the softest of its variables.
    """
    data = task.data
    space = data.space
    squares = data.A.squared()
    if smooth_part(task).form.is_probed:
        # An active matrix block stiffens each of its entries, but not all their combinations.
        stacks = zip(space.cones, space.split(weights), strict=True)
        separable = [part * float(cone.is_separable) for cone, part in stacks]
        weights = jnp.concatenate([part.ravel() for part in separable])
    stiffness = curvatures + squares.apply(weights)
    softness = squares.adjoint(divide(1.0, stiffness))
    softness += divide(data.slack_terms(y) ** 2, objective_terms(data, y, curvatures))
    gain = 1 if task.workspace.borders_free else epsilon(y) ** tuning.PROXIMAL_GAIN_POWER
    return gain / or_one(softness)


def renewed_if_old(task: Task, Z: Variables, primal: Array, old: KeptHessian) -> KeptHessian:
    """Return the Hessian at Z, unless the old one still serves."""
    smooth = smooth_part(task)
    curvature = smooth.form.curvature

    def renewed() -> KeptHessian:
        hessian = smooth.hessian(Z)
        diagonal = hessian_diagonal(task, hessian)
        gains = divide(primal**2, diagonal)
        # A Newton step doubles the distance from a pole. So the curvature more than halves, while
        # the gain of the next step grows.
        is_escaping = ((2 * diagonal < old.diagonal) & (gains > old.gains)).any()
        # The first Hessian only seems to escape, so it is not renewed early.
        is_soon_stale = is_escaping & jnp.isfinite(old.diagonal[0])
        age = jnp.where(is_soon_stale, tuning.HESSIAN_LIFE, 0).astype(jnp.int32)
        return KeptHessian(hessian, age, diagonal, gains, is_escaping, old.stretch)

    if len(curvature.variables) < tuning.MANY_VARIABLES and not smooth.form.is_probed:
        return renewed()
    return when(old.age >= tuning.HESSIAN_LIFE, renewed, old)


def after_step(task: Task, kept: KeptHessian, products: Array, ratio: Array) -> KeptHessian:
    """Age the Hessian by one step, or make it old if that step shows it to be poor."""
    is_poor = ratio < tuning.SAME_CURVATURE_RATIO
    # With a probed diagonal CG takes many products, however new that diagonal is.
    if not smooth_part(task).form.is_probed:
        is_poor |= products > tuning.FEW_PRODUCTS
    return kept._replace(age=jnp.where(is_poor, tuning.HESSIAN_LIFE, kept.age + 1))

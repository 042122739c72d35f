"""The Newton equations of a problem with a smooth part: their factor, and when its Hessian is renewed.

Sizes come from the Newton matrix M, so nothing here depends on the units.
"""

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, dot, epsilon, or_one
from jaxsdp._backend.tracing import when
from jaxsdp._cones import Frame, Frames
from jaxsdp._data.residual import Variables
from jaxsdp._methods.dense.task import Task
from jaxsdp._methods.factored import matrix_free, newton
from jaxsdp._methods.factored.smooth_term import (
    MOST_RISE,
    OLDEST,
    ROUND_OFFS,
    Expansion,
    Memory,
    objective_terms,
)
from jaxsdp._schur.curvature import Hessian
from jaxsdp._schur.protocol import Shift, UnformedHessian

_LONGEST_STEP = 1e3  # in sizes of a variable that has no curvature at all
_PROXIMAL_GAIN = 1e7  # of an equation's weight, where that alone holds it
_MANY_VARIABLES = (
    50  # from here on a Hessian's block costs more than the iterations of CG that an old one adds
)
_FEW_PRODUCTS = 4  # more iterations of CG than this call for a new Hessian
_SAME_CURVATURE = 0.97  # and so does a lower ratio, since the gradient has then missed its model
_CG_FORCING = 1e-3  # the share of the gradient's residual that CG may leave


def factor(
    task: Task, Z: Variables, frames: Frames, hessian: Hessian, residual: Array, most_products: int
) -> newton.NewtonSystem:
    """`task` is linearised, and `residual` the primal one."""
    (data, smooth) = (task.data, task.smooth)
    space = task.data.space
    eps = epsilon(Z.y)
    assert smooth is not None
    bends = jnp.abs(smooth.form.curvature.diagonal(hessian, len(Z.y)))
    squares = data.A.squared()
    weights = jnp.concatenate(
        [metric.entry_sizes(Z.y).ravel() for metric in space.metrics(frames, None)]
    )
    diagonal = bends + squares.apply(space.without_free(weights))
    if space.free.stop:
        # An equation's weight does not change the step. It must not swamp the softest of its variables.
        terms = data.slack_terms(Z.y)
        softest = diagonal
        if (
            most_products
        ):  # An active matrix block stiffens each of its entries, but not all their combinations.
            stacks = zip(space.cones, space.split(space.without_free(weights)), strict=True)
            separable = jnp.concatenate(
                [(part * float(cone.is_separable)).ravel() for cone, part in stacks]
            )
            softest = bends + squares.apply(separable)
        softness = squares.adjoint(divide(1.0, softest)) + divide(
            terms**2, objective_terms(data, Z, bends)
        )
        weights = 1 / or_one(softness) * (1 if task.workspace.borders_free else _PROXIMAL_GAIN)
        roots = zip(space.cones, frames, space.split(jnp.sqrt(weights)), strict=True)
        frames = tuple(Frame(root, None) if cone.is_free else frame for cone, frame, root in roots)
        diagonal += squares.apply(weights - space.without_free(weights))
    loose = jnp.abs(residual) / (_LONGEST_STEP * (1 + jnp.abs(Z.y)))
    proximal = jnp.where(diagonal > 0, ROUND_OFFS * eps * bends, or_one(loose))
    product = smooth.hessian_times(Z)
    unformed = UnformedHessian(product, bends, smooth.form.largest_array)
    system = newton.factor(
        task, frames, Shift(0 * task.goal.tol, proximal, hessian, unformed), None
    )
    return system._replace(
        curvature=lambda dy: product(dy) + proximal * dy,
        row_scales=(diagonal + proximal) ** -0.5,
        most_products=most_products,
    )


def decrement(
    system: newton.NewtonSystem, Z: Variables, primal: Array, expansion: Expansion
) -> tuple[Array, Array]:
    """Return the primal residual's square in the norm of M⁻¹, and whether a status may rest on it.

    CG's estimate is too low while it has not found the softest directions. So it counts only at the
    last μ, where the residual is many digits smaller than the tolerance needs.
    """
    if not system.most_products:
        return system.decrement(primal), jnp.array(True)
    is_last = dot(Z.X, Z.S) <= MOST_RISE * system.data.space.degree * expansion.last_mu
    return matrix_free.decrement(system, primal, is_last)


def refreshed(task: Task, Z: Variables, primal: Array, old: Memory) -> Memory:
    """With the Hessian at Z, unless the old one still serves."""
    smooth = task.smooth
    assert smooth is not None
    curvature = smooth.form.curvature

    def renewed() -> Memory:
        hessian = smooth.hessian(Z)
        diagonal = jnp.abs(curvature.diagonal(hessian, len(Z.y)))
        gains = divide(primal**2, diagonal)
        is_escaping = ((2 * diagonal < old.diagonal) & (gains > old.gains)).any()
        age = jnp.where(is_escaping & jnp.isfinite(old.diagonal[0]), OLDEST, 0).astype(jnp.int32)
        return Memory(hessian, age, diagonal, gains, is_escaping, old.inside, old.stretch)

    is_cheap = len(curvature.variables) < _MANY_VARIABLES and not smooth.form.is_probed
    return renewed() if is_cheap else when(old.age >= OLDEST, renewed, old)


def aged(memory: Memory, products: Array, ratio: Array, stretch: Array | None) -> Memory:
    """After a step. CG takes many products with a probed diagonal, however new that is."""
    is_poor = ratio < _SAME_CURVATURE
    if stretch is None:
        is_poor |= products > _FEW_PRODUCTS
    return memory._replace(age=jnp.where(is_poor, OLDEST, memory.age + 1), stretch=stretch)


def is_near_path(system: newton.NewtonSystem, decrement: Array) -> Array:
    """Then a Newton step on X alone removes the primal residual inside the cones, so the gap is a true bound."""
    stacks = zip(system.data.space.cones, system.frames, strict=True)
    least = jnp.stack(
        [cone.center_values(frame).min() for cone, frame in stacks if cone.degree]
    ).min()
    return decrement <= (least / 2) ** 2


def cg_floor(
    system: newton.NewtonSystem, Z: Variables, primal: Array, expansion: Expansion
) -> Array:
    data = system.data
    terms = (
        jnp.abs(data.b)
        + data.A.absolute().apply(jnp.abs(Z.X))
        + expansion.report.diagonal * jnp.abs(Z.y)
    )
    share = jnp.clip(
        _CG_FORCING * divide(dot(Z.X, Z.S), expansion.terms), ROUND_OFFS * epsilon(Z.y), _CG_FORCING
    )
    return system.length(_CG_FORCING * jnp.abs(primal) + share * terms)

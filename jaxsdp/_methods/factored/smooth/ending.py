"""End the solve of a problem with a smooth part, and describe its answer for the front end."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.krylov import Map
from jaxsdp._backend.linalg import divide, dot, epsilon, norm, or_one
from jaxsdp._backend.tracing import select
from jaxsdp._core.loop import State, as_best
from jaxsdp._core.results import Ending
from jaxsdp._data.residual import Variables
from jaxsdp._data.smooth import Survey
from jaxsdp._data.status import Cause, Status
from jaxsdp._methods.dense.method import ScaledPoint
from jaxsdp._methods.dense.task import Task
from jaxsdp._methods.factored.smooth import tuning
from jaxsdp._methods.factored.smooth.convexity import find_downhill
from jaxsdp._methods.factored.smooth.state import (
    Expansion,
    Schedule,
    gradient_terms,
    hessian_diagonal,
    in_phase,
    linearised,
    objective_terms,
    smooth_part,
    value_unit,
)
from jaxsdp._schur.curvature import Hessian


def end(task: Task, state: State) -> Ending[ScaledPoint]:
    goal = task.goal
    schedule: Schedule = state.control.detail
    expansion: Expansion = state.point.detail.expansion

    # Points that earn no status cannot be ranked, so the last one stands for them.
    earns_status = (state.best.score <= 1) | (state.best.distances.error**2 <= goal.tol)
    best = select(earns_status, state.best, as_best(state.point, goal.tol))

    has_begun = jnp.isfinite(state.point.distances.scaled_error) | (state.steps > 0)
    is_noisy = _asymmetry(schedule.kept.hessian) > goal.tol
    cause = jnp.where(is_noisy, Cause.NOISY_HESSIAN.value, Cause.UNKNOWN.value)
    cause = jnp.where(task.is_valid & ~has_begun, Cause.NOT_FINITE_AT_START.value, cause)

    # A derivative is judged in units in which the objective's terms are 1.
    found = ScaledPoint(
        Z=best.Z._replace(X=best.Z.X / expansion.size),
        scaling=goal.scaling._replace(primal=goal.scaling.primal * expansion.size),
        is_too_small=jnp.array(False),
    )
    ending = Ending.of(state._replace(best=best), found, goal.tol, task.is_valid & has_begun)
    is_proof = ending.status == Status.DUAL_INFEASIBLE.value
    survey = _survey(task, best.Z, schedule, expansion, is_proof)
    return ending._replace(cause=cause.astype(jnp.int32), survey=survey)


def _asymmetry(hessian: Hessian) -> Array:
    """Return the relative error that a Hessian's dense block shows by not being symmetric."""
    sizes = jnp.abs(hessian.block).sum(1)
    scale = lax.rsqrt(or_one(sizes + epsilon(sizes) ** 0.5 * sizes.max(initial=0)))
    return norm(scale[:, None] * (hessian.block - hessian.block.T) * scale)


def _survey(
    task: Task, Z: Variables, schedule: Schedule, expansion: Expansion, is_proof: Array
) -> Survey:
    """Describe the smooth part at the answer Z, from what the last step has left."""
    form = smooth_part(task).form
    hessian = schedule.kept.hessian
    data = linearised(task, expansion.data).data
    diagonal = hessian_diagonal(task, hessian)

    # Find the size of the objective, and how far each variable must move to change it that much.
    proof_size = -dot(data.C, Z.X)
    size = jnp.where(is_proof, proof_size, objective_terms(data, Z.y, diagonal))
    size = or_one(jnp.maximum(size, epsilon(size) ** 0.5 * expansion.size * ~is_proof))
    slopes = gradient_terms(data, Z.X)
    lengths = divide(1.0, jnp.sqrt(diagonal / size) + slopes / size)
    lengths = jnp.where(lengths > 0, lengths, 1 + jnp.abs(Z.y))

    # Search for negative curvature. A proof rests on the curvature of the rows alone.
    product: Map = partial(form.curvature.times, hessian)
    if form.has_rows or form.is_probed:
        product = smooth_part(in_phase(task, is_proof)).hessian_times(Z)
    bending = len(Z.y) if form.is_probed else len(form.curvature.variables)
    limit = min(tuning.FEWEST_SEARCH_STEPS + bending, tuning.MOST_SEARCH_STEPS)
    downhill = find_downhill(product, diagonal, lengths, size, data, limit)

    scaling = task.goal.scaling
    y_unit = scaling.rows * scaling.dual
    return Survey(
        y=y_unit * Z.y,
        inside=y_unit * jnp.where(jnp.isnan(schedule.first_feasible), Z.y, schedule.first_feasible),
        size=value_unit(task) * size,
        lengths=y_unit * lengths,
        downhill=y_unit * downhill,
        proof_size=value_unit(task) * proof_size,
    )

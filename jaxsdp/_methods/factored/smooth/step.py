"""One step of the factored method on a problem with a smooth part.

The caller's variables are y, as `_data/smooth.py` states. So X holds the multipliers, the primal
residual is the gradient of the Lagrangian, and the dual residual is the amount by which the
caller's constraints, the *rows*, are broken.

At each point the problem is conic to first order, and the Hessian of its Lagrangian joins K in the
equations of `factored/step.py`. Three things differ from a conic step.

- The gradient is not linear in y, so a line search shortens the step until the linear models hold.
- The primal residual is measured by its *decrement*, its square in the norm of M⁻¹. That is what
  Newton's method could still gain, in any units. μ waits for it.
- A lifted point is on the edge of its cones, where a logarithm has no value. So there is no finish:
  μ falls to near round-off, and is then held until the point is central.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import dot
from jaxsdp._core.steps import Point, Proposal
from jaxsdp._methods.dense.task import Task
from jaxsdp._methods.factored.newton import NewtonSystem
from jaxsdp._methods.factored.predictor import mehrotra_side
from jaxsdp._methods.factored.right_side import Residuals
from jaxsdp._methods.factored.smooth import system as smooth_system
from jaxsdp._methods.factored.smooth import tuning
from jaxsdp._methods.factored.smooth.line_search import search_line
from jaxsdp._methods.factored.smooth.solvers import Solver
from jaxsdp._methods.factored.smooth.state import (
    Candidate,
    Schedule,
    in_phase,
    linearised,
    smooth_part,
)
from jaxsdp._methods.factored.state import Phase, iterate_of


def take_step(
    task: Task, solver: Solver, point: Point, schedule: Schedule, step_share: Array
) -> Proposal:
    """Propose the next point. `step_share` multiplies its length, and halves at each rejection."""
    Z = point.Z
    detail = point.detail
    iterate = iterate_of(point)
    is_restoring = schedule.phase == Phase.RESTORATION.value
    task = in_phase(task, is_restoring)

    # Factor the Schur matrix of the linearised problem, or a preconditioner for it.
    linear = linearised(task, detail.expansion.data)
    kept = smooth_system.renewed_if_old(linear, Z, point.primal, schedule.kept)
    system = smooth_system.factor(linear, Z, detail.frames, kept.hessian, point.primal)

    # Decide how far μ may fall.
    decrement, is_decrement_reliable = solver.decrement(system, point)
    aim = _choose_aim(linear, point, decrement, is_restoring)
    is_embedded = is_restoring & ~aim.only_centers

    # Predict. Outside the embedding a step aims to remove the whole residuals, and μ waits for it.
    dual = jnp.where(aim.only_centers, 0, point.dual)
    residuals = Residuals(point.primal, dual, system.weigh(dual))
    solve = partial(solver.predict, system, is_embedded)
    side = mehrotra_side(system, solve, iterate, residuals, is_embedded, step_share, aim.least_mu)
    side = side._replace(removed=jnp.where(is_embedded, side.removed, 1))

    # Correct.
    equations = side.equations(system, residuals)
    corrector = solver.correct(system, equations, point, side.sigma, kept.stretch)
    side = side._replace(target=side.target + corrector.added_target)
    direction = side.completed(system, residuals, corrector.direction)

    # Find one length for both sides, inside the cones and where the linear models hold.
    lengths = side.lengths(system, residuals, corrector.direction, detail.kappa, is_embedded)
    reach = step_share * lengths.min()
    found = search_line(task, system, Z, direction, reach, decrement, side.delta)

    # Move. A step that the cones cut short cannot raise μ, so there X is raised at once.
    moved = iterate.moved(side, direction, jnp.stack([found.length, found.length]))
    is_stuck = aim.is_jammed & (reach < tuning.STUCK_REACH)
    X = moved.Z.X * jnp.where(is_stuck, tuning.MOST_RISE, 1)

    # The new decrement is at most what the step left of the old one, plus what the model missed.
    is_trusted = is_decrement_reliable & _is_near_path(system, decrement) & ~kept.is_escaping
    record = detail.record._replace(
        decrement=(jnp.sqrt(found.missed) + (1 - found.length) * jnp.sqrt(decrement)) ** 2,
        is_trusted=is_trusted & ~is_restoring,
        diagonal=kept.diagonal,
        least_mu=schedule.progress.least_mu,
        reach=jnp.where(aim.only_centers, 1, reach),
    )
    kept = kept._replace(stretch=corrector.stretch)
    candidate = Candidate(
        moved._replace(Z=moved.Z._replace(X=X)),
        is_embedded=is_restoring,
        cold_share=jnp.zeros_like(reach),
        record=record,
        kept=smooth_system.after_step(task, kept, corrector.products, found.ratio),
    )
    return Proposal(
        candidate,
        before=point.h,
        predicted=point.h,  # The line search's ratio replaces the loop's, so this is not used.
        products=corrector.products,
        tested=jnp.array(True),
        counted=jnp.array(True),
        ratio=found.ratio,
    )


class _Aim(NamedTuple):
    """What the next step is for."""

    least_mu: Array
    only_centers: Array  # The step leaves the rows' residuals as they are.
    is_jammed: Array  # The point is near the boundary, with no room to mend a broken row.


def _choose_aim(linear: Task, point: Point, decrement: Array, is_restoring: Array) -> _Aim:
    """Keep μ from running ahead of the residuals."""
    X, _, S = point.Z
    degree = linear.data.space.degree
    gap = dot(X, S)
    lag = dot(jnp.abs(X), jnp.abs(point.dual))  # This is the cost of the rows that are broken.
    for_decrement = jnp.minimum(tuning.LAG_SHARE * decrement, tuning.MOST_RISE * gap)
    for_lag = jnp.minimum(tuning.LAG_SHARE * lag, gap)
    least_mu = jnp.maximum(for_decrement, for_lag) / degree
    least_mu = jnp.maximum(least_mu, point.detail.expansion.last_mu)

    # A jammed point makes room by a centering step at a larger μ.
    is_jammed = (point.detail.record.reach < tuning.JAMMED_REACH) & (lag * degree > gap)
    least_mu = jnp.where(is_jammed, tuning.MOST_RISE * gap / degree, least_mu)

    # Tangents prove infeasibility only where their slopes cancel, and the embedding keeps y moving.
    # So once they would prove it, the steps stay with the present rows and go to their center.
    nears_proof = smooth_part(linear).form.has_rows & (dot(linear.data.C, X) < 0)
    return _Aim(
        least_mu=jnp.where(is_restoring, nears_proof * gap / degree, least_mu),
        only_centers=jnp.where(is_restoring, nears_proof, is_jammed),
        is_jammed=is_jammed & ~is_restoring,
    )


def _is_near_path(system: NewtonSystem, decrement: Array) -> Array:
    """Whether a Newton step on X alone would remove the primal residual inside the cones.

    Only then is the gap a true bound on the error. In the frame that step is no longer than the
    decrement's root, which must stay below half of Λ's least eigenvalue.
    """
    stacks = zip(system.data.space.cones, system.frames, strict=True)
    lowest = [cone.center_values(frame).min() for cone, frame in stacks if cone.degree]
    return decrement <= (jnp.stack(lowest).min() / 2) ** 2

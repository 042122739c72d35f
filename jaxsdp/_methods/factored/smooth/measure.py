"""Measure a proposed point of a problem with a smooth part, by the linearisation there."""

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, dot, epsilon, norm, or_one
from jaxsdp._backend.tracing import when
from jaxsdp._core.steps import Point
from jaxsdp._data.accuracy import Distances, certificate_errors, gather_evidence
from jaxsdp._data.judge import Equations, gap_size, status_error
from jaxsdp._data.residual import Variables, feasibility
from jaxsdp._methods.dense.task import Task
from jaxsdp._methods.factored.smooth import tuning
from jaxsdp._methods.factored.smooth.start import interior_pair
from jaxsdp._methods.factored.smooth.state import (
    Candidate,
    Detail,
    Expansion,
    StepRecord,
    changing_part,
    in_phase,
    objective_terms,
    smooth_part,
    value_unit,
)


def measure(task: Task, candidate: Candidate) -> Point:
    goal = task.goal
    space = task.data.space
    record = candidate.record
    proposed = candidate.iterate.Z

    # Linearise the problem at y, and complete a start with its X and S.
    smooth = smooth_part(in_phase(task, candidate.is_embedded))
    value, data = smooth.linearised(task.data, proposed.y)
    linear = task._replace(data=data)
    is_start = candidate.cold_share > 0
    Z = when(
        is_start,
        lambda: interior_pair(data, proposed, value, candidate.cold_share, goal.tau),
        proposed,
    )

    # Find the frames and the residuals.
    iterate = candidate.iterate._replace(Z=Z)
    iterate, tau = iterate.with_tau(space.degree, candidate.is_embedded & ~is_start)
    frames = space.frame(Z.X, Z.S, tau)
    primal, dual = feasibility(data, Z)
    off_center = space.off_center(frames, tau)
    h = iterate.t * jnp.stack([jnp.sqrt(record.decrement), norm(dual), off_center, tau])
    h += 0 * (value + primal.sum())  # This is NaN outside the domain, which the loop rejects.

    # Judge the error. All the objective's terms may vanish at the answer, as those of x² do, so
    # their size keeps a little of the largest that they have had.
    terms = objective_terms(data, Z.y, record.diagonal)
    largest_terms = jnp.maximum(record.largest_terms, terms + jnp.abs(value))
    least_size = epsilon(value) ** 0.5 * jnp.minimum(largest_terms, 1 / value_unit(task))
    size = or_one(jnp.maximum(terms + jnp.abs(value), least_size))
    # A constant in the objective must not loosen the gap.
    objective = jnp.minimum(jnp.abs(value), terms)
    error, allowed_gap = _error(linear, Z, primal, dual, record.decrement, objective, size)

    # Measure the distance from the last central point. A Newton step squares it, down to round-off.
    last_mu = _last_mu(linear, Z, value, size, allowed_gap, record.least_mu)
    mu = dot(Z.X, Z.S) / space.degree
    distance = off_center / tau + jnp.sqrt(record.decrement / last_mu) + jnp.abs(mu / last_mu - 1)
    near = jnp.where(goal.tau > 0, goal.tol**0.5, tuning.NEAR_PATH)
    is_near_twice = jnp.maximum(distance, record.last_distance) <= near
    has_settled = record.is_trusted & ((distance <= near**2) | is_near_twice)

    # A smoothed answer must be central. An error that cannot be trusted is raised past √tol, where
    # NEAR_OPTIMAL ends.
    proved = jnp.maximum(error, jnp.where((goal.tau > 0) & ~has_settled, distance, 0))
    proved = jnp.where(record.is_trusted, proved, jnp.maximum(proved, 2 * goal.tol**0.5))
    no_proof = jnp.full_like(error, jnp.inf)
    distances = Distances(proved, error, no_proof, _proof_error(linear, Z, primal, dual, record))

    expansion = Expansion(value, changing_part(task, data), size, last_mu)
    record = record._replace(largest_terms=largest_terms, last_distance=distance)
    detail = Detail(iterate.kappa, iterate.t, frames, expansion, record)
    return Point(Z, primal, dual, distances, h, has_settled, detail)


def _error(
    linear: Task,
    Z: Variables,
    primal: Array,
    dual: Array,
    decrement: Array,
    objective: Array,
    size: Array,
) -> tuple[Array, Array]:
    """Return the error that the judge finds, and the scaled gap that the tolerance allows.

    The decrement stands in for the primal residual, and counts as part of the gap.
    """
    goal = linear.goal
    unit = value_unit(linear)
    excess_gap = jnp.abs(dot(Z.X, Z.S) - linear.data.space.degree * goal.tau**2)
    empty = Z.y[:0]
    evidence = gather_evidence(linear.data, goal, Z, primal, dual)._replace(
        primal=Equations(empty, empty, empty, empty),
        objectives=unit * objective[None],
        gaps=unit * (excess_gap + decrement)[None],
        gap_terms=jnp.zeros_like(unit)[None],
        gap_unit=unit * size,
        offset=jnp.zeros_like(unit),
    )
    error = jnp.asarray(status_error(evidence, goal.tol))
    return error, goal.tol * gap_size(evidence.objectives, None, evidence.gap_unit) / unit


def _last_mu(
    linear: Task, Z: Variables, value: Array, size: Array, allowed_gap: Array, least_mu: Array
) -> Array:
    """Return the μ of the answer: as small as round-off allows, or that of the smoothing."""
    data = linear.data
    degree = data.space.degree
    eps = epsilon(value)
    objective_size = jnp.minimum(size, 1 / value_unit(linear) + jnp.abs(value))
    slack_terms = dot(jnp.abs(Z.X), data.slack_terms(Z.y))
    gap = eps**tuning.LAST_GAP_POWER * (objective_size + slack_terms)
    # Where a few of many cones are active, their own round-off limits how well they are centered.
    gap = jnp.maximum(gap, degree * tuning.ROUND_OFFS * eps * norm(Z.X * Z.S))
    mu = jnp.minimum(gap, tuning.LAST_GAP_SHARE * allowed_gap) / degree
    return jnp.where(linear.goal.tau > 0, linear.goal.tau**2, jnp.maximum(mu, least_mu))


def _proof_error(
    linear: Task, Z: Variables, primal: Array, dual: Array, record: StepRecord
) -> Array:
    """Return the error of X as a proof that no y is feasible.

    Concave rows lie below their tangents, so a proof for the tangents is one for the rows.
    """
    data = linear.data
    slopes = primal + data.b
    _, error = certificate_errors(data, linear.goal, Z, slopes, dual + data.C)
    if not smooth_part(linear).form.has_rows:
        return error
    # The scaling knows nothing of curved rows. So their slopes must cancel, or vanish beside their
    # curvature.
    terms = data.A.absolute().apply(jnp.abs(Z.X))
    terms += jnp.sqrt(record.diagonal * jnp.abs(dot(data.C, Z.X)))
    return jnp.maximum(error, divide(norm(slopes), norm(terms)))

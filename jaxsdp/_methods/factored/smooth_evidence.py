"""What the judge and the front end learn of a point, where the problem has a smooth part."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.krylov import Map
from jaxsdp._backend.linalg import divide, dot, epsilon, norm, or_one
from jaxsdp._data.accuracy import Distances, certificate_errors, gather_evidence
from jaxsdp._data.judge import Equations, gap_size, status_error
from jaxsdp._data.residual import Variables
from jaxsdp._data.smooth import Survey
from jaxsdp._methods.dense.task import Task
from jaxsdp._methods.factored.convexity import find_downhill
from jaxsdp._methods.factored.smooth_term import (
    ROUND_OFFS,
    Expansion,
    Memory,
    Report,
    changing_part,
    for_phase,
    linear_task,
    objective_terms,
)
from jaxsdp._schur.curvature import Hessian

_FEASIBLE_POWER = 0.6  # of ε: the residual at which restoration has found a point to start from
_LAST_GAP_POWER = 0.85  # of ε, beside the objective's terms: there a slack's least eigenvalue still has two digits
_ALLOWED_GAP_SHARE = 0.05  # of the gap that the tolerance allows, if that is smaller
_NEAR = 0.1  # the distance from the central path, in τ, that one more step makes negligible; it is above round-off

# The search for negative curvature takes this many products, and one for each variable of the block,
# up to a limit. So it costs about one more Hessian, and misses nothing in a small block.
_FEWEST_SEARCH_STEPS = 30
_MOST_SEARCH_STEPS = 200


def is_feasible(task: Task, Z: Variables, dual: Array, expansion: Expansion) -> Array:
    """Whether each row has a positive slack, or holds nearly to the round-off of its own terms."""
    data = linear_task(task, expansion.data).data
    scaling = task.goal.scaling
    floors = scaling.units.columns * scaling.columns / scaling.dual
    terms = data.slack_terms(Z.y) + jnp.abs(Z.S)
    stacks = zip(data.space.cones, data.space.split(Z.S - dual), strict=True)
    has_slack = jnp.concatenate(
        [(slack > 0).ravel() & (cone.is_separable and not cone.is_free) for cone, slack in stacks]
    )
    return (
        has_slack | (jnp.abs(dual) <= epsilon(dual) ** _FEASIBLE_POWER * (terms + floors))
    ).all()


def assess(
    task: Task,
    Z: Variables,
    value: Array,
    report: Report,
    residuals: tuple[Array, Array],
    off_center: Array,
) -> tuple[Expansion, Distances, Array]:
    """Measure how far a point is from optimal, using the smooth part's linearisation there.

    Returns:
        The linearisation, the distances that the judge needs, and whether the point is central
        enough to differentiate at.
    """
    data = task.data
    goal = task.goal
    primal, dual = residuals
    eps = epsilon(value)
    degree = data.space.degree
    gap = dot(Z.X, Z.S)
    unit = goal.scaling.primal * goal.scaling.dual
    terms = objective_terms(data, Z, report.diagonal)
    largest = jnp.maximum(report.largest_terms, terms + jnp.abs(value))
    # All terms may vanish at the answer, as those of x² do.
    size = or_one(jnp.maximum(terms + jnp.abs(value), eps**0.5 * jnp.minimum(largest, 1 / unit)))
    evidence = gather_evidence(data, goal, Z, primal, dual)._replace(
        primal=Equations(*[Z.y[:0]] * 4),  # the decrement stands for it
        objectives=unit
        * jnp.minimum(jnp.abs(value), terms)[None],  # a constant in g may not loosen the gap
        gaps=unit * (jnp.abs(gap - degree * goal.tau**2) + report.decrement)[None],
        gap_terms=0 * unit[None],
        gap_unit=unit * size,
        offset=0 * unit,
    )
    error = jnp.asarray(status_error(evidence, goal.tol))
    allowed = goal.tol * gap_size(evidence.objectives, None, evidence.gap_unit) / unit
    slack_terms = dot(jnp.abs(Z.X), data.slack_terms(Z.y))
    last_gap = eps**_LAST_GAP_POWER * (jnp.minimum(size, 1 / unit + jnp.abs(value)) + slack_terms)
    # Where a few of many cones are active, their own round-off decides how well they can be centered.
    last_gap = jnp.maximum(last_gap, degree * ROUND_OFFS * eps * norm(Z.X * Z.S))
    last_mu = jnp.minimum(last_gap, _ALLOWED_GAP_SHARE * allowed) / degree
    last_mu = jnp.where(goal.tau > 0, goal.tau**2, jnp.maximum(last_mu, report.least_mu))

    # A Newton step squares the distance, as far as round-off lets it.
    distance = (
        off_center + jnp.sqrt(report.decrement / last_mu) + jnp.abs(gap / degree / last_mu - 1)
    )
    near = jnp.where(goal.tau > 0, goal.tol**0.5, _NEAR)
    has_settled = report.is_trusted & (
        (distance <= near**2) | (jnp.maximum(distance, report.last_distance) <= near)
    )
    proved = jnp.maximum(error, jnp.where((goal.tau > 0) & ~has_settled, distance, 0))
    proved = jnp.where(report.is_trusted, proved, jnp.maximum(proved, 2 * goal.tol**0.5))
    distances = Distances(
        proved, error, jnp.full_like(error, jnp.inf), _proof(task, Z, primal, dual, report)
    )
    report = report._replace(largest_terms=largest, last_distance=distance)
    return (
        Expansion(value, changing_part(task, data), report, size, last_mu),
        distances,
        has_settled,
    )


def _proof(task: Task, Z: Variables, primal: Array, dual: Array, report: Report) -> Array:
    """The error of X as a proof that no y is feasible. Concave rows lie below their tangents, so those may serve."""
    (data, goal) = task[:2]
    rows = primal + task.data.b
    error = certificate_errors(data, goal, Z, rows, dual + data.C)[1]
    if task.smooth is None or not task.smooth.form.has_rows:
        return error
    # The scaling knows nothing of these rows. So their slopes must cancel, or vanish beside their curvature.
    terms = data.A.absolute().apply(jnp.abs(Z.X)) + jnp.sqrt(
        report.diagonal * jnp.abs(dot(data.C, Z.X))
    )
    return jnp.maximum(error, divide(norm(rows), norm(terms)))


def asymmetry(hessian: Hessian) -> Array:
    """The relative error that a Hessian's block shows."""
    sizes = jnp.abs(hessian.block).sum(1)
    scale = lax.rsqrt(or_one(sizes + epsilon(sizes) ** 0.5 * sizes.max(initial=0)))
    return norm(scale[:, None] * (hessian.block - hessian.block.T) * scale)


def survey(
    task: Task, Z: Variables, memory: Memory, expansion: Expansion, is_proof: Array
) -> Survey:
    """Describe the smooth part at the answer Z. `memory` and `expansion` are from the last step."""
    assert task.smooth is not None
    curvature = task.smooth.form.curvature
    scaling = task.goal.scaling
    data = linear_task(task, expansion.data).data
    diagonal = jnp.abs(curvature.diagonal(memory.hessian, len(Z.y)))
    proof_size = -dot(data.C, Z.X)
    size = jnp.where(is_proof, proof_size, objective_terms(data, Z, diagonal))
    size = or_one(jnp.maximum(size, epsilon(size) ** 0.5 * expansion.terms * ~is_proof))
    slopes = jnp.abs(data.b) + data.A.absolute().apply(jnp.abs(Z.X))
    lengths = divide(1.0, jnp.sqrt(diagonal / size) + slopes / size)
    lengths = jnp.where(lengths > 0, lengths, 1 + jnp.abs(Z.y))

    product: Map = partial(curvature.times, memory.hessian)
    if (
        task.smooth.form.has_rows or task.smooth.form.is_probed
    ):  # A proof rests on the rows' curvature alone.
        product = for_phase(task, is_proof).hessian_times(Z)
    limit = min(
        _FEWEST_SEARCH_STEPS + len(Z.y if task.smooth.form.is_probed else curvature.variables),
        _MOST_SEARCH_STEPS,
    )
    downhill = find_downhill(product, diagonal, lengths, size, data, limit)
    y_unit = scaling.rows * scaling.dual
    value_unit = scaling.primal * scaling.dual
    return Survey(
        y=y_unit * Z.y,
        inside=y_unit * jnp.where(jnp.isnan(memory.inside), Z.y, memory.inside),
        size=value_unit * size,
        lengths=y_unit * lengths,
        downhill=y_unit * downhill,
        proof_size=value_unit * proof_size,
    )

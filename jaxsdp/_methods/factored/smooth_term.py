"""What a smooth part adds to the factored method: a start, the Hessian, a line search, and evidence for the judge.

Nothing here depends on the unit of a variable, of a row or of the objective. Sizes come from the Newton matrix M.
A lifted point is on the edge of its cones, where a logarithm has no value. So there is no finish: μ falls to near
round-off, and is then held until the point is central.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.krylov import Map
from jaxsdp._backend.linalg import divide, dot, epsilon, norm, or_one
from jaxsdp._backend.tracing import blank, iterate, when
from jaxsdp._cones import Frame, Frames
from jaxsdp._cones.jordan import JordanCone, Spectrum
from jaxsdp._core.loop import ETA_1
from jaxsdp._data.accuracy import Distances, certificate_errors, gather_evidence
from jaxsdp._data.judge import Equations, gap_size, status_error, usual_size
from jaxsdp._data.residual import Variables
from jaxsdp._data.smooth import SmoothPart, Survey
from jaxsdp._data.structure import Data
from jaxsdp._methods.dense.task import Task
from jaxsdp._methods.factored import matrix_free, newton
from jaxsdp._methods.factored.convexity import find_downhill
from jaxsdp._schur.curvature import Hessian
from jaxsdp._schur.protocol import Shift, UnformedHessian

_INSIDE_POWER = 0.75  # of ε: a slack's eigenvalue below this share of a usual one counts as zero
_ROUND_OFFS = 30.0  # in ε times its terms: the noise of a gradient, of a Hessian's diagonal or of an eigenvalue
_LONGEST_STEP = 1e3  # in sizes of a variable that has no curvature at all
_FARTHEST_POWER = -0.4  # of ε: the most that any step moves a variable, in its sizes
_PROXIMAL_GAIN = 1e7  # of an equation's weight, where that alone holds it

_MANY_VARIABLES = 50  # from here on a Hessian's block costs more than the iterations of CG that an old one adds
_OLDEST = 4  # the steps that a Hessian serves
_FEW_PRODUCTS = 4  # more iterations of CG than this call for a new Hessian
_SAME_CURVATURE = 0.97  # and so does a lower ratio, since the gradient has then missed its model
_CG_FORCING = 1e-3  # the share of the gradient's residual that CG may leave

_LAG_SHARE = 0.1  # the least gap, beside what the linear models have missed; a smaller one would run ahead of them
_MOST_RISE = 10.0  # of μ in one step, to catch up with that share
_JAMMED_REACH = 0.1  # A step of which the cones allow less has removed next to nothing.
_STUCK_REACH = 0.5  # A centering step of which they allow less has not made room.
_SHORTENING = 0.7  # of a step whose gradient misses its model. It is squared every few times.

_FEASIBLE_POWER = 0.6  # of ε: the residual at which restoration has found a point to start from
_LAST_GAP_POWER = 0.85  # of ε, beside the objective's terms: there a slack's least eigenvalue still has two digits
_ALLOWED_GAP_SHARE = 0.05  # of the gap that the tolerance allows, if that is smaller
_NEAR = 0.1  # the distance from the central path, in τ, that one more step makes negligible; it is above round-off

# The search for negative curvature takes this many products, and one for each variable of the block,
# up to a limit. So it costs about one more Hessian, and misses nothing in a small block.
_FEWEST_SEARCH_STEPS = 30
_MOST_SEARCH_STEPS = 200


class Memory(NamedTuple):
    """What the steps have learnt of the Hessian."""

    hessian: Hessian  # perhaps from an earlier point, since it only preconditions
    age: Array  # the steps since then, which count as many if it served badly
    diagonal: Array
    gains: Array  # for each variable, what it alone could gain there
    is_escaping: Array  # a variable is leaving a pole, where a small decrement proves nothing
    inside: Array  # the first y that met the rows, or NaN
    stretch: Array | None  # for `matrix_free`


class Report(NamedTuple):
    """What a step tells of its candidate."""

    decrement: Array  # the primal residual, squared in the norm of M⁻¹: what Newton's method could still gain
    is_trusted: Array  # the step began so near the central path that the gap and the decrement bound the error
    diagonal: Array  # of the Hessian
    largest_terms: Array  # of the objective, at any point so far
    last_distance: Array  # from the last central point, before the step
    least_mu: Array  # below which round-off has been seen to stop the steps
    reach: Array  # the share of the step that stayed inside the cones
    cold_share: Array  # of a start that `interior_pair` has yet to make, and otherwise zero


class Expansion(NamedTuple):
    """Of the smooth part at a point."""

    value: Array
    data: Data  # linearised, with None for what does not change
    report: Report
    terms: Array  # of the objective
    last_mu: Array  # that of an answer


def first_memory(task: Task, Z: Variables) -> Memory:
    assert task.smooth is not None
    stretch = jnp.ones_like(task.goal.tol) if task.smooth.form.is_probed else None
    hessian = blank(task.smooth.hessian, Z)
    return forgotten(Memory(hessian, jnp.int32(0), Z.y, Z.y, jnp.array(False), Z.y * jnp.nan, stretch))


def forgotten(memory: Memory) -> Memory:
    """For a new start."""
    endless = jnp.full_like(memory.diagonal, jnp.inf)
    return memory._replace(age=jnp.int32(_OLDEST), diagonal=endless, gains=-endless)


def entry_report(y: Array, cold_share: Array) -> Report:
    zero = jnp.zeros_like(cold_share)
    return Report(zero, jnp.array(False), jnp.zeros_like(y), zero, zero + 1, zero, zero + 1, cold_share)


def blank_expansion(task: Task) -> Expansion:
    one = jnp.ones_like(task.goal.tol)
    return Expansion(one, changing_part(task, task.data), entry_report(task.data.b, one), one, one)


def for_phase(task: Task, embedded: Array) -> SmoothPart:
    """Restoration drops g."""
    assert task.smooth is not None
    return replace(task.smooth, weight=(~embedded).astype(task.goal.tol.dtype))


def changing_part(task: Task, data: Data) -> Data:
    assert task.smooth is not None
    return data if task.smooth.form.has_rows else replace(data, C=None, A=None)  # type: ignore[arg-type]


def linear_task(task: Task, data: Data) -> Task:
    """With the data of `changing_part`."""
    if data.A is None:
        return task._replace(data=replace(task.data, b=data.b))
    return task._replace(data=data, workspace=task.workspace.bind(data.A, data.space))


def interior_pair(data: Data, Z: Variables, cold_share: Array, least_tau: Array) -> Variables:
    """S is the slack at y, but for the eigenvalues that are not positive. X is Z's, mixed with a central one.

    A block that holds strictly so begins with no residual, and keeps that. Then no step leaves a domain that it states.
    """
    space, eps = data.space, epsilon(Z.y)
    X: list[Array] = []
    S: list[Array] = []
    parts = zip(space.cones, space.split(data.C - data.A.adjoint(Z.y)), strict=True)
    spectra = [cone.decompose(part) if isinstance(cone, JordanCone) else None for cone, part in parts]
    size = usual_size(jnp.concatenate([own.values.ravel() for own in spectra if own]))
    for cone, own in zip(space.cones, spectra, strict=True):
        if own is None or not isinstance(cone, JordanCone):
            X, S = ([*side, jnp.zeros(cone.shape, size.dtype).ravel()] for side in (X, S))
            continue
        least = eps**_INSIDE_POWER * size
        if not cone.is_separable:
            least = jnp.maximum(least, _ROUND_OFFS * eps * own.values.max(-1, keepdims=True))
        values = jnp.where(own.values > least, own.values, cold_share * size + jnp.abs(own.values))
        X.append(cone.compose(Spectrum(1 / (values + (1 - cold_share) * size), own.basis)).ravel())
        S.append(cone.compose(Spectrum(values, own.basis)).ravel())
    inverse = jnp.concatenate(X)
    # At this μ the barrier's slope is as large as the objective's, in the barrier's own norm.
    mu = or_one(jnp.sqrt(divide(data.b**2, data.A.squared().apply(inverse**2)).sum() / space.degree))
    mixed = (1 - cold_share) * Z.X + cold_share * jnp.maximum(mu, least_tau**2) * inverse
    return Variables(mixed, Z.y, jnp.concatenate(S))


def factor(
    task: Task, Z: Variables, frames: Frames, hessian: Hessian, residual: Array, most_products: int
) -> newton.NewtonSystem:
    """`task` is linearised, and `residual` the primal one."""
    (data, smooth), space, eps = (task.data, task.smooth), task.data.space, epsilon(Z.y)
    assert smooth is not None
    bends, squares = jnp.abs(smooth.form.curvature.diagonal(hessian, len(Z.y))), data.A.squared()
    weights = jnp.concatenate([metric.entry_sizes(Z.y).ravel() for metric in space.metrics(frames, None)])
    diagonal = bends + squares.apply(space.without_free(weights))
    if space.free.stop:
        # An equation's weight does not change the step. It must not swamp the softest of its variables.
        terms = jnp.abs(data.C) + data.A.absolute().adjoint(jnp.abs(Z.y))
        softest = diagonal
        if most_products:  # An active matrix block stiffens each of its entries, but not all their combinations.
            stacks = zip(space.cones, space.split(space.without_free(weights)), strict=True)
            separable = jnp.concatenate([(part * float(cone.is_separable)).ravel() for cone, part in stacks])
            softest = bends + squares.apply(separable)
        softness = squares.adjoint(divide(1.0, softest)) + divide(terms**2, objective_terms(data, Z, bends))
        weights = 1 / or_one(softness) * (1 if task.workspace.borders_free else _PROXIMAL_GAIN)
        roots = zip(space.cones, frames, space.split(jnp.sqrt(weights)), strict=True)
        frames = tuple(Frame(root, None) if cone.is_free else frame for cone, frame, root in roots)
        diagonal += squares.apply(weights - space.without_free(weights))
    loose = jnp.abs(residual) / (_LONGEST_STEP * (1 + jnp.abs(Z.y)))
    proximal = jnp.where(diagonal > 0, _ROUND_OFFS * eps * bends, or_one(loose))
    product = smooth.hessian_times(Z)
    unformed = UnformedHessian(product, bends, smooth.form.largest_array)
    system = newton.factor(task, frames, Shift(0 * task.goal.tol, proximal, hessian, unformed), None)
    return system._replace(
        curvature=lambda dy: product(dy) + proximal * dy,
        row_scales=(diagonal + proximal) ** -0.5,
        most_products=most_products,
    )


def decrement(system: newton.NewtonSystem, Z: Variables, primal: Array, expansion: Expansion) -> tuple[Array, Array]:
    """Return the primal residual's square in the norm of M⁻¹, and whether a status may rest on it.

    CG's estimate is too low while it has not found the softest directions. So it counts only at the
    last μ, where the residual is many digits smaller than the tolerance needs.
    """
    if not system.most_products:
        return system.decrement(primal), jnp.array(True)
    is_last = dot(Z.X, Z.S) <= _MOST_RISE * system.data.space.degree * expansion.last_mu
    return matrix_free.decrement(system, primal, is_last)


def objective_terms(data: Data, Z: Variables, bends: Array) -> Array:
    return dot(jnp.abs(data.b) + bends * jnp.abs(Z.y), jnp.abs(Z.y))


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
        age = jnp.where(is_escaping & jnp.isfinite(old.diagonal[0]), _OLDEST, 0).astype(jnp.int32)
        return Memory(hessian, age, diagonal, gains, is_escaping, old.inside, old.stretch)

    is_cheap = len(curvature.variables) < _MANY_VARIABLES and not smooth.form.is_probed
    return renewed() if is_cheap else when(old.age >= _OLDEST, renewed, old)


def noting_feasible(memory: Memory, y: Array, is_feasible: Array) -> Memory:
    """A second feasible point lets the caller test the model's convexity by values."""
    return memory._replace(inside=jnp.where(is_feasible & jnp.isnan(memory.inside), y, memory.inside))


def aged(memory: Memory, products: Array, ratio: Array, stretch: Array | None) -> Memory:
    """After a step. CG takes many products with a probed diagonal, however new that is."""
    is_poor = ratio < _SAME_CURVATURE
    if stretch is None:
        is_poor |= products > _FEW_PRODUCTS
    return memory._replace(age=jnp.where(is_poor, _OLDEST, memory.age + 1), stretch=stretch)


class Aim(NamedTuple):
    """What the next step is for."""

    least_mu: Array
    only_centers: Array  # It leaves the rows' residuals as they are.
    is_jammed: Array


def aim(task: Task, Z: Variables, dual: Array, decrement: Array, expansion: Expansion, embedded: Array) -> Aim:
    """μ may not run ahead of the residuals. `task` is linearised."""
    assert task.smooth is not None
    degree = task.data.space.degree
    gap = dot(Z.X, Z.S)
    lag = dot(jnp.abs(Z.X), jnp.abs(dual))
    for_decrement = jnp.minimum(_LAG_SHARE * decrement, _MOST_RISE * gap)
    for_lag = jnp.minimum(_LAG_SHARE * lag, gap)
    least_mu = jnp.maximum(jnp.maximum(for_decrement, for_lag) / degree, expansion.last_mu)

    # A point that is near the boundary while a row is still broken has no room to mend it.
    is_jammed = (expansion.report.reach < _JAMMED_REACH) & (lag * degree > gap)
    least_mu = jnp.where(is_jammed, _MOST_RISE * gap / degree, least_mu)

    # Tangents prove infeasibility only where their slopes cancel, and the embedding keeps y moving.
    # So once they would, the steps stay with the present rows and go to their center.
    nears_proof = task.smooth.form.has_rows & (dot(task.data.C, Z.X) < 0)
    return Aim(
        least_mu=jnp.where(embedded, nears_proof * gap / degree, least_mu),
        only_centers=jnp.where(embedded, nears_proof, is_jammed),
        is_jammed=is_jammed & ~embedded,
    )


def with_more_mu(Z: Variables, aim: Aim, reach: Array) -> Variables:
    """A step that the cones cut short cannot raise μ, so there the multipliers are raised at once."""
    is_stuck = aim.is_jammed & (reach < _STUCK_REACH)
    return Z._replace(X=Z.X * jnp.where(is_stuck, _MOST_RISE, 1))


def is_feasible(task: Task, Z: Variables, dual: Array, expansion: Expansion) -> Array:
    """Whether each row has a positive slack, or holds nearly to the round-off of its own terms."""
    data = linear_task(task, expansion.data).data
    scaling = task.goal.scaling
    floors = scaling.units.columns * scaling.columns / scaling.dual
    terms = jnp.abs(data.C) + data.A.absolute().adjoint(jnp.abs(Z.y)) + jnp.abs(Z.S)
    stacks = zip(data.space.cones, data.space.split(Z.S - dual), strict=True)
    has_slack = jnp.concatenate(
        [(slack > 0).ravel() & (cone.is_separable and not cone.is_free) for cone, slack in stacks]
    )
    return (has_slack | (jnp.abs(dual) <= epsilon(dual) ** _FEASIBLE_POWER * (terms + floors))).all()


def is_near_path(system: newton.NewtonSystem, decrement: Array) -> Array:
    """Then a Newton step on X alone removes the primal residual inside the cones, so the gap is a true bound."""
    stacks = zip(system.data.space.cones, system.frames, strict=True)
    least = jnp.stack([cone.center_values(frame).min() for cone, frame in stacks if cone.degree]).min()
    return decrement <= (least / 2) ** 2


def cg_floor(system: newton.NewtonSystem, Z: Variables, primal: Array, expansion: Expansion) -> Array:
    data = system.data
    terms = jnp.abs(data.b) + data.A.absolute().apply(jnp.abs(Z.X)) + expansion.report.diagonal * jnp.abs(Z.y)
    share = jnp.clip(_CG_FORCING * divide(dot(Z.X, Z.S), expansion.terms), _ROUND_OFFS * epsilon(Z.y), _CG_FORCING)
    return system.length(_CG_FORCING * jnp.abs(primal) + share * terms)


class _Trial(NamedTuple):
    """One length that the line search has tried."""

    number: Array
    length: Array
    ratio: Array
    missed: Array


def search_line(
    task: Task,
    system: newton.NewtonSystem,
    Z: Variables,
    step: Variables,
    longest: Array,
    decrement: Array,
    delta: Array,
) -> tuple[Array, Array, Array]:
    """Shorten the step until the linear models hold to within what it removes. `task` is not linearised.

    Return the length, a ratio for the loop's test, and the decrement of what the gradient's model misses.
    """
    smooth = task.smooth
    linear = system.data
    assert smooth is not None
    curvature = system.curvature(step.y)
    lag = dot(jnp.abs(Z.X), jnp.abs(linear.A.adjoint(Z.y) + Z.S - linear.C))

    def shorten(last: _Trial) -> _Trial:
        power = (1 + last.number // 3).astype(longest.dtype)
        length = last.length * jnp.where(last.number > 0, _SHORTENING**power, 1)
        reach = length / (1 + length * delta)
        y = Z.y + reach * step.y
        value, primal, dual = smooth.residuals(task.data, Z._replace(y=y))
        missed = system.decrement(primal - (linear.A.apply(Z.X) - linear.b) - reach * curvature)
        bent = 0 * missed
        is_near_tangent = jnp.isfinite(value)
        if smooth.form.has_rows:
            # The multiplier of a row may still be far too small to show what breaking it costs.
            off_tangent = jnp.abs(dual - (linear.A.adjoint(y) + Z.S - linear.C))
            terms = jnp.abs(linear.C) + linear.A.absolute().adjoint(jnp.abs(y)) + jnp.abs(Z.S)
            bent = dot(jnp.abs(Z.X), off_tangent)
            is_near_tangent &= ((off_tangent <= terms) | (linear.space.identity(y.dtype) == 0)).all()
        # Once the gap is small, this much makes g fall.
        allowed = dot(Z.X, Z.S) + lag + (decrement + reach**2 * jnp.abs(dot(step.y, curvature))) / 4
        ratio = 1 - (1 - ETA_1) * jnp.sqrt((missed + bent) / allowed)
        ratio = jnp.where(is_near_tangent & jnp.isfinite(ratio), ratio, -jnp.inf)
        return _Trial(last.number + 1, length, ratio, missed)

    def goes_on(last: _Trial) -> Array:
        return (last.ratio < ETA_1) & (last.length > epsilon(longest) ** 3)

    # Much further out, round-off may cancel a function's terms and make it look flat.
    farthest = epsilon(longest) ** _FARTHEST_POWER * (1 + jnp.abs(Z.y))
    longest = jnp.minimum(longest, divide(farthest, jnp.abs(step.y), jnp.inf).min())
    found = iterate(goes_on, shorten, _Trial(jnp.int32(0), longest, 0 * longest, decrement), like=step)
    return found.length, found.ratio, found.missed


def assess(
    task: Task, Z: Variables, value: Array, report: Report, residuals: tuple[Array, Array], off_center: Array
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
        objectives=unit * jnp.minimum(jnp.abs(value), terms)[None],  # a constant in g may not loosen the gap
        gaps=unit * (jnp.abs(gap - degree * goal.tau**2) + report.decrement)[None],
        gap_terms=0 * unit[None],
        gap_unit=unit * size,
        offset=0 * unit,
    )
    error = jnp.asarray(status_error(evidence, goal.tol))
    allowed = goal.tol * gap_size(evidence.objectives, None, evidence.gap_unit) / unit
    slack_terms = dot(jnp.abs(Z.X), jnp.abs(data.C) + data.A.absolute().adjoint(jnp.abs(Z.y)))
    last_gap = eps**_LAST_GAP_POWER * (jnp.minimum(size, 1 / unit + jnp.abs(value)) + slack_terms)
    # Where a few of many cones are active, their own round-off decides how well they can be centered.
    last_gap = jnp.maximum(last_gap, degree * _ROUND_OFFS * eps * norm(Z.X * Z.S))
    last_mu = jnp.minimum(last_gap, _ALLOWED_GAP_SHARE * allowed) / degree
    last_mu = jnp.where(goal.tau > 0, goal.tau**2, jnp.maximum(last_mu, report.least_mu))

    # A Newton step squares the distance, as far as round-off lets it.
    distance = off_center + jnp.sqrt(report.decrement / last_mu) + jnp.abs(gap / degree / last_mu - 1)
    near = jnp.where(goal.tau > 0, goal.tol**0.5, _NEAR)
    has_settled = report.is_trusted & ((distance <= near**2) | (jnp.maximum(distance, report.last_distance) <= near))
    proved = jnp.maximum(error, jnp.where((goal.tau > 0) & ~has_settled, distance, 0))
    proved = jnp.where(report.is_trusted, proved, jnp.maximum(proved, 2 * goal.tol**0.5))
    distances = Distances(proved, error, jnp.full_like(error, jnp.inf), _proof(task, Z, primal, dual, report))
    report = report._replace(largest_terms=largest, last_distance=distance)
    return Expansion(value, changing_part(task, data), report, size, last_mu), distances, has_settled


def _proof(task: Task, Z: Variables, primal: Array, dual: Array, report: Report) -> Array:
    """The error of X as a proof that no y is feasible. Concave rows lie below their tangents, so those may serve."""
    (data, goal), rows = task[:2], primal + task.data.b
    error = certificate_errors(data, goal, Z, rows, dual + data.C)[1]
    if task.smooth is None or not task.smooth.form.has_rows:
        return error
    # The scaling knows nothing of these rows. So their slopes must cancel, or vanish beside their curvature.
    terms = data.A.absolute().apply(jnp.abs(Z.X)) + jnp.sqrt(report.diagonal * jnp.abs(dot(data.C, Z.X)))
    return jnp.maximum(error, divide(norm(rows), norm(terms)))


def asymmetry(hessian: Hessian) -> Array:
    """The relative error that a Hessian's block shows."""
    sizes = jnp.abs(hessian.block).sum(1)
    scale = lax.rsqrt(or_one(sizes + epsilon(sizes) ** 0.5 * sizes.max(initial=0)))
    return norm(scale[:, None] * (hessian.block - hessian.block.T) * scale)


def survey(task: Task, Z: Variables, memory: Memory, expansion: Expansion, is_proof: Array) -> Survey:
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
    if task.smooth.form.has_rows or task.smooth.form.is_probed:  # A proof rests on the rows' curvature alone.
        product = for_phase(task, is_proof).hessian_times(Z)
    limit = min(
        _FEWEST_SEARCH_STEPS + len(Z.y if task.smooth.form.is_probed else curvature.variables), _MOST_SEARCH_STEPS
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

"""What the factored method keeps of a smooth part, and the point at which it starts.

A lifted point is on the edge of its cones, where a logarithm has no value. So there is no finish: μ
falls to near round-off, and is then held until the point is central.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, dot, epsilon
from jaxsdp._backend.tracing import blank
from jaxsdp._cones.jordan import JordanCone, Spectrum
from jaxsdp._data.judge import usual_size
from jaxsdp._data.residual import Variables
from jaxsdp._data.smooth import SmoothPart
from jaxsdp._data.structure import Data
from jaxsdp._methods.dense.task import Task
from jaxsdp._schur.curvature import Hessian

_INSIDE_POWER = 0.75  # of ε: a slack's eigenvalue below this share of a usual one counts as zero
ROUND_OFFS = 30.0  # in ε times its terms: the noise of a gradient, of a Hessian's diagonal or of an eigenvalue
OLDEST = 4  # the steps that a Hessian serves
MOST_RISE = 10.0  # of μ in one step, to catch up with that share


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
    return forgotten(
        Memory(hessian, jnp.int32(0), Z.y, Z.y, jnp.array(False), Z.y * jnp.nan, stretch)
    )


def forgotten(memory: Memory) -> Memory:
    """For a new start."""
    endless = jnp.full_like(memory.diagonal, jnp.inf)
    return memory._replace(age=jnp.int32(OLDEST), diagonal=endless, gains=-endless)


def entry_report(y: Array, cold_share: Array) -> Report:
    zero = jnp.zeros_like(cold_share)
    return Report(
        zero, jnp.array(False), jnp.zeros_like(y), zero, zero + 1, zero, zero + 1, cold_share
    )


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


def interior_pair(
    data: Data, Z: Variables, value: Array, cold_share: Array, least_tau: Array
) -> Variables:
    """S is the slack at y, but for the eigenvalues that are not positive. X is Z's, mixed with a central one.

    A block that holds strictly so begins with no residual, and keeps that. Then no step leaves a domain that it states.
    """
    space = data.space
    eps = epsilon(Z.y)
    X: list[Array] = []
    S: list[Array] = []
    parts = zip(space.cones, space.split(data.C - data.A.adjoint(Z.y)), strict=True)
    spectra = [
        cone.decompose(part) if isinstance(cone, JordanCone) else None for cone, part in parts
    ]
    size = usual_size(jnp.concatenate([own.values.ravel() for own in spectra if own]))
    for cone, own in zip(space.cones, spectra, strict=True):
        if own is None or not isinstance(cone, JordanCone):
            X, S = ([*side, jnp.zeros(cone.shape, size.dtype).ravel()] for side in (X, S))
            continue
        least = eps**_INSIDE_POWER * size
        if not cone.is_separable:
            least = jnp.maximum(least, ROUND_OFFS * eps * own.values.max(-1, keepdims=True))
        values = jnp.where(own.values > least, own.values, cold_share * size + jnp.abs(own.values))
        X.append(cone.compose(Spectrum(1 / (values + (1 - cold_share) * size), own.basis)).ravel())
        S.append(cone.compose(Spectrum(values, own.basis)).ravel())
    inverse = jnp.concatenate(X)
    # At this μ the barrier's slope is as large as the objective's, in the barrier's own norm.
    mu = jnp.sqrt(divide(data.b**2, data.A.squared().apply(inverse**2)).sum() / space.degree)
    # At the objective's own minimum its slope is only round-off, and says nothing of μ.
    mu = jnp.where(mu * space.degree > ROUND_OFFS * eps * jnp.abs(value), mu, 1)
    mixed = (1 - cold_share) * Z.X + cold_share * jnp.maximum(mu, least_tau**2) * inverse
    return Variables(mixed, Z.y, jnp.concatenate(S))


def objective_terms(data: Data, Z: Variables, bends: Array) -> Array:
    return dot(jnp.abs(data.b) + bends * jnp.abs(Z.y), jnp.abs(Z.y))


def noting_feasible(memory: Memory, y: Array, is_feasible: Array) -> Memory:
    """A second feasible point lets the caller test the model's convexity by values."""
    return memory._replace(
        inside=jnp.where(is_feasible & jnp.isnan(memory.inside), y, memory.inside)
    )

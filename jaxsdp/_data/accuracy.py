"""How far a point is from an optimum, or from a proof that there is none."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, dot, norm
from jaxsdp._data.layout import Layout
from jaxsdp._data.residual import Variables, feasibility
from jaxsdp._data.scaling import Scaling
from jaxsdp._data.structure import Data

# A certificate is judged in scaled units, where an error of 1/r rules out every solution shorter than r. It must also
# check in the caller's units, to this many times the same error.
_CALLER_CERTIFICATE_SLACK = 50.0


def certificate_tolerance(dtype: jnp.dtype) -> float:
    """It ignores `tol`, so that a loose `tol` cannot make a feasible problem look infeasible."""
    return 1e-9 if dtype == jnp.float64 else 2e-6


class Goal(NamedTuple):
    """What a scaled point is judged by."""

    tol: Array
    tau: Array  # the smoothing asked for, in scaled units, or zero
    layout: Layout
    scaling: Scaling
    b_size: Array  # 1 + max |b| and 1 + max |C| on the caller's data
    C_size: Array


class Distances(NamedTuple):
    error: Array  # the largest DIMACS error on the caller's data
    scaled_error: Array  # the same on the scaled data, which does not depend on the caller's units
    primal_infeasible: Array  # the errors of the point as a certificate
    dual_infeasible: Array


def data_sizes(data: Data) -> tuple[Array, Array]:
    return 1 + jnp.abs(data.b).max(), 1 + jnp.abs(data.C).max()


def allowed_gap(data: Data, goal: Goal, y: Array) -> Array:
    """The scaled gap that meets the tolerance, near the optimum."""
    return goal.tol * (1 / goal.scaling.primal / goal.scaling.dual + 2 * jnp.abs(dot(data.b, y)))


def allowed_primal_residual(goal: Goal, residual: Array) -> Array:
    """The size at which a scaled residual of this direction meets the tolerance, in both systems of units."""
    magnified = norm(residual / goal.scaling.rows) * goal.scaling.primal / goal.b_size
    return goal.tol * jnp.minimum(divide(norm(residual), magnified, 1.0), 1)


def _gaps(data: Data, tau: Array, Z: Variables) -> tuple[Array, Array, Array]:
    primal, dual = dot(data.C, Z.X), dot(data.b, Z.y)
    expected = data.space.degree * tau**2
    return primal, dual, jnp.abs(jnp.stack([primal - dual, dot(Z.X, Z.S)]) - expected)


def distances(data: Data, goal: Goal, Z: Variables, primal_residual: Array, dual_residual: Array) -> Distances:
    """For a scaled point that is inside its cones."""
    scaling = goal.scaling
    primal, dual, gaps = _gaps(data, goal.tau, Z)
    objective = jnp.abs(primal) + jnp.abs(dual)
    rows = jnp.stack([primal_residual, primal_residual + data.b])
    columns = jnp.stack([dual_residual, dual_residual + data.C])
    scaled_rows, scaled_columns, caller_rows, caller_columns = (
        jnp.linalg.norm(parts, axis=1)
        for parts in (rows, columns, rows / scaling.rows, goal.layout.unpadded(columns) / scaling.columns)
    )
    in_callers_units = [
        caller_rows[0] * scaling.primal / goal.b_size,
        caller_columns[0] * scaling.dual / goal.C_size,
        gaps.max() / (1 / scaling.primal / scaling.dual + objective),
    ]
    slack = _CALLER_CERTIFICATE_SLACK
    return Distances(
        jnp.stack(in_callers_units).max(),
        jnp.stack([scaled_rows[0], scaled_columns[0], gaps.max() / (1 + objective)]).max(),
        divide(jnp.maximum(scaled_columns[1], caller_columns[1] / scaling.primal / slack), dual, jnp.inf),
        divide(jnp.maximum(scaled_rows[1], caller_rows[1] / scaling.dual / slack), -primal, jnp.inf),
    )


def dimacs_errors(layout: Layout, data: Data, tau: Array, Z: Variables) -> Array:
    """The six errors on unscaled data: residual and cone violation of each side, then the two gaps."""
    primal_residual, dual_residual = feasibility(data, Z)
    b_size, C_size = data_sizes(data)
    identity = data.space.identity(data.C.dtype)
    # `_gaps` counts the padding in the degree, so take its share back out.
    real_share = divide(layout.unpadded(identity).sum(), identity.sum())
    primal, dual, gaps = _gaps(data, tau * jnp.sqrt(real_share), Z)
    sides = [
        norm(primal_residual / b_size),
        data.space.violation(Z.X, dual=False) / b_size,
        norm(dual_residual / C_size),
        data.space.violation(Z.S, dual=True) / C_size,
    ]
    return jnp.concatenate([jnp.stack(sides), gaps / (1 + jnp.abs(primal) + jnp.abs(dual))])

"""How far a scaled point is from an optimum, or from a proof that there is none."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, dot, epsilon, norm
from jaxsdp._data.judge import (
    Equations,
    Evidence,
    dimacs_errors,
    gap_size,
    objective_size,
    status_error,
)
from jaxsdp._data.layout import Layout
from jaxsdp._data.residual import Variables, feasibility
from jaxsdp._data.scaling import Scaling, Units, no_scaling
from jaxsdp._data.structure import Data

# A certificate is judged in scaled units, where an error of 1/r rules out every solution shorter than r. It must also
# check in the caller's units, to this many times the same error, apart from the round-off of each equation.
_CALLER_CERTIFICATE_SLACK = 50.0
_RAY_ROUND_OFFS = 30.0  # in ε times its terms

_GAP_SLACK = 30.0  # CG aims at a hundredth of what is allowed, which in the gap an ill-posed problem cannot reach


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
    offset: Array | None  # a constant that the caller's model adds to the objective


class Distances(NamedTuple):
    error: Array  # the one that a status goes by
    scaled_error: Array  # the largest residual of the scaled problem, or its relative gap
    primal_infeasible: Array  # the errors of the point as a certificate
    dual_infeasible: Array


def data_sizes(data: Data) -> tuple[Array, Array]:
    return 1 + jnp.abs(data.b).max(), 1 + jnp.abs(data.C).max()


def allowed_gap(data: Data, goal: Goal, Z: Variables) -> Array:
    """The scaled gap that meets the tolerance, near the optimum."""
    unit = goal.scaling.primal * goal.scaling.dual
    dual = unit * data.objectives(Z.X, Z.y)[1]
    return goal.tol * gap_size(jnp.stack([dual, dual]), goal.offset, goal.scaling.units.gap) / unit


def allowed_primal_residual(data: Data, goal: Goal, Z: Variables, residual: Array) -> Array:
    """The size at which a scaled residual of this direction meets the tolerance: in both units, and in the gap."""
    gap = _GAP_SLACK * jnp.maximum(allowed_gap(data, goal, Z), dot(Z.X, Z.S))
    in_gap = goal.tol * jnp.abs(dot(Z.y, residual)) / gap
    magnified = jnp.maximum(
        norm(residual / goal.scaling.rows) * goal.scaling.primal / goal.b_size, in_gap
    )
    return goal.tol * jnp.minimum(divide(norm(residual), magnified, 1.0), jnp.maximum(norm(Z.X), 1))


def gather_evidence(
    data: Data, goal: Goal, Z: Variables, primal_residual: Array, dual_residual: Array
) -> Evidence:
    """For a scaled point. Its padding does not count."""
    scaling = goal.scaling
    own = goal.layout.unpadded(Z.X)
    sizes = data.A.absolute()
    X, y, S = map(jnp.abs, (own, Z.y, Z.S))
    row_terms = jnp.abs(data.b) + sizes.apply(X)
    column_terms = jnp.abs(data.C) + sizes.adjoint(y) + S
    column_terms = data.with_curvature(column_terms, X)
    identity = data.space.identity(X.dtype)
    objectives = jnp.stack(data.objectives(own, Z.y))
    degree = dot(goal.layout.unpadded(identity), identity)
    gaps = jnp.abs(jnp.stack([objectives[0] - objectives[1], dot(own, Z.S)]) - degree * goal.tau**2)
    row = scaling.primal / scaling.rows
    column = scaling.dual / scaling.columns
    unit = scaling.primal * scaling.dual
    dual_residual = goal.layout.unpadded(dual_residual)
    units = scaling.units
    return Evidence(
        Equations(
            row * primal_residual, row * row_terms, units.rows, y * (unit / row), goal.b_size
        ),
        Equations(
            column * dual_residual,
            column * column_terms,
            units.columns,
            X * (unit / column),
            goal.C_size,
        ),
        objectives=unit * objectives,
        gaps=unit * gaps,
        gap_terms=unit * jnp.stack([dot(column_terms, X) + dot(row_terms, y), dot(X, S)]),
        gap_unit=units.gap,
        offset=goal.offset,
    )


def distances(
    data: Data, goal: Goal, Z: Variables, primal_residual: Array, dual_residual: Array
) -> Distances:
    """For a scaled point that is inside its cones."""
    evidence = gather_evidence(data, goal, Z, primal_residual, dual_residual)
    gap = evidence.gaps.max() / objective_size(
        evidence.objectives, None, goal.scaling.primal * goal.scaling.dual
    )
    scaled = jnp.stack([norm(primal_residual), norm(dual_residual), gap]).max()
    rays = primal_residual + data.b, data.with_curvature(dual_residual + data.C, Z.X)
    return Distances(
        jnp.asarray(status_error(evidence, goal.tol)),
        scaled,
        *certificate_errors(data, goal, Z, *rays),
    )


@jax.jit
def certificate_errors(
    data: Data, goal: Goal, Z: Variables, rows: Array, columns: Array
) -> tuple[Array, Array]:
    """The errors of (y, S) and of X as proofs, given A(X) and A*(y) + S."""
    scaling = goal.scaling
    slack = _CALLER_CERTIFICATE_SLACK
    columns = goal.layout.unpadded(columns)

    def for_caller(residual: Array, terms: Array, multiples: Array) -> Array:
        return (
            norm(
                jnp.maximum(jnp.abs(residual) - _RAY_ROUND_OFFS * epsilon(terms) * terms, 0)
                / multiples
            )
            / slack
        )

    caller_columns = for_caller(
        columns, data.A.absolute().adjoint(jnp.abs(Z.y)), scaling.columns * scaling.primal
    )
    caller_rows = for_caller(
        rows,
        data.A.absolute().apply(jnp.abs(goal.layout.unpadded(Z.X))),
        scaling.rows * scaling.dual,
    )
    rows = rows * scaling.shrunk_rows  # a ray must respect loose bounds too
    columns = columns * scaling.shrunk_columns
    curved = 0 if data.Q is None else norm(jnp.where(data.Q > 0, Z.X, 0))
    return (
        _ray_error(jnp.maximum(norm(columns), caller_columns), dot(data.b, Z.y), Z.y),
        _ray_error(
            jnp.maximum(norm(rows) + curved, caller_rows),
            -dot(data.C, goal.layout.unpadded(Z.X)),
            Z.X,
        ),
    )


def _ray_error(residual: Array, gain: Array, ray: Array) -> Array:
    """A ray that is no proof counts as that much worse if it is so long that its round-off rules out mending it."""
    error = divide(residual, gain, jnp.inf)
    tolerance = certificate_tolerance(ray.dtype)
    round_off = divide(epsilon(ray) * norm(ray), gain)
    return jnp.where(error > tolerance, error * jnp.maximum(round_off / tolerance, 1), error)


def final_errors(data: Data, goal: Goal, smoothing: Array, Z: Variables) -> Array:
    """The six DIMACS errors, from the caller's own data and a point without padding."""
    unscaled = goal._replace(tau=smoothing, scaling=no_scaling(data, goal.scaling.units))
    evidence = gather_evidence(data, unscaled, Z, *feasibility(data, Z))
    violations = data.space.violation(Z.X, dual=False), data.space.violation(Z.S, dual=True)
    return jnp.asarray(dimacs_errors(evidence, violations))


def errors_as_given(layout: Layout, data: Data, Z: Variables) -> Array:
    """`final_errors` outside a solve, where there is no smoothing. They use no units."""
    zero = jnp.zeros((), data.b.dtype)
    scaling = no_scaling(data, Units(data.b, data.C, zero))
    return final_errors(data, Goal(zero, zero, layout, scaling, *data_sizes(data), None), zero, Z)

"""Measure how far a scaled point is from an optimum, and from a certificate that there is none.

For an optimum this file gathers the evidence, and `judge.py` turns it into an error. The error of a
certificate is its residual over its gain:

    ‖A*(y) + S‖ / bᵀy   as a proof that the primal is infeasible,
    ‖A(X)‖ / (−C•X)     as a proof that the dual is infeasible.

In scaled units, an error of 1/r rules out every solution shorter than r.
"""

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

# A certificate must also check in the caller's units, to this many times the tolerance.
_CALLER_CERTIFICATE_SLACK = 50.0
# There each equation is forgiven a round-off of this many times ε times its terms.
_RAY_ROUND_OFFS = 30.0
# CG aims at a hundredth of the allowed residual. For the residual's effect on the gap, an ill-posed
# problem cannot reach that, so this effect may be this many times larger.
_GAP_SLACK = 30.0


def certificate_tolerance(dtype: jnp.dtype) -> float:
    """Return the error at which a ray counts as a certificate.

    It ignores `tol`, so that a loose `tol` cannot make a feasible problem look infeasible.
    """
    return 1e-9 if dtype == jnp.float64 else 2e-6


class Goal(NamedTuple):
    """What a scaled point is judged by."""

    tol: Array
    tau: Array  # the caller's smoothing in scaled units, or zero
    layout: Layout
    scaling: Scaling
    b_size: Array  # 1 + max |b|, on the caller's data
    C_size: Array  # 1 + max |C|, on the caller's data
    offset: Array | None  # a model's constant in the objective; None for a `Problem`


class Distances(NamedTuple):
    """How far a point is from each kind of answer."""

    error: Array  # as an optimum, on the caller's data; this decides the status
    scaled_error: Array  # the largest of the scaled problem's two residuals and its relative gap
    primal_infeasible: Array  # the error of (y, S) as a certificate
    dual_infeasible: Array  # the error of X as a certificate

    @staticmethod
    def all_equal(distance: Array) -> "Distances":
        return Distances(distance, distance, distance, distance)

    @property
    def certificate_error(self) -> Array:
        """The error of the better of the two certificates."""
        return jnp.minimum(self.primal_infeasible, self.dual_infeasible)


def data_sizes(data: Data) -> tuple[Array, Array]:
    """Return 1 + max |b| and 1 + max |C|, by which the DIMACS errors divide."""
    return 1 + jnp.abs(data.b).max(), 1 + jnp.abs(data.C).max()


def allowed_gap(data: Data, goal: Goal, Z: Variables) -> Array:
    """Return the scaled gap that meets the tolerance, if the optimum is near Z's dual objective."""
    unit = goal.scaling.primal * goal.scaling.dual
    _, scaled_value = data.objectives(Z.X, Z.y)
    value = unit * scaled_value
    size = gap_size(jnp.stack([value, value]), goal.offset, goal.scaling.units.gap)
    return goal.tol * size / unit


def allowed_primal_residual(data: Data, goal: Goal, Z: Variables, residual: Array) -> Array:
    """Return the length at which a scaled residual of this direction meets the tolerance.

    It must do so in the caller's units, in its effect yᵀr on the gap, and in scaled units.
    """
    gap = _GAP_SLACK * jnp.maximum(allowed_gap(data, goal, Z), dot(Z.X, Z.S))
    error_in_gap = goal.tol * jnp.abs(dot(Z.y, residual)) / gap
    error_for_caller = norm(residual / goal.scaling.rows) * goal.scaling.primal / goal.b_size
    length_per_error = divide(norm(residual), jnp.maximum(error_for_caller, error_in_gap), 1.0)
    return goal.tol * jnp.minimum(length_per_error, jnp.maximum(norm(Z.X), 1))


def gather_evidence(
    data: Data, goal: Goal, Z: Variables, primal_residual: Array, dual_residual: Array
) -> Evidence:
    """Express what the judge needs of a scaled point in the caller's units, without its padding."""
    scaling = goal.scaling
    unpadded = goal.layout.unpadded
    X = unpadded(Z.X)

    # Sum the sizes of each equation's terms.
    abs_A = data.A.absolute()
    abs_X = jnp.abs(X)
    abs_y = jnp.abs(Z.y)
    abs_S = jnp.abs(Z.S)
    row_terms = jnp.abs(data.b) + abs_A.apply(abs_X)
    column_terms = data.with_curvature(jnp.abs(data.C) + abs_A.adjoint(abs_y) + abs_S, abs_X)

    # Under smoothing, both gaps should be degree·τ².
    identity = data.space.identity(X.dtype)
    objectives = jnp.stack(data.objectives(X, Z.y))
    degree = dot(unpadded(identity), identity)
    gaps = jnp.stack([objectives[0] - objectives[1], dot(X, Z.S)])
    gaps = jnp.abs(gaps - degree * goal.tau**2)
    gap_terms = jnp.stack([dot(column_terms, abs_X) + dot(row_terms, abs_y), dot(abs_X, abs_S)])

    # These factors take a primal equation, a dual equation and an objective to the caller's units.
    row_factor = scaling.primal / scaling.rows
    column_factor = scaling.dual / scaling.columns
    value_factor = scaling.primal * scaling.dual
    primal = Equations(
        residual=row_factor * primal_residual,
        terms=row_factor * row_terms,
        units=scaling.units.rows,
        weights=abs_y * (value_factor / row_factor),
        data_size=goal.b_size,
    )
    dual = Equations(
        residual=column_factor * unpadded(dual_residual),
        terms=column_factor * column_terms,
        units=scaling.units.columns,
        weights=abs_X * (value_factor / column_factor),
        data_size=goal.C_size,
    )
    return Evidence(
        primal=primal,
        dual=dual,
        objectives=value_factor * objectives,
        gaps=value_factor * gaps,
        gap_terms=value_factor * gap_terms,
        gap_unit=scaling.units.gap,
        offset=goal.offset,
    )


def distances(
    data: Data, goal: Goal, Z: Variables, primal_residual: Array, dual_residual: Array
) -> Distances:
    """Measure a scaled point that is inside its cones."""
    evidence = gather_evidence(data, goal, Z, primal_residual, dual_residual)
    unit = goal.scaling.primal * goal.scaling.dual
    scaled_gap = evidence.gaps.max() / objective_size(evidence.objectives, None, unit)
    scaled_error = jnp.stack([norm(primal_residual), norm(dual_residual), scaled_gap]).max()
    rows = primal_residual + data.b
    columns = data.with_curvature(dual_residual + data.C, Z.X)
    error = jnp.asarray(status_error(evidence, goal.tol))
    primal_infeasible, dual_infeasible = certificate_errors(data, goal, Z, rows, columns)
    return Distances(error, scaled_error, primal_infeasible, dual_infeasible)


@jax.jit
def certificate_errors(
    data: Data, goal: Goal, Z: Variables, rows: Array, columns: Array
) -> tuple[Array, Array]:
    """Return the errors of (y, S) and of X as certificates, given A(X) and A*(y) + S."""
    scaling = goal.scaling
    unpadded = goal.layout.unpadded

    # Each residual counts both in the caller's units and in those of the equilibrated problem. The
    # latter undo the shrinking of loose bounds, which a ray must respect too.
    columns = unpadded(columns)
    column_terms = data.A.absolute().adjoint(jnp.abs(Z.y))
    for_caller = _residual_for_caller(columns, column_terms, scaling.columns * scaling.primal)
    y_residual = jnp.maximum(norm(columns * scaling.shrunk_columns), for_caller)
    y_error = _ray_error(y_residual, gain=dot(data.b, Z.y), ray=Z.y)

    row_terms = data.A.absolute().apply(jnp.abs(unpadded(Z.X)))
    for_caller = _residual_for_caller(rows, row_terms, scaling.rows * scaling.dual)
    # Where Q is positive, the objective is bounded along X unless X is zero.
    curved_part = 0 if data.Q is None else norm(jnp.where(data.Q > 0, Z.X, 0))
    X_residual = jnp.maximum(norm(rows * scaling.shrunk_rows) + curved_part, for_caller)
    X_error = _ray_error(X_residual, gain=-dot(data.C, unpadded(Z.X)), ray=Z.X)
    return y_error, X_error


def _residual_for_caller(residual: Array, terms: Array, scales: Array) -> Array:
    """Return what a ray's residual counts as in the caller's units, apart from its round-off."""
    past_round_off = jnp.maximum(jnp.abs(residual) - _RAY_ROUND_OFFS * epsilon(terms) * terms, 0)
    return norm(past_round_off / scales) / _CALLER_CERTIFICATE_SLACK


def _ray_error(residual: Array, gain: Array, ray: Array) -> Array:
    """Return residual/gain, or infinity if there is no gain.

    A ray may be so long that its round-off alone exceeds the tolerance. Unless it is a certificate
    already, it can then hardly become one, so its error is raised by that excess.
    """
    error = divide(residual, gain, jnp.inf)
    tolerance = certificate_tolerance(ray.dtype)
    round_off = divide(epsilon(ray) * norm(ray), gain)
    return jnp.where(error > tolerance, error * jnp.maximum(round_off / tolerance, 1), error)


def final_errors(data: Data, goal: Goal, smoothing: Array, Z: Variables) -> Array:
    """Return the six DIMACS errors, for the caller's own data and a point with zero padding."""
    unscaled = goal._replace(tau=smoothing, scaling=no_scaling(data, goal.scaling.units))
    evidence = gather_evidence(data, unscaled, Z, *feasibility(data, Z))
    violations = data.space.violation(Z.X, dual=False), data.space.violation(Z.S, dual=True)
    return jnp.asarray(dimacs_errors(evidence, violations))


def errors_as_given(layout: Layout, data: Data, Z: Variables) -> Array:
    """Return `final_errors` outside a solve, where there is no smoothing."""
    zero = jnp.zeros((), data.b.dtype)
    # The DIMACS errors read neither the units nor the tolerance.
    scaling = no_scaling(data, Units(rows=data.b, columns=data.C, gap=zero))
    b_size, C_size = data_sizes(data)
    goal = Goal(
        tol=zero,
        tau=zero,
        layout=layout,
        scaling=scaling,
        b_size=b_size,
        C_size=C_size,
        offset=None,
    )
    return final_errors(data, goal, zero, Z)

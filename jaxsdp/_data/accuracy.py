"""How far a point is from an optimum, or from a proof that there is none."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import divide, dot, epsilon, norm
from jaxsdp._data.layout import Layout
from jaxsdp._data.residual import Variables, feasibility
from jaxsdp._data.scaling import Scaling
from jaxsdp._data.structure import Data

# A certificate is judged in scaled units, where an error of 1/r rules out every solution shorter than r. It must also
# check in the caller's units, to this many times the same error.
_CALLER_CERTIFICATE_SLACK = 50.0

# The DIMACS errors divide by the largest entry of b or C, so one huge entry hides every other row. Each equation must
# therefore also hold by its own terms. That is stricter on every problem, so it gets this factor on the tolerance, and
# less on a loose tolerance: 1e-6 counts as 1e-8, and 1e-3 as 1e-4.
_OWN_TERMS_SLACK, _OWN_TERMS_POWER = 100.0, 4 / 3
_GAP_SLACK = 30.0  # CG aims at a hundredth of what is allowed, which in the gap an ill-posed problem cannot reach
_ROUND_OFFS = 30.0  # of its terms, below which a gap means nothing
_TERM_ROUND_OFFS = 8.0  # the same for one equation's residual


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
    offset: Array | None  # a constant that the caller's model adds to the objective, in scaled units


class Distances(NamedTuple):
    error: Array  # on the caller's data: the largest of the DIMACS errors and the stricter ones
    scaled_error: Array  # the same on the scaled data, which does not depend on the caller's units
    primal_infeasible: Array  # the errors of the point as a certificate
    dual_infeasible: Array


def data_sizes(data: Data) -> tuple[Array, Array]:
    return 1 + jnp.abs(data.b).max(), 1 + jnp.abs(data.C).max()


def _objective_size(goal: Goal, primal: Array, dual: Array) -> Array:
    """What a scaled gap is measured against. The model's constant can only make that stricter."""
    size = jnp.abs(primal) + jnp.abs(dual)
    if goal.offset is not None:
        size = jnp.minimum(size, jnp.abs(primal + goal.offset) + jnp.abs(dual + goal.offset))
    return 1 / goal.scaling.primal / goal.scaling.dual + size


def allowed_gap(data: Data, goal: Goal, Z: Variables) -> Array:
    """The scaled gap that meets the tolerance, near the optimum."""
    _, dual = data.objectives(Z.X, Z.y)
    return goal.tol * _objective_size(goal, dual, dual)


def allowed_primal_residual(data: Data, goal: Goal, Z: Variables, residual: Array) -> Array:
    """The size at which a scaled residual of this direction meets the tolerance: in both units, and in the gap."""
    gap = _GAP_SLACK * jnp.maximum(allowed_gap(data, goal, Z), dot(Z.X, Z.S))
    in_gap = goal.tol * jnp.abs(dot(Z.y, residual)) / gap
    magnified = jnp.maximum(norm(residual / goal.scaling.rows) * goal.scaling.primal / goal.b_size, in_gap)
    return goal.tol * jnp.minimum(divide(norm(residual), magnified, 1.0), jnp.maximum(norm(Z.X), 1))


def _gaps(data: Data, tau: Array, Z: Variables) -> tuple[Array, Array, Array]:
    primal, dual = data.objectives(Z.X, Z.y)
    expected = data.space.degree * tau**2
    return primal, dual, jnp.abs(jnp.stack([primal - dual, dot(Z.X, Z.S)]) - expected)


def own_terms_error(relative: Any) -> Any:
    """What an equation's residual over its own terms counts as. It takes NumPy's numbers too."""
    return relative * (relative ** (_OWN_TERMS_POWER - 1)).clip(min=1 / _OWN_TERMS_SLACK)


def distances(data: Data, goal: Goal, Z: Variables, primal_residual: Array, dual_residual: Array) -> Distances:
    """For a scaled point that is inside its cones."""
    scaling, (X, y, S), sizes = goal.scaling, map(jnp.abs, Z), data.A.absolute()
    primal, dual, gaps = _gaps(data, goal.tau, Z)
    objective = jnp.abs(primal) + jnp.abs(dual)
    row_unit, column_unit = scaling.rows / scaling.primal, scaling.columns / scaling.dual
    row_terms = row_unit + jnp.abs(data.b) + sizes.apply(X)
    column_terms = data.with_curvature(column_unit + jnp.abs(data.C) + sizes.adjoint(y) + S, X)
    own = jnp.maximum((jnp.abs(primal_residual) / row_terms).max(), (jnp.abs(dual_residual) / column_terms).max())

    def beside_data(rows: Array, columns: Array) -> Array:
        unpadded = goal.layout.unpadded(columns)
        return jnp.maximum(norm(rows / row_unit / goal.b_size), norm(unpadded / column_unit / goal.C_size))

    residual = beside_data(primal_residual, dual_residual)
    if goal.offset is not None:
        # The standard form of a model is our own. An equation that holds to round-off counts as met there, as long as
        # the residuals keep half the digits.
        pairs = (primal_residual, row_terms), (dual_residual, column_terms)
        rest = (jnp.maximum(jnp.abs(part) - _TERM_ROUND_OFFS * epsilon(y) * terms, 0) for part, terms in pairs)
        residual = jnp.maximum(beside_data(*rest), jnp.minimum(residual, residual**2))
    errors = [
        residual,
        gaps.max() / (1 / scaling.primal / scaling.dual + objective),
        own_terms_error(own),
    ]
    if goal.offset is not None:
        round_off = _ROUND_OFFS * epsilon(y) * jnp.stack([dot(column_terms, X) + dot(row_terms, y), dot(X, S)])
        errors.append((gaps - round_off).max() / _objective_size(goal, primal, dual))
    scaled = jnp.stack([norm(primal_residual), norm(dual_residual), gaps.max() / (1 + objective)]).max()
    rays = primal_residual + data.b, data.with_curvature(dual_residual + data.C, Z.X)
    return Distances(jnp.stack(errors).max(), scaled, *certificate_errors(data, goal, Z, *rays))


def certificate_errors(data: Data, goal: Goal, Z: Variables, rows: Array, columns: Array) -> tuple[Array, Array]:
    """The errors of (y, S) and of X as proofs, given A(X) and A*(y) + S."""
    scaling, slack = goal.scaling, _CALLER_CERTIFICATE_SLACK
    caller_columns = norm(goal.layout.unpadded(columns) / scaling.columns) / scaling.primal / slack
    caller_rows = norm(rows / scaling.rows) / scaling.dual / slack
    if scaling.shrunk_rows is not None and scaling.shrunk_columns is not None:  # a ray must respect loose bounds too
        rows, columns = rows * scaling.shrunk_rows, columns * scaling.shrunk_columns
    bent = 0 if data.Q is None else norm(jnp.where(data.Q > 0, Z.X, 0))
    return (
        divide(jnp.maximum(norm(columns), caller_columns), dot(data.b, Z.y), jnp.inf),
        divide(jnp.maximum(norm(rows) + bent, caller_rows), -dot(data.C, Z.X), jnp.inf),
    )


def dimacs_errors(layout: Layout, data: Data, tau: Array, Z: Variables) -> Array:
    """The six errors on unscaled data: residual and cone violation of each side, then the two gaps."""
    primal_residual, dual_residual = feasibility(data, Z)
    b_size, C_size = data_sizes(data)
    identity = data.space.identity(data.C.dtype)
    # `_gaps` counts the padding in the degree, so take its share back out.
    real_share = dot(layout.unpadded(identity), identity) / max(data.space.degree, 1)
    primal, dual, gaps = _gaps(data, tau * jnp.sqrt(real_share), Z)
    sides = [
        norm(primal_residual / b_size),
        data.space.violation(Z.X, dual=False) / b_size,
        norm(dual_residual / C_size),
        data.space.violation(Z.S, dual=True) / C_size,
    ]
    return jnp.concatenate([jnp.stack(sides), gaps / (1 + jnp.abs(primal) + jnp.abs(dual))])

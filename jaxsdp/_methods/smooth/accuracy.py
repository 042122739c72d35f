"""The evidence for a point under a smooth objective g.

X•S is the gap of the problem with g replaced by its tangent. The gradient's residual is judged twice: by its own terms,
and by Newton's decrement, which is what removing it would gain. Each sees what the other can miss near a pole.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import dot, epsilon, matmul, norm
from jaxsdp._data.accuracy import Goal, gather_evidence
from jaxsdp._data.judge import gap_size, status_error
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Data

_LAST_GAP_POWER = 0.85  # of ε, beside the objective's terms: there a slack's least eigenvalue still has two digits
_ALLOWED_GAP_SHARE = 0.05  # of the gap that the tolerance allows, if that is smaller
_ROUND_OFFS = 30.0  # in ε times its terms: the noise of a gradient
_MOST_NOISE = 1e-3  # of the gradient, that is put down to a pole


class Expansion(NamedTuple):
    """Of g at the point. Its gradient is −b."""

    value: Array
    hessian: Array
    decrement: Array
    condition: Array  # of the slack, by which a pole magnifies the round-off of g's data


def assess(data: Data, goal: Goal, Z: Variables, g: Expansion, primal: Array, dual: Array) -> tuple[Array, Array]:
    """The error, and the μ of an answer. Sizes are those at the point, since the start may be far from it."""
    (X, y, S), scaling, eps = Z, goal.scaling, epsilon(g.value)
    unit, slopes = scaling.primal * scaling.dual, matmul(jnp.abs(g.hessian), jnp.abs(y))
    terms = dot(slopes + jnp.abs(data.b), jnp.abs(y))
    floor = jnp.minimum(terms + jnp.abs(g.value) + eps, 1)
    round_off = _ROUND_OFFS * eps * (slopes + floor * scaling.units.rows * scaling.rows / scaling.primal)
    round_off += jnp.minimum(eps * g.condition, _MOST_NOISE) * jnp.abs(data.b).max()
    goal = goal._replace(b_size=1 + jnp.abs(data.b / scaling.rows).max() * scaling.primal, offset=0 * unit)
    evidence = gather_evidence(data, goal, Z, primal - jnp.clip(primal, -round_off, round_off), dual)
    evidence = evidence._replace(
        objectives=unit * jnp.minimum(jnp.abs(g.value), terms)[None],  # a constant in g may not loosen the gap
        gaps=unit * jnp.stack([g.decrement, jnp.abs(dot(X, S) - data.space.degree * goal.tau**2)]),
        gap_unit=jnp.minimum(evidence.gap_unit, unit * floor),
    )
    allowed = goal.tol * gap_size(evidence.objectives, goal.offset, evidence.gap_unit) / unit
    last_gap = jnp.minimum(eps**_LAST_GAP_POWER * (floor + norm(X) * norm(S)), _ALLOWED_GAP_SHARE * allowed)
    return jnp.asarray(status_error(evidence, goal.tol)), jnp.where(
        goal.tau > 0, goal.tau**2, last_gap / data.space.degree
    )

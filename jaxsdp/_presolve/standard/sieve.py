"""Solve without the indices at which every feasible X vanishes.

With them the problem is ill-posed: a residual of 1e-12 can move its value by 1. Their entries leave
A and C, and their diagonal gets a cost, so the problem keeps its shape and its compiled programs.

The dual that is solved asks nothing of S at those indices. Multiples of the rows that showed them
may bring S into its cone. If a moderate one does not, the answer is marked as `on_face`.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.compile import call
from jaxsdp._backend.linalg import divide, or_one
from jaxsdp._backend.tracing import Numeric, arrays_of, on_host, without_derivatives
from jaxsdp._core.results import Answer, Request
from jaxsdp._data.accuracy import certificate_tolerance, errors_as_given
from jaxsdp._data.judge import usual_size
from jaxsdp._data.layout import block_starts
from jaxsdp._data.low_rank import as_variables
from jaxsdp._data.residual import Variables, pack
from jaxsdp._data.status import Status, is_solved
from jaxsdp._data.structure import Geometry, Structure, Values
from jaxsdp._presolve.rewriting import Rewriting
from jaxsdp._presolve.standard.vanishing import Vanishing, locate

# The multiples that are tried, as powers of the tolerance and in units of S. Where the dual is not
# attained, S is outside its cone by their inverse. So only the last one comes near the tolerance.
_MULTIPLE_POWERS = np.array([0, -0.375, -0.75])


def plan_sieve(structure: Structure, vanishing: Vanishing, answers_with_y: bool) -> "Sieve":
    """Calls that find the same indices get one rewriting, so that they share their programs."""
    key = np.concatenate([vanishing.indices, vanishing.signs, [answers_with_y]])
    return structure.remembered("sieve", key, lambda: Sieve(structure, vanishing, answers_with_y))


class Sieve(Rewriting):
    """For a problem with a dense cost.

    Args:
        answers_with_y: Whether y holds a model's variables. An answer is then of no use unless S is
            nearly in its cone.
    """

    def __init__(self, structure: Structure, vanishing: Vanishing, answers_with_y: bool) -> None:
        self._structure = structure
        self._signs = vanishing.signs
        self._answers_with_y = answers_with_y
        first, second, _ = locate(structure, np.arange(block_starts(structure.blocks)[-1]))
        self._is_gone = np.isin(first, vanishing.indices) | np.isin(second, vanishing.indices)
        self._gets_cost = self._is_gone & (first == second)
        entries = structure.entries
        self._is_gone_from_A = (
            self._is_gone[None] if entries is None else self._is_gone[entries.column]
        )

    def _cleared(self, values: Values) -> Values:
        C, A, b, Q = on_host(values)
        C = arrays_of(C).where(self._is_gone, 0, C)
        A = arrays_of(A).where(self._is_gone_from_A, 0, A)
        return Values.of(C, A, b, Q)

    def values(self, old: Values) -> Values:
        new = self._cleared(old)
        cost = usual_size(without_derivatives(new.C)).astype(new.C.dtype)
        return new._replace(C=arrays_of(new.C).where(self._gets_cost, cost, new.C))

    def forward(self, request: Request) -> Request:
        return request._replace(values=self.values(request.values))

    def direction(self, request: Request, change: Values | None) -> Values | None:
        return change and self._cleared(change)

    def back(self, request: Request, answer: Answer) -> Answer:
        # The multipliers of a model are worth more to it small than nearly feasible.
        is_model = request.offset is not None
        count = len(_MULTIPLE_POWERS) - (is_model and not self._answers_with_y)
        masks = self._is_gone, self._signs.astype(request.tol.dtype)
        found = as_variables(answer.Z), answer.status
        given = self._structure.geometry, request.values, request.tol
        Z, errors, is_attained = call(_completed, (count,), *given, *masks, *found)
        answer = answer._replace(Z=Z, errors=errors)
        return marked(answer, is_attained, request.tol, self._answers_with_y)

    def __str__(self) -> str:
        count = np.count_nonzero(self._gets_cost)
        return f"Presolve found that X vanishes at {count} of its indices."


def marked(answer: Answer, is_attained: Numeric, tol: Numeric, answers_with_y: bool) -> Answer:
    """An answer that was found on a face, with the status that it has for the whole problem."""
    status, errors, is_attained, tol = on_host((answer.status, answer.errors, is_attained, tol))
    xp = arrays_of(status, errors)
    is_infeasible = status == Status.PRIMAL_INFEASIBLE.value
    on_face = ((is_solved(status) | is_infeasible) & ~is_attained) | answer.holds_only_on_face
    status = xp.where(on_face & is_solved(status), Status.NEAR_OPTIMAL.value, status)
    if answers_with_y:
        is_useless = is_infeasible | ~(errors[3] <= xp.sqrt(tol))
        status = xp.where(on_face & is_useless, Status.STALLED.value, status)
    return answer._replace(on_face=on_face).with_status(status.astype(np.int32), answer.error)


def _completed(
    count: int,
    geometry: Geometry,
    values: Values,
    tol: Array,
    is_gone: Array,
    signs: Array,
    found: Variables,
    status: Numeric,
) -> tuple[Variables, Array, Array]:
    """Extend a point or a certificate to the indices that were left out, by `count` multiples.

    Returns:
        The point, its six errors, and whether a moderate multiple has brought S into its cone.
    """
    data = geometry.bind(values)
    layout = geometry.layout
    is_gone = layout.pack(is_gone.astype(tol.dtype)) > 0
    X, y, S = pack(geometry, found)
    is_proof = status == Status.PRIMAL_INFEASIBLE.value
    is_ray = status == Status.DUAL_INFEASIBLE.value
    X = jnp.where(is_gone, 0, X)
    S = jnp.where(is_gone, jnp.where(is_proof | is_ray, 0, data.C) - data.A.adjoint(y), S)

    size = lax.stop_gradient(jnp.abs(S).max())
    weights = divide(signs, data.A.absolute().apply(data.space.identity(tol.dtype)))
    weights = lax.stop_gradient(size * weights)
    push = data.A.adjoint(weights)
    multiples = jnp.append(0, tol ** _MULTIPLE_POWERS[:count].astype(tol.dtype))
    candidates = lax.stop_gradient(S[None] + multiples[:, None] * push[None])
    outside = lax.map(lambda S: data.space.violation(S, dual=True), candidates)
    allowed = jnp.where(is_proof, certificate_tolerance(tol.dtype), tol)
    holds = outside <= allowed * jnp.minimum(or_one(lax.stop_gradient(jnp.abs(data.C).max())), 1)
    # A large multiple that leaves S far outside would only spoil y.
    helps = outside <= jnp.sqrt(tol) * size
    chosen = jnp.where(
        holds.any(),
        jnp.argmax(holds),
        jnp.argmin(jnp.where(helps, outside, jnp.inf)),
    )
    multiple = lax.stop_gradient(multiples[chosen])

    Z = Variables(X, y - multiple * weights, S + multiple * push)
    errors = errors_as_given(layout, *lax.stop_gradient((data, Z)))
    is_attained = holds[: len(_MULTIPLE_POWERS)].any() | (is_proof & holds.any())
    return Variables(layout.unpack(Z.X), Z.y, layout.unpack(Z.S)), errors, is_attained

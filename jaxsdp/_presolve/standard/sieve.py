"""Solve without the indices at which every feasible X vanishes (see `vanishing`).

With them the problem is ill-posed: a residual of 1e-12 can move its value by 1. Their entries are
cleared in A and C, and their diagonal gets a cost, which drives it to zero. So the problem keeps
its shape and its compiled programs.

On the way back X is zero at those entries, and S = C − A*y there. The dual that was solved asks
nothing of these entries, so S may be outside its cone. The rows that showed the indices have b = 0,
so a multiple of them can be added to S without changing the dual objective. If no moderate multiple
brings S into its cone, the answer is marked as `on_face`.
"""

from typing import NamedTuple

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
from jaxsdp._presolve.standard.selection import S_OUTSIDE
from jaxsdp._presolve.standard.vanishing import Vanishing, locate

# After zero, these multiples are tried, as powers of the tolerance and in units of S. Where the
# dual is not attained, S is outside its cone by their inverse. So only the last comes near the
# tolerance, and the ones before it are the moderate ones.
_MULTIPLE_POWERS = np.array([0, -0.375, -0.75])


def plan_sieve(structure: Structure, vanishing: Vanishing, answers_with_y: bool) -> "Sieve":
    """Return the rewriting. Calls that find the same indices share it and its programs."""
    key = np.concatenate([vanishing.indices, vanishing.signs, [answers_with_y]])
    return structure.remembered("sieve", key, lambda: Sieve(structure, vanishing, answers_with_y))


class Sieve(Rewriting):
    """The rewriting of the module's docstring, for a problem with a dense cost.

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
        if structure.entries is None:
            self._is_gone_from_A = self._is_gone[None]
        else:
            self._is_gone_from_A = self._is_gone[structure.entries.column]

    def _cleared(self, values: Values) -> Values:
        C, A, b, Q = on_host(values)
        C = arrays_of(C).where(self._is_gone, 0, C)
        A = arrays_of(A).where(self._is_gone_from_A, 0, A)
        return Values.of(C, A, b, Q)

    def values(self, old: Values) -> Values:
        """Return the new problem's values."""
        new = self._cleared(old)
        cost = usual_size(without_derivatives(new.C)).astype(new.C.dtype)
        return new._replace(C=arrays_of(new.C).where(self._gets_cost, cost, new.C))

    def forward(self, request: Request) -> Request:
        return request._replace(values=self.values(request.values))

    def direction(self, request: Request, change: Values | None) -> Values | None:
        return None if change is None else self._cleared(change)

    def back(self, request: Request, answer: Answer) -> Answer:
        count = len(_MULTIPLE_POWERS)
        is_model = request.offset is not None
        if is_model and not self._answers_with_y:
            # y holds the model's multipliers, which are worth more small than nearly feasible.
            count -= 1
        Z, errors, is_attained = call(
            _extended,
            (count,),
            self._structure.geometry,
            request.values,
            request.tol,
            self._is_gone,
            self._signs.astype(request.tol.dtype),
            as_variables(answer.Z),
            answer.status,
        )
        answer = answer._replace(Z=Z, errors=errors)
        return marked_on_face(answer, is_attained, request.tol, self._answers_with_y)

    def __str__(self) -> str:
        count = np.count_nonzero(self._gets_cost)
        return f"Presolve found that X vanishes at {count} of its indices."


def marked_on_face(
    answer: Answer, is_attained: Numeric, tol: Numeric, answers_with_y: bool
) -> Answer:
    """Give an answer that was found on a face the status that it has for the whole problem.

    Unless the whole problem's dual `is_attained`, an optimum or a proof of infeasibility holds only
    on the face. Such an optimum is NEAR_OPTIMAL. If y is what the caller wants, the status is
    STALLED for such a proof, and for an optimum whose S is far outside its cone.
    """
    status, errors, is_attained, tol = on_host((answer.status, answer.errors, is_attained, tol))
    xp = arrays_of(status, errors)
    is_infeasible = status == Status.PRIMAL_INFEASIBLE.value
    on_face = ((is_solved(status) | is_infeasible) & ~is_attained) | answer.holds_only_on_face
    status = xp.where(on_face & is_solved(status), Status.NEAR_OPTIMAL.value, status)
    if answers_with_y:
        is_useless = is_infeasible | ~(errors[S_OUTSIDE] <= xp.sqrt(tol))
        status = xp.where(on_face & is_useless, Status.STALLED.value, status)
    return answer._replace(on_face=on_face).with_status(status.astype(np.int32), answer.error)


class _Extended(NamedTuple):
    Z: Variables
    errors: Array  # the six DIMACS errors on the whole problem
    is_attained: Array  # whether a moderate multiple has brought S into its cone


def _extended(
    count: int,
    geometry: Geometry,
    values: Values,
    tol: Array,
    is_gone: Array,
    signs: Array,
    found: Variables,
    status: Numeric,
) -> _Extended:
    """Extend a point or a certificate to the indices that were left out.

    The multiple is the first of zero and `count` others that brings S into its cone.
    """
    data = geometry.bind(values)
    layout = geometry.layout
    is_gone = layout.pack(is_gone.astype(tol.dtype)) > 0
    X, y, S = pack(geometry, found)
    is_proof = status == Status.PRIMAL_INFEASIBLE.value
    is_ray = status == Status.DUAL_INFEASIBLE.value
    X = jnp.where(is_gone, 0, X)
    cost = jnp.where(is_proof | is_ray, 0, data.C)  # A certificate does not involve C.
    S = jnp.where(is_gone, cost - data.A.adjoint(y), S)

    # Add up the rows that showed the indices, each with its sign and with a trace of the size of S.
    size = lax.stop_gradient(jnp.abs(S).max())
    traces = data.A.absolute().apply(data.space.identity(tol.dtype))
    weights = lax.stop_gradient(size * divide(signs, traces))
    W = data.A.adjoint(weights)

    # Choose its multiple.
    multiples = jnp.append(0, tol ** _MULTIPLE_POWERS[:count].astype(tol.dtype))
    candidates = lax.stop_gradient(S[None] + multiples[:, None] * W[None])
    outside = lax.map(lambda S: data.space.violation(S, dual=True), candidates)
    allowed = jnp.where(is_proof, certificate_tolerance(tol.dtype), tol)
    cost_size = jnp.minimum(or_one(lax.stop_gradient(jnp.abs(data.C).max())), 1)
    is_inside = outside <= allowed * cost_size
    # If none does, take the nearest. But one that leaves S far outside would only spoil y.
    is_near = outside <= jnp.sqrt(tol) * size
    nearest = jnp.argmin(jnp.where(is_near, outside, jnp.inf))
    chosen = jnp.where(is_inside.any(), jnp.argmax(is_inside), nearest)
    multiple = lax.stop_gradient(multiples[chosen])

    Z = Variables(X, y - multiple * weights, S + multiple * W)
    errors = errors_as_given(layout, *lax.stop_gradient((data, Z)))
    # Zero comes first, so this slice leaves out the last multiple. A proof may take any.
    is_attained = is_inside[: len(_MULTIPLE_POWERS)].any() | (is_proof & is_inside.any())
    return _Extended(Variables(layout.unpack(Z.X), Z.y, layout.unpack(Z.S)), errors, is_attained)

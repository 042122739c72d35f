"""The base of the rewritings in which each new value is a copy of an old one, or a constant.

Splitting blocks and merging variables are of this kind. Such a rewriting depends on no value once
it is planned, so it also works on traced values and passes their derivatives on.
"""

from abc import abstractmethod
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsdp._backend.indexing import indices
from jaxsdp._backend.tracing import Numeric, arrays_of, is_traced, on_host
from jaxsdp._cones import Quadratic
from jaxsdp._core.results import Answer, Request
from jaxsdp._data.judge import dimacs_errors, status_error
from jaxsdp._data.layout import Block
from jaxsdp._data.residual import Variables
from jaxsdp._data.status import Status, demoted
from jaxsdp._data.structure import Structure, Values, sparse_structure
from jaxsdp._presolve.rewriting import Rewriting
from jaxsdp._presolve.standard.evidence import original_evidence

# These two of the six DIMACS errors say how far X and S are outside their cones.
X_OUTSIDE = 1
S_OUTSIDE = 3


class Source(NamedTuple):
    """Where each value of a new array comes from."""

    place: np.ndarray  # This is its place in the old array, or −1 if it is the constant.
    constant: np.ndarray | float = 0.0

    def __call__(self, old: Numeric) -> Numeric:
        """Make the new array from the old one."""
        xp = arrays_of(old)
        old = old.ravel()
        constant = np.asarray(self.constant, old.dtype)
        if not old.size:
            return xp.broadcast_to(constant, self.place.shape)
        return xp.where(self.place >= 0, old[indices(np.maximum(self.place, 0))], constant)


class Selection(Rewriting):
    """A rewriting that selects C and A from the old values, and keeps b and Q.

    So a subclass must keep the old rows first, and any rows that it adds have b = 0. It must also
    keep the blocks that have a Q whole and in order.

    Args:
        old: The structure before the rewriting.
        blocks: The new blocks, each with the form of its Q.
        m: The new number of rows.
        C: The source of the new cost.
        A: The source of the new A's entries, whose positions are `row` and `column`.
    """

    # These are the old places outside which C, A and S are zero, or None if there are none outside.
    support: np.ndarray | None = None

    def __init__(
        self,
        old: Structure,
        blocks: list[tuple[Block, Quadratic]],
        m: int,
        C: Source,
        A: Source,
        row: np.ndarray,
        column: np.ndarray,
    ) -> None:
        self.old = old
        new_blocks, quadratics = zip(*blocks, strict=True)
        self.structure, order = sparse_structure(new_blocks, m, row, column, quadratics)
        self._C = C
        self._A = Source(A.place[order], np.broadcast_to(A.constant, len(order))[order])

    @abstractmethod
    def point(self, Z: Variables) -> Variables:
        """Return the old problem's point, with zeros in X where the new problem has no entry."""

    def complete(self, X: np.ndarray) -> float:
        """Fill in, in place, the entries of X that the new problem lacks.

        Returns:
            How far X may be outside its cone because of this rewriting.
        """
        return 0.0

    @property
    def adds_rows(self) -> bool:
        return self.structure.m > self.old.m

    def _with_added_rows(self, vector: Numeric) -> Numeric:
        return arrays_of(vector).pad(vector, (0, self.structure.m - len(vector)))

    def values(self, old: Values) -> Values:
        """Return the new problem's values."""
        C, A, b, Q = on_host(old)
        return Values.of(self._C(C), self._A(A), self._with_added_rows(b), Q)

    def forward(self, request: Request) -> Request:
        return request._replace(values=self.values(request.values))

    def direction(self, request: Request, change: Values | None) -> Values | None:
        if change is None:
            return None
        constants = self.values(jax.tree.map(lambda part: 0 * part, change))
        return jax.tree.map(lambda new, constant: new - constant, self.values(change), constants)

    def read(self, request: Request, read: Variables | None) -> Variables | None:
        """Mark all of the new X if any of the old X is read, and likewise for S."""
        if read is None:
            return None
        X, y, S = on_host(read)
        xp = arrays_of(X)
        length = len(self._C.place)
        new_X = xp.full(length, X.max())
        return Variables.of(new_X, self._with_added_rows(y), xp.full(length, S.max()))

    def back(self, request: Request, answer: Answer) -> Answer:
        """Take the point back, complete it, and judge it on the old problem."""
        if is_traced(answer):
            # Only a model's traced plan has this rewriting, and the model judges the point itself.
            return answer._replace(Z=self.point(answer.Z))
        answer = on_host(answer)
        request = on_host(request)
        Z = self.point(answer.Z)

        # The violations of the cones carry over, once the new problem's divisors are taken out.
        new = self.values(request.values)
        X_outside: Any = answer.errors[X_OUTSIDE] * (1 + np.abs(new.b).max(initial=0))
        S_outside = answer.errors[S_OUTSIDE] * (1 + np.abs(new.C).max(initial=0))
        X_outside = max(X_outside, self.complete(np.asarray(Z.X)))
        evidence = original_evidence(self.old, request.values, Z, self.support, request.offset)
        errors: Any = dimacs_errors(evidence, (X_outside, S_outside)).astype(Z.y.dtype)
        error: Any = max(status_error(evidence, request.tol), errors[X_OUTSIDE], errors[S_OUTSIDE])

        # The caller never asked for the added rows. They count only through the cone's violation.
        status: Any = answer.status
        if self.adds_rows and status == Status.NEAR_OPTIMAL and error <= request.tol:
            status = np.full_like(status, Status.OPTIMAL)
        else:
            error = max(error, answer.error)
        status = demoted(status, error, request.tol)
        error = np.asarray(error, Z.y.dtype)
        return answer._replace(Z=Z, errors=errors).with_status(status, error)

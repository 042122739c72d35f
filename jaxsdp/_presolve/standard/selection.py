"""What splitting blocks and merging variables share: each new value is an old one or a constant."""

from abc import abstractmethod
from typing import NamedTuple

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


class Source(NamedTuple):
    place: np.ndarray  # −1 where the value is the constant
    constant: np.ndarray | float = 0.0

    def __call__(self, old: Numeric) -> Numeric:
        old, constant = old.ravel(), np.asarray(self.constant, old.dtype)
        if not old.size:
            return arrays_of(old).broadcast_to(constant, self.place.shape)
        return arrays_of(old).where(
            self.place >= 0, old[indices(np.maximum(self.place, 0))], constant
        )


class Selection(Rewriting):
    """It keeps the old rows first, and the blocks that have a Q whole and in order."""

    old: Structure
    structure: Structure
    support: np.ndarray | None = None  # the old places where C, A or S may not be zero, if not all

    def _pose(
        self,
        blocks: list[tuple[Block, Quadratic]],
        m: int,
        C: Source,
        row: np.ndarray,
        column: np.ndarray,
        A: Source,
    ) -> None:
        new_blocks, quadratics = zip(*blocks, strict=True)
        self.structure, order = sparse_structure(new_blocks, m, row, column, quadratics)
        self._C = C
        self._A = Source(A.place[order], np.broadcast_to(A.constant, len(order))[order])

    @property
    def adds_rows(self) -> bool:
        return self.structure.m > self.old.m

    def values(self, old: Values) -> Values:
        C, A, b, Q = on_host(old)
        return Values.of(
            self._C(C), self._A(A), arrays_of(b).pad(b, (0, self.structure.m - len(b))), Q
        )

    def forward(self, request: Request) -> Request:
        return request._replace(values=self.values(request.values))

    def direction(self, request: Request, change: Values | None) -> Values | None:
        if change is None:
            return None
        constants = self.values(jax.tree.map(lambda part: 0 * part, change))
        return jax.tree.map(lambda new, constant: new - constant, self.values(change), constants)

    def read(self, request: Request, read: Variables | None) -> Variables | None:
        """All of a side, if any of it."""
        if read is None:
            return None
        X, y, S = on_host(read)
        xp = arrays_of(X)
        length = len(self._C.place)
        return Variables.of(
            xp.full(length, X.max()),
            xp.pad(y, (0, self.structure.m - len(y))),
            xp.full(length, S.max()),
        )

    @abstractmethod
    def point(self, Z: Variables) -> Variables:
        """The old problem's. Entries of X that the new problem does not hold are zero."""

    def complete(self, X: np.ndarray) -> float:
        """Fill those entries in. Return how far X may be outside its cone because of this rewriting."""
        return 0.0

    def back(self, request: Request, answer: Answer) -> Answer:
        """Only a model's traced plan has this rewriting, and the model judges the point again itself."""
        if is_traced(answer):
            return answer._replace(Z=self.point(answer.Z))
        answer, request = on_host((answer, request))
        Z = self.point(answer.Z)
        new = self.values(request.values)
        X_outside, S_outside = answer.errors[1:4:2] * [
            1 + np.abs(part).max(initial=0) for part in (new.b, new.C)
        ]
        X_outside = max(X_outside, self.complete(np.asarray(Z.X)))
        evidence = original_evidence(self.old, request.values, Z, self.support, request.offset)
        errors = dimacs_errors(evidence, (X_outside, S_outside)).astype(Z.y.dtype)  # type: ignore[arg-type]
        error = max(status_error(evidence, request.tol), *errors[1:4:2])
        status = answer.status
        # The added rows are none of the caller's. They count through the cone's violation.
        if self.adds_rows and status == Status.NEAR_OPTIMAL and error <= request.tol:
            status = np.full_like(status, Status.OPTIMAL)  # type: ignore[assignment]
        else:
            error = max(error, answer.error)
        judged = answer._replace(Z=Z, errors=errors)  # type: ignore[arg-type]
        return judged.with_status(demoted(status, error, request.tol), np.asarray(error, Z.y.dtype))  # type: ignore[arg-type]

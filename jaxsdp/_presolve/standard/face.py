"""A semidefinite row W with b = 0 confines X to a face: X = VZVᵀ, where V spans W's null space.

Z may have the interior that X lacks. The dual gains a multiple of W, which is as large as S needs to be semidefinite.

Unlike the sieve's, such a face makes the other rows denser. So the whole problem goes first, and
`FaceCheck` withdraws its verdict if that rests on the part of X outside the face.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse import csr_array

from jaxsdp._backend.tracing import on_host
from jaxsdp._core.deferred import Deferred
from jaxsdp._core.results import Answer, Request, Warm
from jaxsdp._data.judge import row_sizes, usual_size
from jaxsdp._data.layout import Block, block_starts, transposed_places
from jaxsdp._data.low_rank import as_variables
from jaxsdp._data.residual import Variables
from jaxsdp._data.status import Status, demoted, has_certificate, is_solved
from jaxsdp._data.structure import (
    Structure,
    Values,
    list_entries,
    sparse_structure,
    with_dense_cost,
)
from jaxsdp._data.vanishing import judged_by_reliance
from jaxsdp._presolve.rewriting import Rewriting
from jaxsdp._presolve.standard.evidence import judged_again
from jaxsdp._presolve.standard.sieve import marked
from jaxsdp._presolve.standard.vanishing import LEAST_EIGENVALUE, MOST_ORDER

_MOST_ENTRIES = 2**25  # of the map from Z to X, and of the new A
_ZERO_POWER = 0.8  # of ε, beside the largest eigenvalue or term: what is put down to round-off
_DECADES = 12  # of the multiple of W; past that its round-off outweighs any tolerance
_MODEL_DECADES = (
    4  # the same for the multipliers of a model, whose own rows would not bear out more
)


def _rows_of(structure: Structure, values: Values) -> csr_array:
    """A, with symmetric matrices."""
    row, column = list_entries(structure)
    columns = np.append(column, transposed_places(structure.blocks, column, ("psd",)))
    shape = structure.m, int(block_starts(structure.blocks)[-1])
    rows = csr_array((np.tile(np.ravel(values.A) / 2, 2), (np.tile(row, 2), columns)), shape)
    rows.eliminate_zeros()
    return rows


def _semidefinite_signs(blocks: tuple[Block, ...], A: csr_array, b: np.ndarray) -> np.ndarray:
    """±1 for the rows with b = 0 that are semidefinite with this sign, and 0 for the others."""
    entries = A.tocoo()
    starts = block_starts(blocks)
    eps = np.finfo(b.dtype).eps
    block = np.searchsorted(starts, entries.col, side="right") - 1
    word, size = (
        np.array(column)[block] for column in zip(*(each[:2] for each in blocks), strict=True)
    )
    i, j = np.divmod(entries.col - starts[block], size)
    is_diagonal = (word == "nonneg") | ((word == "psd") & (i == j))

    def has(chosen: np.ndarray) -> np.ndarray:
        return np.bincount(entries.row[chosen], minlength=len(b)) > 0

    signs = has(is_diagonal & (entries.data > 0)) * 1.0 - has(is_diagonal & (entries.data < 0))
    signs *= (b == 0) & ~has(~is_diagonal & (word != "psd"))
    for k in np.flatnonzero(signs * has(~is_diagonal)):
        own = slice(*A.indptr[k : k + 2])
        ends = [
            starts[block[own]] + np.where(word[own] == "psd", index[own], j[own])
            for index in (i, j)
        ]
        touched, local = np.unique(ends, return_inverse=True)
        if len(touched) != is_diagonal[own].sum() or len(touched) > MOST_ORDER:
            signs[k] = 0
            continue
        values = np.linalg.eigvalsh(
            csr_array((signs[k] * entries.data[own], tuple(local.reshape(2, -1)))).toarray()
        )
        is_zero = np.abs(values) <= eps**_ZERO_POWER * values[-1]
        signs[k] *= (is_zero | (values > LEAST_EIGENVALUE * values[-1])).all()
    return signs


def _null_basis(W: np.ndarray) -> tuple[csr_array, np.ndarray]:
    """The basis, and the rows in which it is the identity. Those are all but W's pivots."""
    pivots = touched = np.flatnonzero(W.diagonal())
    if np.count_nonzero(W) > len(touched):
        triangle, order = scipy.linalg.qr(W[np.ix_(touched, touched)], mode="r", pivoting=True)
        sizes = np.abs(triangle.diagonal())
        pivots = touched[order[: (sizes > np.finfo(W.dtype).eps ** _ZERO_POWER * sizes[0]).sum()]]
    kept = np.setdiff1d(np.arange(len(W)), pivots)
    basis = np.eye(len(W), dtype=W.dtype)[:, kept]
    basis[pivots] = -np.linalg.solve(W[np.ix_(pivots, pivots)], W[np.ix_(pivots, kept)])
    return csr_array(basis), kept


class _Confinement(NamedTuple):
    """X = spread·Z, for a Z in these blocks."""

    blocks: tuple[Block, ...]
    spread: csr_array
    places: np.ndarray  # at which X equals Z
    rows: csr_array  # A·spread


def _confined(old: _Confinement, weights: np.ndarray) -> _Confinement | None:
    """Go on to the null space of this sum of rows. None if that is too dense or is nothing."""
    A = old.rows
    W = (weights @ A).astype(A.dtype)
    maps = []
    places = []
    blocks = []
    for block, start in zip(old.blocks, block_starts(old.blocks), strict=False):
        own = W[start : start + block.length].reshape(block.shape)
        if block.cone == "psd":
            V, kept = _null_basis(own)
            if V.nnz**2 > _MOST_ENTRIES:
                return None
            maps.append(scipy.sparse.kron(V, V, "coo"))
            places.append(start + np.add.outer(block.size * kept, kept).ravel())
        else:
            kept = np.flatnonzero(own.ravel() == 0)
            maps.append(scipy.sparse.eye_array(block.length, format="csc")[:, kept])
            places.append(start + kept)
        if len(kept):
            blocks.append(block._replace(size=len(kept)) if own.any() else block)
    spread = scipy.sparse.block_diag(maps, "csr", A.dtype)
    if not blocks or np.diff(spread.indptr)[A.indices].sum() > _MOST_ENTRIES:
        return None
    rows = A @ spread
    rows = rows.multiply(
        abs(rows) > np.finfo(A.dtype).eps ** _ZERO_POWER * (abs(A) @ abs(spread))
    ).tocsr()
    rows.eliminate_zeros()
    rows.sort_indices()
    return _Confinement(
        tuple(blocks), old.spread @ spread, old.places[np.concatenate(places)], rows
    )


def _row_weights(face: _Confinement, b: np.ndarray) -> np.ndarray:
    """Those that make a semidefinite sum of the semidefinite rows."""
    sizes = np.maximum(abs(face.rows).max(1).toarray().ravel(), np.finfo(b.dtype).tiny)
    return _semidefinite_signs(face.blocks, face.rows, b) / sizes


def plan_face(structure: Structure, values: Values, answers_with_y: bool = False) -> "Face | None":
    """For a real problem with a linear objective, whose A and b are known."""
    A = _rows_of(structure, values)
    b = np.asarray(values.b)
    identity = scipy.sparse.eye_array(A.shape[1], dtype=b.dtype, format="csr")
    whole = face = _Confinement(structure.blocks, identity, np.arange(A.shape[1]), A)
    first_weights = weights = _row_weights(face, b)
    while weights.any() and (smaller := _confined(face, weights)):
        face = smaller
        weights = _row_weights(face, b)
    if face is whole or not (face.rows.nnz or b.any()):
        return None
    return Face(structure, A, b, face, first_weights, answers_with_y)


class Face(Rewriting):
    """It holds only for the A and b that it was planned from. See `Sieve` for `answers_with_y`."""

    def __init__(
        self,
        old: Structure,
        A: csr_array,
        b: np.ndarray,
        face: _Confinement,
        weights: np.ndarray,
        answers_with_y: bool,
    ) -> None:
        self._old = old
        self._A = A
        self._spread = face.spread
        self._places = face.places
        self._weights = weights
        self._answers_with_y = answers_with_y
        has_entries = np.diff(face.rows.indptr) > 0
        self._kept = np.flatnonzero(has_entries | (b != 0))
        self._is_empty = b[~has_entries].any()  # then only the proof is wanted, and no ray
        entries = face.rows[self._kept].tocoo()
        self.structure, order = sparse_structure(
            face.blocks, len(self._kept), entries.row, entries.col
        )
        self._values = entries.data[order]

    def forward(self, request: Request) -> Request:
        C, _, b, _ = on_host(request.values)
        C = C @ self._spread * (not self._is_empty)
        return request._replace(values=Values.of(C, self._values, b[self._kept]))

    def warm(self, warm: Warm) -> None:
        return None

    def back(self, request: Request, answer: Answer) -> Answer:
        answer, request = on_host((answer, request))
        C = request.values.C
        C = (C + C[transposed_places(self._old.blocks, np.arange(len(C)), ("psd",))]) / 2
        X = self._spread @ answer.Z.X
        y = np.zeros_like(request.values.b)
        y[self._kept] = answer.Z.y
        # The cost on the face carries round-off, along which a long ray may seem to descend.
        is_round_off = np.finfo(y.dtype).eps ** _ZERO_POWER * (np.abs(C) @ np.abs(X)) > abs(C @ X)
        if has_certificate(answer.status) and not is_round_off:
            return self._marked(request, answer._replace(Z=Variables.of(X, y, -y @ self._A)))

        size = max(np.abs(C - y @ self._A).max(), np.finfo(y.dtype).tiny)
        is_small = request.offset is not None and not self._answers_with_y
        trials = []
        for multiple in 0, *size * 10.0 ** np.arange(_MODEL_DECADES if is_small else _DECADES):
            moved = (y - multiple * self._weights).astype(y.dtype)
            Z = Variables.of(X, moved, C - moved @ self._A)
            trials.append(judged_again(self._old, request, Z, answer))
            if trials[-1].error <= request.tol:
                break
        best = min(trials, key=lambda trial: float(trial.error))
        if not is_solved(answer.status) or best.status in (Status.OPTIMAL, answer.status):
            return best
        best = best if is_solved(best.status) else trials[0]  # a multiple would only spoil y
        return self._marked(request, answer._replace(Z=best.Z, errors=best.errors))

    def _marked(self, request: Request, answer: Answer) -> Answer:
        """The check of its derivatives does not carry over."""
        no = np.asarray(False)
        answer = answer._replace(centered=no, deferred=Deferred())  # type: ignore[arg-type]
        return marked(answer, no, request.tol, self._answers_with_y)

    def reliance(self, values: Values, X: np.ndarray, is_ray: bool) -> np.ndarray:
        """The share of a point's rows and objective that comes from off the face."""
        off_face = X - self._spread @ X[self._places]
        b = np.asarray(values.b)
        row_units, usual_X = row_sizes(scipy.sparse.linalg.norm(self._A, axis=1), b)
        objective_unit = 0 if is_ray else usual_X * usual_size(values.C)
        in_objective = abs(values.C @ off_face) / (abs(values.C @ X) + objective_unit)
        in_rows = np.abs(self._A @ off_face) / (np.abs(b) + row_units)
        return np.asarray(max(in_objective, 0 if is_ray else in_rows.max()), b.dtype)

    def __str__(self) -> str:
        return f"Presolve confined X to the face that {np.count_nonzero(self._weights)} of the rows show."


class FaceCheck(Rewriting):
    """It leaves the problem whole, and judges the answer by what it owes to X off a face."""

    def __init__(self, structure: Structure, face: Face) -> None:
        self._structure = structure
        self._face = face

    def forward(self, request: Request) -> Request:
        return request

    def back(self, request: Request, answer: Answer) -> Answer:
        X, status, error = map(np.asarray, (as_variables(answer.Z).X, answer.status, answer.error))
        request = on_host(request)
        values = with_dense_cost(self._structure, request.values)[1]
        reliance = self._face.reliance(values, X, bool(status == Status.DUAL_INFEASIBLE))
        status, error = judged_by_reliance(status, error, reliance, request.tol)  # type: ignore[assignment]
        return answer.with_status(demoted(status, error, request.tol), error)  # type: ignore[arg-type]

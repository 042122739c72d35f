"""Solve on the face that the semidefinite rows with b = 0 confine X to.

If W is such a row, or a sum of them, then X = VZVᵀ, where V spans W's null space. The problem is
posed in Z, which may have the interior that X lacks. On that face further rows may be semidefinite,
so the reduction repeats.

On the way back X = VZVᵀ, and S = C − A*y gains a multiple of W. That multiple is as large as S
needs to be semidefinite, and does not change the dual objective.

Unlike the sieve's face, such a face makes the other rows denser. So the whole problem goes first,
and `FaceCheck` withdraws its verdict if that rests on the part of X outside the face.
"""

from typing import Any, NamedTuple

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
from jaxsdp._presolve.standard.sieve import marked_on_face
from jaxsdp._presolve.standard.vanishing import LEAST_EIGENVALUE, MOST_ORDER, common_signs

# Neither the map from Z to X nor the new A may have more entries than this.
_MOST_ENTRIES = 2**25
# A value is put down to round-off below ε to this power, beside the largest eigenvalue or term.
_ZERO_POWER = 0.8
# Multiples of W are tried over this many decades. Past that, round-off outweighs any tolerance.
_DECADES = 12
# The multipliers of a model get fewer, since the model's own rows would not bear out more.
_MODEL_DECADES = 4


def _round_off(dtype: np.dtype) -> float:
    return np.finfo(dtype).eps ** _ZERO_POWER


class _Confinement(NamedTuple):
    """A face, as X = spread·Z for a Z in these blocks."""

    blocks: tuple[Block, ...]
    spread: csr_array
    places: np.ndarray  # X equals Z at these places.
    rows: csr_array  # This is A·spread.


def plan_face(structure: Structure, values: Values, answers_with_y: bool = False) -> "Face | None":
    """Return the rewriting, or None if the rows show no face that leaves something to solve.

    The problem must be real with a linear objective, and its A and b must be known.
    """
    A = _symmetric_rows(structure, values)
    b = np.asarray(values.b)
    length = A.shape[1]
    identity = scipy.sparse.eye_array(length, dtype=b.dtype, format="csr")
    whole = _Confinement(structure.blocks, spread=identity, places=np.arange(length), rows=A)
    first_weights = _row_weights(whole, b)

    face = whole
    weights = first_weights
    while weights.any():
        smaller = _confined(face, weights)
        if smaller is None:
            break
        face = smaller
        weights = _row_weights(face, b)
    if face is whole or not (face.rows.nnz or b.any()):
        return None
    return Face(structure, A, b, face, first_weights, answers_with_y)


def _symmetric_rows(structure: Structure, values: Values) -> csr_array:
    """Return A, with each row's matrices replaced by their symmetric parts."""
    row, column = list_entries(structure)
    mirrored = transposed_places(structure.blocks, column, ("psd",))
    halves = np.tile(np.ravel(values.A) / 2, 2)
    shape = (structure.m, int(block_starts(structure.blocks)[-1]))
    rows = csr_array((halves, (np.tile(row, 2), np.append(column, mirrored))), shape)
    rows.eliminate_zeros()
    return rows


def _row_weights(face: _Confinement, b: np.ndarray) -> np.ndarray:
    """Return weights that add the semidefinite rows up to W, each with a largest entry of 1."""
    sizes = np.maximum(abs(face.rows).max(1).toarray().ravel(), np.finfo(b.dtype).tiny)
    return _semidefinite_signs(face.blocks, face.rows, b) / sizes


def _semidefinite_signs(blocks: tuple[Block, ...], A: csr_array, b: np.ndarray) -> np.ndarray:
    """Return ±1 for the rows with b = 0 that are semidefinite with that sign, and otherwise 0."""
    entries = A.tocoo()
    starts = block_starts(blocks)
    block = np.searchsorted(starts, entries.col, side="right") - 1
    word = np.array([each.cone for each in blocks])[block]
    size = np.array([each.size for each in blocks])[block]
    i, j = np.divmod(entries.col - starts[block], size)
    in_matrix = word == "psd"
    is_diagonal = (word == "nonneg") | (in_matrix & (i == j))
    # Each entry joins two indices, which are numbered through all blocks.
    first = starts[block] + np.where(in_matrix, i, j)
    second = starts[block] + j

    def rows_with(is_chosen: np.ndarray) -> np.ndarray:
        return np.bincount(entries.row[is_chosen], minlength=len(b)) > 0

    signs = common_signs(entries.row[is_diagonal], entries.data[is_diagonal], len(b))
    has_other_cones = rows_with(~is_diagonal & ~in_matrix)
    signs *= (b == 0) & ~has_other_cones
    # The signs settle a diagonal row. Only the others need their eigenvalues.
    for k in np.flatnonzero(signs * rows_with(~is_diagonal)):
        own = slice(A.indptr[k], A.indptr[k + 1])
        touched, local = np.unique([first[own], second[own]], return_inverse=True)
        has_whole_diagonal = len(touched) == is_diagonal[own].sum()
        if not has_whole_diagonal or len(touched) > MOST_ORDER:
            signs[k] = 0
            continue
        matrix = csr_array((signs[k] * entries.data[own], tuple(local.reshape(2, -1)))).toarray()
        eigenvalues = np.linalg.eigvalsh(matrix)
        # An eigenvalue that is neither clearly zero nor clearly positive leaves the face in doubt.
        is_zero = np.abs(eigenvalues) <= _round_off(b.dtype) * eigenvalues[-1]
        is_positive = eigenvalues > LEAST_EIGENVALUE * eigenvalues[-1]
        signs[k] *= (is_zero | is_positive).all()
    return signs


def _confined(old: _Confinement, weights: np.ndarray) -> _Confinement | None:
    """Confine a face to the null space of a sum of its rows, unless that is empty or too dense."""
    A = old.rows
    W = (weights @ A).astype(A.dtype)
    maps = []
    places = []
    blocks = []
    for block, start in zip(old.blocks, block_starts(old.blocks), strict=False):
        own_W = W[start : start + block.length].reshape(block.shape)
        if block.cone == "psd":
            V, kept = _null_basis(own_W)
            if V.nnz**2 > _MOST_ENTRIES:
                return None
            maps.append(scipy.sparse.kron(V, V, "coo"))
            places.append(start + np.add.outer(block.size * kept, kept).ravel())
        else:
            kept = np.flatnonzero(own_W.ravel() == 0)
            maps.append(scipy.sparse.eye_array(block.length, format="csc")[:, kept])
            places.append(start + kept)
        if len(kept):
            blocks.append(block._replace(size=len(kept)) if own_W.any() else block)
    spread = scipy.sparse.block_diag(maps, "csr", A.dtype)
    products = np.diff(spread.indptr)[A.indices].sum()
    if not blocks or products > _MOST_ENTRIES:
        return None

    rows = A @ spread
    is_significant = abs(rows) > _round_off(A.dtype) * (abs(A) @ abs(spread))
    rows = rows.multiply(is_significant).tocsr()
    rows.eliminate_zeros()
    rows.sort_indices()
    return _Confinement(
        blocks=tuple(blocks),
        spread=old.spread @ spread,
        places=old.places[np.concatenate(places)],
        rows=rows,
    )


def _null_basis(W: np.ndarray) -> tuple[csr_array, np.ndarray]:
    """Return a sparse basis V of W's null space, and the rows in which V is the identity.

    Those are all rows but W's pivots, which a QR factorisation chooses unless W is diagonal.
    """
    touched = np.flatnonzero(W.diagonal())
    pivots = touched
    if np.count_nonzero(W) > len(touched):
        triangle, order = scipy.linalg.qr(W[np.ix_(touched, touched)], mode="r", pivoting=True)
        sizes = np.abs(triangle.diagonal())
        rank = np.count_nonzero(sizes > _round_off(W.dtype) * sizes[0])
        pivots = touched[order[:rank]]
    kept = np.setdiff1d(np.arange(len(W)), pivots)
    V = np.eye(len(W), dtype=W.dtype)[:, kept]
    V[pivots] = -np.linalg.solve(W[np.ix_(pivots, pivots)], W[np.ix_(pivots, kept)])
    return csr_array(V), kept


class Face(Rewriting):
    """The rewriting of the module's docstring. It holds only for the given A and b.

    Args:
        weights: The weights of the rows in the first round's W.
        answers_with_y: As for `Sieve`.
    """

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
        self._kept_rows = np.flatnonzero(has_entries | (b != 0))
        self._is_infeasible = b[~has_entries].any()
        entries = face.rows[self._kept_rows].tocoo()
        m = len(self._kept_rows)
        self.structure, order = sparse_structure(face.blocks, m, entries.row, entries.col)
        self._new_A = entries.data[order]

    def forward(self, request: Request) -> Request:
        values = on_host(request.values)
        # If a row reads 0 = b on the face, only that proof is wanted. A zero cost rules out a ray.
        C = values.C @ self._spread * (not self._is_infeasible)
        return request._replace(values=Values.of(C, self._new_A, values.b[self._kept_rows]))

    def warm(self, warm: Warm) -> None:
        return None

    def back(self, request: Request, answer: Answer) -> Answer:
        answer = on_host(answer)
        request = on_host(request)
        C = request.values.C
        C = (C + C[transposed_places(self._old.blocks, np.arange(len(C)), ("psd",))]) / 2
        X = self._spread @ answer.Z.X
        y = np.zeros_like(request.values.b)
        y[self._kept_rows] = answer.Z.y
        # The cost on the face carries round-off, along which a long ray may seem to descend.
        is_round_off = _round_off(y.dtype) * (np.abs(C) @ np.abs(X)) > abs(C @ X)
        if has_certificate(answer.status) and not is_round_off:
            certificate = Variables.of(X, y, -y @ self._A)
            return self._only_on_face(request, answer._replace(Z=certificate))

        trials = self._try_multiples(request, answer, C, X, y)
        best = min(trials, key=lambda trial: float(trial.error))
        if not is_solved(answer.status) or best.status in (Status.OPTIMAL, answer.status):
            return best
        # The face is solved better than the whole dual can be.
        if not is_solved(best.status):
            best = trials[0]  # A multiple would only spoil y.
        return self._only_on_face(request, answer._replace(Z=best.Z, errors=best.errors))

    def _try_multiples(
        self, request: Request, answer: Answer, C: np.ndarray, X: np.ndarray, y: np.ndarray
    ) -> list[Answer]:
        """Judge the point with growing multiples of W in S, from zero until one is good enough."""
        size = max(np.abs(C - y @ self._A).max(), np.finfo(y.dtype).tiny)
        y_is_model_multiplier = request.offset is not None and not self._answers_with_y
        decades = _MODEL_DECADES if y_is_model_multiplier else _DECADES
        trials = []
        for multiple in [0, *(size * 10.0 ** np.arange(decades))]:
            moved_y = (y - multiple * self._weights).astype(y.dtype)
            Z = Variables.of(X, moved_y, C - moved_y @ self._A)
            trials.append(judged_again(self._old, request, Z, answer))
            if trials[-1].error <= request.tol:
                break
        return trials

    def _only_on_face(self, request: Request, answer: Answer) -> Answer:
        """Mark an answer as holding only on the face. The check of its derivatives is dropped."""
        false: Any = np.asarray(False)
        answer = answer._replace(centered=false, deferred=Deferred())
        return marked_on_face(
            answer, is_attained=false, tol=request.tol, answers_with_y=self._answers_with_y
        )

    def reliance(self, values: Values, X: np.ndarray, is_ray: bool) -> np.ndarray:
        """Return the largest share of a point's objective or rows that comes from off the face.

        For a ray only the objective counts.
        """
        off_face = X - self._spread @ X[self._places]
        b = np.asarray(values.b)
        row_units, usual_X = row_sizes(scipy.sparse.linalg.norm(self._A, axis=1), b)
        objective_unit = 0 if is_ray else usual_X * usual_size(values.C)
        in_objective = abs(values.C @ off_face) / (abs(values.C @ X) + objective_unit)
        in_rows = np.abs(self._A @ off_face) / (np.abs(b) + row_units)
        return np.asarray(max(in_objective, 0 if is_ray else in_rows.max()), b.dtype)

    def __str__(self) -> str:
        count = np.count_nonzero(self._weights)
        return f"Presolve confined X to the face that {count} of the rows show."


class FaceCheck(Rewriting):
    """Leave the problem whole, and lower the status of an answer that relies on X off a face."""

    def __init__(self, structure: Structure, face: Face) -> None:
        self._structure = structure
        self._face = face

    def forward(self, request: Request) -> Request:
        return request

    def back(self, request: Request, answer: Answer) -> Answer:
        request = on_host(request)
        _, values = with_dense_cost(self._structure, request.values)
        X = np.asarray(as_variables(answer.Z).X)
        status: Any = np.asarray(answer.status)
        error: Any = np.asarray(answer.error)
        reliance = self._face.reliance(values, X, is_ray=bool(status == Status.DUAL_INFEASIBLE))
        status, error = judged_by_reliance(status, error, reliance, request.tol)
        return answer.with_status(demoted(status, error, request.tol), error)

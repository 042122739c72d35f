"""A semidefinite row W with b = 0 confines X to a face: X = VZVᵀ, where V spans W's null space.

Z may have the interior that X lacks. The dual gains a multiple of W, which is as large as S needs to be semidefinite.
"""

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse import csr_array

from jaxsdp._backend.tracing import on_host
from jaxsdp._core.results import Answer, Request, Warm
from jaxsdp._data.layout import Block, block_starts, transposed_places
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Structure, Values, list_entries, sparse_structure
from jaxsdp._presolve.rewriting import Rewriting
from jaxsdp._presolve.standard.evidence import judged_again

_MOST_ORDER = 2000  # of the indices that a row touches, since it is decomposed
_MOST_ENTRIES = 2**25  # of the map from Z to X, and of the new A
_ZERO_POWER = 0.8  # of ε, beside the largest eigenvalue or term: what is put down to round-off
_DECADES = 12  # of the multiple of W; past that its round-off outweighs any tolerance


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
    entries, starts, eps = A.tocoo(), block_starts(blocks), np.finfo(b.dtype).eps
    block = np.searchsorted(starts, entries.col, side="right") - 1
    word, size = (np.array(column)[block] for column in zip(*(each[:2] for each in blocks), strict=True))
    i, j = np.divmod(entries.col - starts[block], size)
    is_diagonal = (word == "nonneg") | ((word == "psd") & (i == j))

    def has(chosen: np.ndarray) -> np.ndarray:
        return np.bincount(entries.row[chosen], minlength=len(b)) > 0

    signs = has(is_diagonal & (entries.data > 0)) * 1.0 - has(is_diagonal & (entries.data < 0))
    signs *= (b == 0) & ~has(~is_diagonal & (word != "psd"))
    for k in np.flatnonzero(signs * has(~is_diagonal)):
        own = slice(*A.indptr[k : k + 2])
        ends = [starts[block[own]] + np.where(word[own] == "psd", index[own], j[own]) for index in (i, j)]
        touched, local = np.unique(ends, return_inverse=True)
        if len(touched) != is_diagonal[own].sum() or len(touched) > _MOST_ORDER:
            signs[k] = 0
            continue
        values = np.linalg.eigvalsh(csr_array((signs[k] * entries.data[own], tuple(local.reshape(2, -1)))).toarray())
        signs[k] *= values[0] >= -(eps**_ZERO_POWER) * values[-1]
    return signs


def _null_basis(W: np.ndarray) -> csr_array:
    """It is the identity but for the rows of W's pivots, so most constraints stay as sparse as they were."""
    pivots = touched = np.flatnonzero(W.diagonal())
    if np.count_nonzero(W) > len(touched):
        triangle, order = scipy.linalg.qr(W[np.ix_(touched, touched)], mode="r", pivoting=True)
        sizes = np.abs(triangle.diagonal())
        pivots = touched[order[: (sizes > np.finfo(W.dtype).eps ** _ZERO_POWER * sizes[0]).sum()]]
    kept = np.setdiff1d(np.arange(len(W)), pivots)
    basis = np.eye(len(W), dtype=W.dtype)[:, kept]
    basis[pivots] = -np.linalg.solve(W[np.ix_(pivots, pivots)], W[np.ix_(pivots, kept)])
    return csr_array(basis)


def plan_face(structure: Structure, values: Values) -> "Face | None":
    """For a real problem with a linear objective, whose values are known."""
    A, b, blocks = _rows_of(structure, values), np.asarray(values.b), structure.blocks
    weights = _semidefinite_signs(blocks, A, b) / np.maximum(abs(A).max(1).toarray().ravel(), np.finfo(b.dtype).tiny)
    if not weights.any():
        return None
    W, maps, new = (weights @ A).astype(b.dtype), [], []
    for block, start in zip(blocks, block_starts(blocks), strict=False):
        own = W[start : start + block.length].reshape(block.shape)
        if block.cone != "psd":
            maps.append(scipy.sparse.eye_array(block.length, format="csc")[:, np.flatnonzero(own.ravel() == 0)])
            new.append(block._replace(size=int((own == 0).sum())) if own.any() else block)
        elif (V := _null_basis(own)).nnz ** 2 > _MOST_ENTRIES:
            return None
        else:
            maps.append(scipy.sparse.kron(V, V, "coo"))
            new.append(block._replace(size=V.shape[1]))
    spread = scipy.sparse.block_diag(maps, "csr", b.dtype)
    if not spread.shape[1] or np.diff(spread.indptr)[A.indices].sum() > _MOST_ENTRIES:
        return None
    rows = A @ spread
    rows = rows.multiply(abs(rows) > np.finfo(b.dtype).eps ** _ZERO_POWER * (abs(A) @ abs(spread))).tocsr()
    rows.eliminate_zeros()
    kept = np.flatnonzero(np.diff(rows.indptr))
    if not len(kept) or np.delete(b, kept).any():
        return None
    return Face(structure, tuple(block for block in new if block.size), spread, A, weights, kept, rows[kept])


class Face(Rewriting):
    """It holds only for the values that it was planned from."""

    def __init__(
        self,
        old: Structure,
        blocks: tuple[Block, ...],
        spread: csr_array,
        A: csr_array,
        weights: np.ndarray,
        kept: np.ndarray,
        rows: csr_array,
    ) -> None:
        self._old, self._spread, self._A, self._weights, self._kept = old, spread, A, weights, kept
        entries = rows.tocoo()
        self.structure, order = sparse_structure(blocks, len(kept), entries.row, entries.col)
        self._values = entries.data[order]

    def forward(self, request: Request) -> Request:
        C, _, b, _ = on_host(request.values)
        return request._replace(values=Values.of(C @ self._spread, self._values, b[self._kept]))

    def warm(self, warm: Warm) -> None:
        return None

    def back(self, request: Request, answer: Answer) -> Answer:
        answer, request = on_host((answer, request))
        C, X, y = request.values.C, self._spread @ answer.Z.X, np.zeros_like(request.values.b)
        C = (C + C[transposed_places(self._old.blocks, np.arange(len(C)), ("psd",))]) / 2
        y[self._kept], best = answer.Z.y, None
        size = max(np.abs(C - y @ self._A).max(), np.finfo(y.dtype).tiny)
        for decade in range(_DECADES):
            moved = (y - size * 10.0**decade * self._weights).astype(y.dtype)
            found = judged_again(self._old, request, Variables.of(X, moved, C - moved @ self._A), answer)
            best = found if best is None or found.error < best.error else best
            if best.error <= request.tol:
                break
        assert best is not None
        return best

    def __str__(self) -> str:
        return f"Presolve confined X to the face that {np.count_nonzero(self._weights)} of the rows show."

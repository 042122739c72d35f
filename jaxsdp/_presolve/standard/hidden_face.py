"""Withdraw a verdict that rests on a part of X or S which a combination of rows forces to vanish.

The answer alone cannot show that. With a duality gap of 1, X and y can be of moderate size and meet
every equation to 1e-10. So the face is sought in the data, which only a small problem can afford.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxsdp._backend.threads import fewer_blas_threads
from jaxsdp._backend.tracing import Numeric, on_host
from jaxsdp._cones import MATRIX_WORDS
from jaxsdp._core.results import Answer, Request
from jaxsdp._data.layout import block_starts, runs, transposed_places
from jaxsdp._data.low_rank import as_variables
from jaxsdp._data.residual import Variables
from jaxsdp._data.status import Status, is_solved
from jaxsdp._data.structure import Structure, Values, list_entries, weight_places, with_dense_cost
from jaxsdp._presolve.rewriting import Rewriting
from jaxsdp._presolve.standard.reduction import LEAST_LENGTH, smallest_face
from jaxsdp._presolve.standard.vanishing import locate

_SEARCHED_WORDS = (*MATRIX_WORDS, "nonneg")
_MOST_WORK = 1e7  # products in one Newton step of the search, so that it takes well under a second
_ROUND_OFFS = 30.0  # in ε times an equation's terms
_REGULAR_POWER = 1 / 4  # of ε: the second root of a residual that is all round-off
_EQUILIBRATIONS = 8  # each halves the decades that are left


def _is_affordable(structure: Structure, rows: int) -> bool:
    blocks = runs(structure.blocks)
    order = sum(count * block.size for block, count in blocks if block.cone in _SEARCHED_WORDS)
    entries = max(order**2, sum(count * block.length for block, count in blocks))
    return rows * entries * (rows + order) <= _MOST_WORK


def may_hide_face(structure: Structure) -> bool:
    """Whether there is a matrix, and the search is affordable. Without one a face does no harm."""
    has_matrix = any(block.cone in MATRIX_WORDS for block, _ in runs(structure.blocks))
    return has_matrix and structure.m > 0 and _is_affordable(structure, structure.m)


class _Entries:
    """Where the caller's entries lie in one block-diagonal Hermitian matrix."""

    def __init__(self, structure: Structure) -> None:
        places = np.arange(block_starts(structure.blocks)[-1])
        self.first, self.second, self.word = locate(structure, places)
        self.is_searched = np.isin(self.word, _SEARCHED_WORDS)
        self.real_mirror = transposed_places(structure.blocks, places, ("psd",))
        self._complex_mirror = transposed_places(structure.blocks, places, ("hermitian",))
        ends = np.stack([self.first, self.second])[:, self.is_searched]
        indices = np.unique(ends)
        self._order = len(indices)
        self._i, self._j = np.searchsorted(indices, ends)

    def stored(self, x: np.ndarray) -> np.ndarray:
        """In float64, the real numbers that stand for the Hermitian part of the caller's."""
        if np.iscomplexobj(x):
            x = (x.real + x.imag + (x.real - x.imag)[..., self._complex_mirror]) / 2
        return (x.astype(float) + x[..., self.real_mirror]) / 2

    def as_matrix(self, x: np.ndarray) -> np.ndarray:
        matrix = np.zeros((*x.shape[:-1], self._order, self._order))
        matrix[..., self._i, self._j] = x[..., self.is_searched]
        if "hermitian" in self.word:  # P + iR is stored as P + R
            return (matrix + matrix.mT) / 2 + 1j * (matrix - matrix.mT) / 2
        return matrix

    def with_matrix(self, x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        x = x.copy()
        x[..., self.is_searched] = (matrix.real + matrix.imag)[..., self._i, self._j]
        return x


class _Side(NamedTuple):
    """Either side in the primal's form: minimise cost·point with rows·point = sides."""

    rows: np.ndarray  # of about unit length
    sides: np.ndarray
    cost: np.ndarray
    point: np.ndarray
    is_ray: bool
    must_cancel: np.ndarray  # the entries that may have either sign
    equations: np.ndarray  # each row as a combination of the caller's equations
    misses: np.ndarray  # of those equations, with their round-off


class HiddenFaceCheck(Rewriting):
    """For a plain call. It leaves the problem whole. See `Sieve` for `answers_with_y`.

    Args:
        rounded_to: The narrowest type that the data have had.
    """

    def __init__(self, structure: Structure, rounded_to: np.dtype, answers_with_y: bool) -> None:
        self._structure = structure
        self._round_off = _ROUND_OFFS * float(np.finfo(rounded_to).eps)
        self._rounded_to = rounded_to
        self._answers_with_y = answers_with_y

    def forward(self, request: Request) -> Request:
        return request

    def back(self, request: Request, answer: Answer) -> Answer:
        status, centered, error = on_host((answer.status, answer.centered, answer.error))
        # Only the ray of the caller's own variables claims a value that a face can refute.
        unbounded = Status.PRIMAL_INFEASIBLE if self._answers_with_y else Status.DUAL_INFEASIBLE
        is_ray = bool(status == unbounded)
        if not (is_solved(status) or is_ray):
            return answer
        request = on_host(request)
        values = with_dense_cost(self._structure, request.values)[1]
        Z = on_host(as_variables(answer.Z))
        entries = self._structure.planned(_Entries)
        if status == Status.OPTIMAL and centered and _is_regular(entries, values, Z):
            return answer
        with fewer_blas_threads():
            sides = self._sides(entries, values, Z, is_ray)
            shares = [self._reliance(entries, side) for side in sides]
        # The square counts as an error, as in `judged_by_reliance`. No attempt on this face
        # follows, so it decides only whether there is a verdict.
        square = max(shares, default=0) ** 2
        if square <= np.sqrt(request.tol):
            return answer
        return _withdrawn(answer, np.maximum(error, square).astype(error.dtype), is_ray)

    def _sides(
        self,
        entries: _Entries,
        values: Values,
        Z: Variables,
        is_ray: bool,
    ) -> Iterator[_Side]:
        """In units that equilibrate A."""
        structure = self._structure
        A = np.zeros((structure.m, len(entries.word)), values.A.dtype)
        np.add.at(A, list_entries(structure), np.ravel(values.A))
        A, C, X, S = (entries.stored(np.asarray(part)) for part in (A, values.C, Z.X, Z.S))
        if values.Q is not None:
            C += entries.stored(np.append(values.Q, 0)[weight_places(structure)] * X)
        row_units, column_units = _equilibrating_units(entries, A)
        A = A / row_units[:, None] / column_units
        b = np.asarray(values.b) / row_units
        y = np.asarray(Z.y) * row_units
        C = C / column_units
        S = S / column_units
        X = X * column_units

        if not (is_ray and self._answers_with_y):
            target = b * (not is_ray)
            misses = np.abs(A @ X - target) + self._round_off * (np.abs(A) @ np.abs(X))
            yield _Side(A, b, C, X, is_ray, ~entries.is_searched, np.eye(len(b)), misses)

        if (self._answers_with_y or not is_ray) and _is_affordable(structure, _dimension(entries)):
            target = C * (not is_ray)
            terms = np.abs(y) @ np.abs(A) + np.abs(target)
            misses = np.abs(y @ A + S - target) + self._round_off * terms
            rows = _null_rows(entries, A)
            must_cancel = ~entries.is_searched & (entries.word != "free")
            cost = np.linalg.lstsq(A, b)[0]
            yield _Side(rows, rows @ C, cost, S, is_ray, must_cancel, rows, misses)

    def _reliance(self, entries: _Entries, side: _Side) -> float:
        """The share of the objective that the point loses on the face, or 1 if that is empty."""
        size = float(np.linalg.norm(side.sides))
        if size == 0 and not side.is_ray:  # then zero is feasible, and it lies on every face
            return 0.0
        # With one more index, which holds the size, the sides become part of the rows.
        matrices = _bordered(entries.as_matrix(side.rows), -side.sides * _share(1.0, size))
        point = _bordered(entries.as_matrix(side.point), size * (not side.is_ray))

        def is_within_misses(weights: np.ndarray, W: np.ndarray) -> bool:
            """Otherwise the point itself shows that there is an interior, however thin."""
            explained = np.abs(weights @ side.equations) @ side.misses
            return bool(np.vdot(W, point).real <= 2 * explained)

        others = side.rows[:, side.must_cancel]
        face = smallest_face(matrices, others, self._rounded_to, is_within_misses)
        if face.shape[1] == len(face):
            return 0.0
        projector = face @ face.conj().T

        def on_face(x: np.ndarray) -> np.ndarray:
            matrix = projector[:-1, :-1] @ entries.as_matrix(x) @ projector[:-1, :-1]
            return entries.with_matrix(x, matrix)

        move = on_face(side.point) - side.point
        objective = abs(side.cost @ side.point)
        if side.is_ray:
            return _share(abs(side.cost @ move), objective)
        if projector[-1, -1].real < 1 / 2:
            return 1.0
        move -= np.linalg.lstsq(on_face(side.rows), side.rows @ move, LEAST_LENGTH)[0]
        return _share(abs(side.cost @ move), objective + size * np.linalg.norm(side.cost))


def _bordered(matrices: np.ndarray, corners: np.ndarray | float) -> np.ndarray:
    bordered = np.pad(matrices, [(0, 0)] * (matrices.ndim - 2) + [(0, 1), (0, 1)])
    bordered[..., -1, -1] = corners
    return bordered


def _withdrawn(answer: Answer, error: Numeric, is_ray: bool) -> Answer:
    if is_ray:  # it has no value
        unknown = np.full_like(error, np.nan)
        answer = answer._replace(primal_objective=unknown, dual_objective=unknown)  # type: ignore[arg-type]
    return answer.with_status(np.asarray(Status.STALLED, np.int32), error)  # type: ignore[arg-type]


def _is_regular(entries: _Entries, values: Values, Z: Variables) -> bool:
    """The quick test that spares most problems the search: X + S is well conditioned.

    A point that is far off its face is huge, or has eigenvalues at each root of its residuals.
    """
    C, A, b = (float(np.abs(part).max(initial=0)) for part in values[:3])
    total = _share(A, b) * np.asarray(Z.X) + _share(1.0, C) * np.asarray(Z.S)
    spectrum = np.linalg.eigvalsh(entries.as_matrix(total))
    return bool(spectrum[0] > np.finfo(total.dtype).eps ** _REGULAR_POWER * spectrum[-1])


def _share(part: float, whole: float) -> float:
    return part / whole if whole > 0 else 0.0


def _equilibrating_units(entries: _Entries, A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of the rows and the entries, by Ruiz's method. They keep a matrix semidefinite."""
    columns = np.ones(A.shape[1])
    for _ in range(_EQUILIBRATIONS):
        sizes = np.abs(A / _lengths(A / columns)[:, None] / columns).max(0)
        largest = np.zeros_like(sizes)
        np.maximum.at(largest, entries.first, sizes)
        np.maximum.at(largest, entries.second, sizes)
        factors = np.where(largest > 0, largest, 1) ** 0.25
        columns *= factors[entries.first] * factors[entries.second]
    return _lengths(A / columns), columns


def _lengths(rows: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(rows, axis=1)
    return np.where(lengths > 0, lengths, 1)


def _dimension(entries: _Entries) -> int:
    return int(np.count_nonzero(entries.real_mirror >= np.arange(len(entries.word))))


def _null_rows(entries: _Entries, A: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the symmetric X with A(X) = 0. Each gives an equation of S alone."""
    places = np.arange(len(entries.word))
    symmetric = entries.stored(np.eye(len(places))[entries.real_mirror >= places])
    symmetric /= _lengths(symmetric)[:, None]
    return scipy.linalg.null_space(A @ symmetric.T).T @ symmetric

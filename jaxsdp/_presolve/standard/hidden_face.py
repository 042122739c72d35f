"""Withdraw a verdict that rests on a part of X or S which a combination of rows forces to vanish.

Such a problem has no strictly feasible point: its feasible set lies on a face of the cone, and a
point just off that face can have a very different objective. The residuals cannot show that. With
a duality gap of 1, X and y can be of moderate size and meet every equation to 1e-10. So the face is
sought in the data by facial reduction, which only a small problem can afford. If the objective
changes too much when the answer is moved onto the face, the status becomes STALLED.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from jaxsdp._backend.threads import fewer_blas_threads
from jaxsdp._backend.tracing import on_host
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
# One Newton step of the search may take this many products, which is well under a second.
_MOST_WORK = 1e7
# An equation's round-off is taken as this many ε times the size of its terms.
_ROUND_OFFS = 30.0
# X + S counts as well conditioned if its extreme eigenvalues have a ratio above ε to this power.
# That is what two square roots make of a residual that is all round-off.
_REGULAR_POWER = 1 / 4
# Ruiz's method runs for this many rounds. Each halves the logarithm of the imbalance.
_EQUILIBRATIONS = 8


def _is_affordable(structure: Structure, rows: int) -> bool:
    """Return whether a search among so many rows stays within `_MOST_WORK`."""
    blocks = runs(structure.blocks)
    order = sum(count * block.size for block, count in blocks if block.cone in _SEARCHED_WORDS)
    entries = max(order**2, sum(count * block.length for block, count in blocks))
    return rows * entries * (rows + order) <= _MOST_WORK


def may_hide_face(structure: Structure) -> bool:
    """Return whether the problem has a matrix block and is small enough to search for a face.

    Without a matrix block, a face does no harm.
    """
    has_matrix = any(block.cone in MATRIX_WORDS for block, _ in runs(structure.blocks))
    return has_matrix and structure.m > 0 and _is_affordable(structure, structure.m)


class _Entries:
    """Where the caller's entries lie in one block-diagonal Hermitian matrix.

    That matrix holds the matrix blocks and the nonnegative variables, which are the *searched*
    entries. All methods work on the last axis of their arrays.
    """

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
        """Return the Hermitian part of x as real float64 entries, with P + iR stored as P + R."""
        if np.iscomplexobj(x):
            x = (x.real + x.imag + (x.real - x.imag)[..., self._complex_mirror]) / 2
        return (x.astype(float) + x[..., self.real_mirror]) / 2

    def as_matrix(self, x: np.ndarray) -> np.ndarray:
        """Return the Hermitian matrix of the searched entries of a stored x."""
        matrix = np.zeros((*x.shape[:-1], self._order, self._order))
        matrix[..., self._i, self._j] = x[..., self.is_searched]
        if "hermitian" in self.word:
            return (matrix + matrix.mT) / 2 + 1j * (matrix - matrix.mT) / 2
        return matrix

    def with_matrix(self, x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """Return a copy of x whose searched entries are those of the matrix."""
        x = x.copy()
        x[..., self.is_searched] = (matrix.real + matrix.imag)[..., self._i, self._j]
        return x


class _Side(NamedTuple):
    """The primal or the dual, in the primal's form: minimise cost·point with rows·point = sides.

    The point is X for the primal and S for the dual. `sides` holds the right-hand sides.
    """

    rows: np.ndarray  # of about unit length
    sides: np.ndarray
    cost: np.ndarray
    point: np.ndarray
    is_ray: bool
    must_cancel: np.ndarray  # entries of either sign, where a combination of rows must be zero
    equations: np.ndarray  # each row as a combination of the caller's equations
    misses: np.ndarray  # the absolute residuals of those equations, plus their round-off


class HiddenFaceCheck(Rewriting):
    """Turn a solved or unbounded status into STALLED if the answer relies on leaving a face.

    The problem passes through unchanged. The check runs in NumPy, so the call must not be traced.

    Args:
        rounded_to: The narrowest type that the data have had.
        answers_with_y: Whether y, rather than X, holds the variables of the caller's model.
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
        _, values = with_dense_cost(self._structure, request.values)
        Z = on_host(as_variables(answer.Z))
        entries = self._structure.planned(_Entries)
        if status == Status.OPTIMAL and centered and _is_regular(entries, values, Z):
            return answer
        with fewer_blas_threads():
            sides = self._sides(entries, values, Z, is_ray)
            shares = [self._reliance(entries, side) for side in sides]
        # The squared share counts as an error, as in `judged_by_reliance`. The problem is not
        # solved again on this face, so the answer is either kept as it is or withdrawn.
        square = max(shares, default=0) ** 2
        if square <= np.sqrt(request.tol):
            return answer
        return _withdrawn(answer, np.maximum(error, square).astype(error.dtype), is_ray)

    def _sides(
        self, entries: _Entries, values: Values, Z: Variables, is_ray: bool
    ) -> Iterator[_Side]:
        """Yield the primal and then the dual as a `_Side`, in units that equilibrate A.

        For a ray, only the side that holds it is yielded. The dual is skipped if it is too large.
        """
        structure = self._structure
        A = np.zeros((structure.m, len(entries.word)), values.A.dtype)
        np.add.at(A, list_entries(structure), np.ravel(values.A))
        A, C, X, S = (entries.stored(np.asarray(part)) for part in (A, values.C, Z.X, Z.S))
        if values.Q is not None:  # The objective's gradient at X stands in for the cost.
            C += entries.stored(np.append(values.Q, 0)[weight_places(structure)] * X)
        row_units, column_units = _equilibrating_units(entries, A)
        A = A / row_units[:, None] / column_units
        b = np.asarray(values.b) / row_units
        y = np.asarray(Z.y) * row_units
        C = C / column_units
        S = S / column_units
        X = X * column_units

        has_primal = not (is_ray and self._answers_with_y)
        has_dual = not is_ray or self._answers_with_y
        if has_primal:
            target = np.zeros_like(b) if is_ray else b
            yield _Side(
                rows=A,
                sides=b,
                cost=C,
                point=X,
                is_ray=is_ray,
                must_cancel=~entries.is_searched,
                equations=np.eye(len(b)),
                misses=np.abs(A @ X - target) + self._round_off * (np.abs(A) @ np.abs(X)),
            )
        if has_dual and _is_affordable(structure, _dimension(entries)):
            target = np.zeros_like(C) if is_ray else C
            terms = np.abs(y) @ np.abs(A) + np.abs(target)
            rows = _null_rows(entries, A)
            # For any X₀ with A(X₀) = b, the dual objective bᵀy is a constant minus X₀·S.
            X0 = np.linalg.lstsq(A, b)[0]
            yield _Side(
                rows=rows,
                sides=rows @ C,
                cost=X0,
                point=S,
                is_ray=is_ray,
                must_cancel=~entries.is_searched & (entries.word != "free"),
                equations=rows,
                misses=np.abs(y @ A + S - target) + self._round_off * terms,
            )

    def _reliance(self, entries: _Entries, side: _Side) -> float:
        """Return the relative change of the objective when the point is moved onto the face.

        It is 0 if no face is found, and 1 if the face shows that this side is infeasible.
        """
        size = float(np.linalg.norm(side.sides))
        if size == 0 and not side.is_ray:
            return 0.0  # Zero is feasible, and it lies on every face.
        # Make the equations homogeneous: each matrix gets a corner entry for its right-hand side.
        matrices = _bordered(entries.as_matrix(side.rows), -side.sides * _share(1.0, size))
        point = _bordered(entries.as_matrix(side.point), 0.0 if side.is_ray else size)

        def is_within_misses(weights: np.ndarray, W: np.ndarray) -> bool:
            """Return whether the point's residuals can explain its inner product with W.

            If they cannot, the point itself shows that there is an interior, however thin.
            """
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
            return 1.0  # The corner must vanish, but the equations need it to be positive.
        # Within the face, make up for what the move has done to the equations.
        move -= np.linalg.lstsq(on_face(side.rows), side.rows @ move, LEAST_LENGTH)[0]
        return _share(abs(side.cost @ move), objective + size * np.linalg.norm(side.cost))


def _bordered(matrices: np.ndarray, corners: np.ndarray | float) -> np.ndarray:
    """Give each matrix a last row and column, which are zero but for the corner."""
    bordered = np.pad(matrices, [(0, 0)] * (matrices.ndim - 2) + [(0, 1), (0, 1)])
    bordered[..., -1, -1] = corners
    return bordered


def _withdrawn(answer: Answer, error: Any, is_ray: bool) -> Answer:
    """Return the answer as STALLED. A ray that is withdrawn leaves no objective to report."""
    if is_ray:
        unknown: Any = np.full_like(error, np.nan)
        answer = answer._replace(primal_objective=unknown, dual_objective=unknown)
    stalled: Any = np.asarray(Status.STALLED, np.int32)
    return answer.with_status(stalled, error)


def _is_regular(entries: _Entries, values: Values, Z: Variables) -> bool:
    """Return whether the scaled X + S is well conditioned, which spares most problems the search.

    A point that is far off its face fails this test. Either it is huge, or it has small eigenvalues
    near the square root, the fourth root and so on of its residuals.
    """
    C_size = float(np.abs(values.C).max(initial=0))
    A_size = float(np.abs(values.A).max(initial=0))
    b_size = float(np.abs(values.b).max(initial=0))
    total = _share(A_size, b_size) * np.asarray(Z.X) + _share(1.0, C_size) * np.asarray(Z.S)
    spectrum = np.linalg.eigvalsh(entries.as_matrix(entries.stored(total)))
    return bool(spectrum[0] > np.finfo(total.dtype).eps ** _REGULAR_POWER * spectrum[-1])


def _share(part: float, whole: float) -> float:
    """Return part / whole, or zero if the whole is zero."""
    return part / whole if whole > 0 else 0.0


def _equilibrating_units(entries: _Entries, A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the divisors of A's rows and of its columns that equilibrate it, by Ruiz's method.

    Entry (i, j) of a matrix gets a product of factors for i and for j, which keeps it semidefinite.
    """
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
    """Return the rows' lengths, with 1 for an empty row."""
    lengths = np.linalg.norm(rows, axis=1)
    return np.where(lengths > 0, lengths, 1)


def _dimension(entries: _Entries) -> int:
    """Return the number of independent entries of X, which bounds the dual side's rows."""
    return int(np.count_nonzero(entries.real_mirror >= np.arange(len(entries.word))))


def _null_rows(entries: _Entries, A: np.ndarray) -> np.ndarray:
    """Return, as rows, an orthonormal basis of the symmetric N with A(N) = 0.

    Each N gives the equation N·S = N·C, which is the dual's constraint with y eliminated.
    """
    places = np.arange(len(entries.word))
    symmetric = entries.stored(np.eye(len(places))[entries.real_mirror >= places])
    symmetric /= _lengths(symmetric)[:, None]
    return scipy.linalg.null_space(A @ symmetric.T).T @ symmetric

"""Turn a problem with slacks into a model in its other variables.

A file in the Conic Benchmark Format becomes a problem with a slack for each constraint. As a model
it goes through the presolve of models, which may put it into a much smaller dual form.

Let u list the entries of X, with only the upper triangle of a matrix. An entry of a cone is a slack
if it costs nothing and is in just one row of A. That row defines it, and the entries that are left
are the model's variables x. So u = Gx + h, and the model asks for u to be in the cones and to meet
the other rows of A.

On the way back that formula gives X, and the cones' multipliers give S. A row that defines a slack
gets its y from the slack's dual equation, coefficient·y + S = 0. The point is then judged again.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from jaxsdp._backend.tracing import on_host
from jaxsdp._core.results import Answer, Request, Warm
from jaxsdp._data.layout import Block, transposed_places
from jaxsdp._data.residual import Variables
from jaxsdp._data.structure import Structure, Values, list_entries
from jaxsdp._presolve.affine import Affine, Symbols
from jaxsdp._presolve.chain import Inputs, Reading
from jaxsdp._presolve.matrix import Matrix
from jaxsdp._presolve.model import Model
from jaxsdp._presolve.placing import place_rows
from jaxsdp._presolve.program import Program, row_count
from jaxsdp._presolve.rewriting import Rewriting
from jaxsdp._presolve.standard.evidence import judged_again

_LINEAR_WORDS = ("free", "nonneg")


class _Slacks(NamedTuple):
    """For each slack, its place in u, the row that defines it, and its coefficient there."""

    place: np.ndarray
    row: np.ndarray
    coefficient: np.ndarray


class AsModel(Rewriting):
    """The model of a real problem with a linear objective. It holds only for the given values."""

    def __init__(self, structure: Structure, values: Values) -> None:
        blocks = structure.blocks
        placing = place_rows(blocks)
        self._old = structure
        self._copies = placing.copies
        self._X_from_u = _symmetric_filling(blocks, placing.reading)

        # Write the problem in u.
        b = np.asarray(values.b, float)
        A_in_X = csr_array((np.ravel(values.A), list_entries(structure)), (len(b), len(values.C)))
        A = A_in_X @ self._X_from_u
        A.eliminate_zeros()
        c = values.C @ self._X_from_u
        words = np.repeat([block.cone for block in blocks], list(map(row_count, blocks)))

        # Solve for the slacks, which gives u = Gx + h.
        slacks = _find_slacks(A, may_be_slack=(c == 0) & (words != "free"))
        variables = np.setdiff1d(np.arange(len(c)), slacks.place)
        solving = csr_array((1 / slacks.coefficient, (slacks.place, slacks.row)), A.shape[::-1])
        self._slacks = slacks
        self._G = eye_array(len(c), format="csc")[:, variables] - solving @ A[:, variables]
        self._h = solving @ b

        # The model's rows are the other rows of A, then u's nonnegative entries, then its cones.
        self._equalities = np.setdiff1d(np.arange(len(b)), slacks.row)
        inequalities = np.flatnonzero(words == "nonneg")
        self._in_cones = np.append(inequalities, np.flatnonzero(~np.isin(words, _LINEAR_WORDS)))
        G = vstack([A[self._equalities][:, variables], self._G.tocsr()[self._in_cones]], "coo")
        self._program = Program(
            Symbols(0),
            c=Affine.of(c[variables]),
            d=Affine.of([0.0]),
            G=Matrix.of(G.shape, G.row, G.col, G.data),
            h=Affine.of(np.append(-b[self._equalities], self._h[self._in_cones])),
            weights=Affine.of([]),
            equalities=len(self._equalities),
            inequalities=len(inequalities),
            cones=tuple(block for block in blocks if block.cone not in _LINEAR_WORDS),
        )
        self.model = Model(self._read)

    def _read(self, holds_weights: bool) -> Reading:
        return Reading(self._program, held=Matrix.of((0, len(self._program.c)), [], [], 1.0))

    def forward(self, request: Request) -> Request:
        no_parameters = np.zeros(0, request.values.b.dtype)
        return request._replace(values=Inputs(no_parameters), varying=None)

    def warm(self, warm: Warm) -> None:
        return None

    def back(self, request: Request, answer: Answer) -> Answer:
        x = on_host(answer.Z.x)
        z = on_host(answer.Z.z)
        count = len(self._equalities)
        multipliers_of_u = np.zeros(len(self._h))
        multipliers_of_u[self._in_cones] = z[count:]
        y = np.zeros(self._old.m)
        y[self._equalities] = z[:count]
        y[self._slacks.row] = -multipliers_of_u[self._slacks.place] / self._slacks.coefficient
        X = self._X_from_u @ (self._G @ x + self._h)
        S = self._X_from_u @ (multipliers_of_u / self._copies)
        Z = Variables.of(*(part.astype(x.dtype) for part in (X, y, S)))
        return judged_again(self._old, on_host(request), Z, answer)


def _symmetric_filling(blocks: tuple[Block, ...], reading: Matrix) -> csr_array:
    """Return the map from u to X, which copies each matrix's upper triangle into both triangles."""
    upper = csr_array((reading.values.constant, (reading.row, reading.column)), reading.shape)
    mirror = transposed_places(blocks, np.arange(reading.shape[1]), ("psd",))
    return ((upper + upper[:, mirror]) > 0).T.astype(float)


def _find_slacks(A: csr_array, may_be_slack: np.ndarray) -> _Slacks:
    """Choose at most one slack for each row, among the marked columns that have a single entry."""
    entries = A.tocoo()
    is_slack = may_be_slack & (np.bincount(entries.col, minlength=A.shape[1]) == 1)
    # A file's slacks are its last columns, so each row takes its last candidate.
    last_first = np.flatnonzero(is_slack[entries.col])[::-1]
    _, first_of_row = np.unique(entries.row[last_first], return_index=True)
    chosen = last_first[first_of_row]
    return _Slacks(entries.col[chosen], row=entries.row[chosen], coefficient=entries.data[chosen])

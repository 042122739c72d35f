"""A problem with slacks as a model in its other variables, which presolve may then put into the dual form."""

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from jaxsdp._backend.tracing import on_host
from jaxsdp._core.results import Answer, Request, Warm
from jaxsdp._data.layout import transposed_places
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


class AsModel(Rewriting):
    """For a real problem with a linear objective. It holds only for the values that it was planned from.

    An entry of X in a cone is a slack if it costs nothing and is in one row. That row then defines it.
    """

    def __init__(self, structure: Structure, values: Values) -> None:
        blocks = structure.blocks
        (reading, copies) = place_rows(structure.blocks)
        b = np.asarray(values.b, float)
        upper = csr_array((reading.values.constant, (reading.row, reading.column)), reading.shape)
        mirror = transposed_places(blocks, np.arange(reading.shape[1]), ("psd",))
        self._old = structure
        self._copies = copies
        self._entries = ((upper + upper[:, mirror]) > 0).T.astype(float)
        A = (
            csr_array((np.ravel(values.A), list_entries(structure)), (len(b), reading.shape[1]))
            @ self._entries
        )
        A.eliminate_zeros()
        c = values.C @ self._entries
        words = np.repeat([own.cone for own in blocks], list(map(row_count, blocks)))

        listed = A.tocoo()
        is_slack = (np.bincount(listed.col, minlength=len(c)) == 1) & (c == 0) & (words != "free")
        chosen = np.flatnonzero(is_slack[listed.col])[
            ::-1
        ]  # the last of a row, where a file's slacks are
        chosen = chosen[np.unique(listed.row[chosen], return_index=True)[1]]
        self._rows = listed.row[chosen]
        self._slacks = listed.col[chosen]
        self._factors = listed.data[chosen]
        variables = np.setdiff1d(np.arange(len(c)), self._slacks)
        self._equations = np.setdiff1d(np.arange(len(b)), self._rows)
        solving = csr_array((1 / self._factors, (self._slacks, self._rows)), A.shape[::-1])
        self._G = eye_array(len(c), format="csc")[:, variables] - solving @ A[:, variables]
        self._h = solving @ b

        inequalities = np.flatnonzero(words == "nonneg")
        self._in_cones = np.append(
            inequalities, np.flatnonzero(~np.isin(words, ("free", "nonneg")))
        )
        G = vstack([A[self._equations][:, variables], self._G.tocsr()[self._in_cones]], "coo")
        self._program = Program(
            Symbols(0),
            c=Affine.of(c[variables]),
            d=Affine.of([0.0]),
            G=Matrix.of(G.shape, G.row, G.col, G.data),
            h=Affine.of(np.append(-b[self._equations], self._h[self._in_cones])),
            weights=Affine.of([]),
            equalities=len(self._equations),
            inequalities=len(inequalities),
            cones=tuple(block for block in blocks if block.cone not in ("free", "nonneg")),
        )
        self.model = Model(self._read)

    def _read(self, holds_weights: bool) -> Reading:
        return Reading(self._program, Matrix.of((0, len(self._program.c)), [], [], 1.0))

    def forward(self, request: Request) -> Request:
        return request._replace(values=Inputs(np.zeros(0, request.values.b.dtype)), varying=None)

    def warm(self, warm: Warm) -> None:
        return None

    def back(self, request: Request, answer: Answer) -> Answer:
        (x, z), request = on_host((answer.Z[:2], request))
        s = np.zeros(len(self._h))
        y = np.zeros(self._old.m)
        y[self._equations], s[self._in_cones] = np.split(z, [len(self._equations)])
        y[self._rows] = -s[self._slacks] / self._factors
        parts = self._entries @ (self._G @ x + self._h), y, self._entries @ (s / self._copies)
        return judged_again(
            self._old, request, Variables.of(*(part.astype(x.dtype) for part in parts)), answer
        )

"""Read CVXPY's cone program, either as a function of its parameters or from the numbers that it hands a solver."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
from cvxpy.constraints import PSD
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeDims, ParamConeProg
from scipy.sparse import coo_array

from jaxsdp._backend.indexing import indices
from jaxsdp._backend.tracing import Numeric
from jaxsdp._data.layout import Block, runs
from jaxsdp._errors import InputError
from jaxsdp._presolve.affine import Affine, Symbols
from jaxsdp._presolve.chain import INFINITY, Reading
from jaxsdp._presolve.matrix import Matrix
from jaxsdp._presolve.program import Program
from jaxsdp._presolve.squares import as_squares


class ConeProgram(NamedTuple):
    """Minimise ½xᵀPx + cᵀx + d subject to Gx + h in the cones. Of a matrix it has the upper triangle, by rows."""

    parameters: int
    P: Matrix
    c: Affine
    d: Affine
    G: Matrix
    h: Affine
    equalities: int
    inequalities: int
    cones: tuple[Block, ...]
    batches: tuple[int, ...]  # the number of matrices in each semidefinite constraint

    def read(self, holds_weights: bool) -> Reading:
        n = len(self.c)
        count = len(self.h)
        equalities = self.equalities
        changes = n * (not self.P.values.is_constant.all())
        symbols = Symbols(self.parameters + changes)
        squares, weights, held = as_squares(self.P, symbols, holds_weights)
        c = self.c
        G = self.G
        h = self.h
        if len(held.row):
            change = scipy.sparse.eye_array(n, self.parameters + n, k=self.parameters, format="csr")
            c += Affine(np.zeros(n), change) * (held.row_lengths > 0)
        if len(weights):
            G = Matrix.stacked(
                [G.rows(np.arange(equalities)), squares, G.rows(np.arange(equalities, count))]
            )
            h = Affine.join([h[:equalities], Affine.of(np.zeros(len(weights))), h[equalities:]])
        program = Program(
            symbols, c, self.d, G, h, weights, equalities, self.inequalities, self.cones
        )
        return Reading(program, replace(held, shape=(changes, n)))

    def multipliers(self, z: Numeric) -> Numeric:
        """CVXPY's multipliers, from those of a `Program`."""
        rows, shares = _triangle_rows(self.equalities + self.inequalities, self.cones, self.batches)
        squares = len(z) - len(self.h)
        return z[indices(rows + (rows >= self.equalities) * squares)] * shares.astype(z.dtype)


def _triangle_rows(
    first: int, cones: tuple[Block, ...], batches: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """CVXPY has a row for each entry of a matrix. For each of its rows, ours and its share in it.

    The matrices of one constraint are interleaved there, entry by entry.
    """
    rows = [np.arange(first)]
    shares = [np.ones(first)]
    counts = iter(batches)
    for block, left in runs(cones):
        n = block.size
        if block.cone != "psd":
            rows.append(first + np.arange(n * left))
            shares.append(np.ones(n * left))
            first += n * left
            continue
        low = np.minimum.outer(np.arange(n), np.arange(n))
        high = np.maximum.outer(np.arange(n), np.arange(n))
        while left > 0:
            count = next(counts, 1)
            starts = first + n * (n + 1) // 2 * np.arange(count)
            rows.append(np.add.outer(low * (2 * n - low - 1) // 2 + high, starts).ravel())
            shares.append(np.repeat((1 + np.eye(n)) / 2, count))
            first = rows[-1][-1] + 1
            left = left - count
    return np.concatenate(rows), np.concatenate(shares)


def matrix_batches(parametric: ParamConeProg) -> tuple[int, ...]:
    constraints = () if parametric is None else parametric.constraints
    return tuple(
        constraint.num_cones()
        for constraint in constraints
        if isinstance(constraint, PSD) and constraint.size
    )


def _cone_program(
    dims: ConeDims,
    batches: tuple[int, ...],
    parameters: int,
    P: Matrix,
    c: Affine,
    d: Affine,
    G: Matrix,
    h: Affine,
) -> ConeProgram:
    cones = [block for size, count in runs(dims.soc) for block in [Block("soc", int(size))] * count]
    cones += [Block("psd", int(size)) for size in dims.psd]
    cones += [
        Block("exp", 3 * dims.exp),
        Block("pow", 3 * len(dims.p3d), tuple(map(float, dims.p3d))),
    ]
    blocks = tuple(block for block in cones if block.size)
    infinite = np.flatnonzero(np.isinf(h.constant))
    if (h.constant[infinite] < 0).any() or (
        (infinite < dims.zero) | (infinite >= dims.zero + dims.nonneg)
    ).any():
        raise InputError(
            "the model has an infinite constant that no point can meet; only a slack bound may be infinite"
        )
    h = Affine(np.minimum(h.constant, INFINITY), h.linear) if len(infinite) else h
    if not all(np.isfinite(part.constant).all() for part in (P.values, c, G.values, h)):
        raise InputError(
            "the model's data contains NaN or infinity; only a slack bound may be infinite"
        )
    rows, shares = _triangle_rows(dims.zero + dims.nonneg, blocks, batches)
    count = rows[-1] + 1 if len(rows) else 0
    G = Matrix.of((count, len(c)), rows[G.row], G.column, G.values * shares[G.row])
    used = np.flatnonzero(~h.is_zero)
    return ConeProgram(
        parameters,
        P,
        c,
        d,
        G,
        (h[used] * shares[used]).summed(rows[used], count),
        dims.zero,
        dims.nonneg,
        blocks,
        batches,
    )


def from_numbers(
    dims: ConeDims,
    batches: tuple[int, ...],
    P: coo_array,
    c: np.ndarray,
    d: float,
    A: coo_array,
    b: Numeric,
) -> ConeProgram:
    """CVXPY's solvers get Ax + s = b."""
    n = len(c)
    P = scipy.sparse.coo_array((n, n) if P is None else P)
    A = scipy.sparse.coo_array(A)
    if A.shape != (len(b), n) or P.shape != (n, n):
        raise InputError(
            f"the data does not fit together: A has shape {A.shape}, b {np.shape(b)} and c {np.shape(c)}"
        )
    G = Matrix(A.shape, A.row, A.col, Affine.of(-A.data))
    return _cone_program(
        dims,
        batches,
        0,
        Matrix.of((n, n), P.row, P.col, P.data),
        Affine.of(c),
        Affine.of([d]),
        G,
        Affine.of(b),  # type: ignore[arg-type]
    )


def from_parametric(parametric: ParamConeProg) -> ConeProgram:
    """Take apart a `ParamConeProg`. Its tensors map the parameters, and then a 1, to matrices by columns."""
    n = parametric.x.size
    count = parametric.total_param_size

    def unfold(tensor: object, width: int) -> Matrix:
        listed = scipy.sparse.coo_array((0, count + 1) if tensor is None else tensor)
        keys, entry = np.unique(listed.row.astype(np.int64), return_inverse=True)
        values = scipy.sparse.csr_array((listed.data, (entry, listed.col)), (len(keys), count + 1))
        values.eliminate_zeros()
        height = listed.shape[0] // width
        column, row = np.divmod(keys, max(height, 1))
        return Matrix.of(
            (height, width),
            row,
            column,
            Affine(values[:, [count]].toarray()[:, 0], values[:, :count]),
        )

    def last_column(matrix: Matrix) -> Affine:
        part = matrix.only(matrix.column == matrix.shape[1] - 1)
        return part.values.summed(part.row, matrix.shape[0])

    cost = last_column(unfold(parametric.q, 1))
    rows = unfold(parametric.A, n + 1)
    P = replace(unfold(parametric.P, n), shape=(n, n))
    G = replace(rows.only(rows.column < n), shape=(rows.shape[0], n))
    return _cone_program(
        parametric.cone_dims,
        matrix_batches(parametric),
        count,
        P,
        cost[:n],
        cost[n:],
        G,
        last_column(rows),
    )

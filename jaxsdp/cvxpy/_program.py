"""Read CVXPY's cone program, as a function of its parameters or from the numbers for a solver.

CVXPY's rows come in this order: equations, inequalities, second-order cones, semidefinite cones,
exponential cones and power cones. It has a row for every entry of a semidefinite matrix, whereas
we keep only the upper triangle.
"""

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
    """The program to minimise ½xᵀPx + cᵀx + d subject to Gx + h in the cones.

    Every coefficient is an affine function of the parameters.

    Attributes:
        parameters: The number of parameters.
        equalities: The number of rows that must be zero. They come first.
        inequalities: The number of rows that must be nonnegative. They come next.
        cones: The cones of the other rows. A matrix is its upper triangle, row by row.
        batches: The number of matrices in each of CVXPY's semidefinite constraints.
    """

    parameters: int
    P: Matrix
    c: Affine
    d: Affine
    G: Matrix
    h: Affine
    equalities: int
    inequalities: int
    cones: tuple[Block, ...]
    batches: tuple[int, ...]

    def read(self, holds_weights: bool) -> Reading:
        """Convert to the presolver's `Program`, in which xᵀPx is a weighted sum of squared rows.

        Those rows go between the equations and the inequalities. See `as_squares` for
        `holds_weights`, and for the part of P that is held. The derivative in that part enters as a
        change of c, for which each variable gets one more input after the parameters.
        """
        n = len(self.c)
        cost_changes = 0 if self.P.values.is_constant.all() else n
        symbols = Symbols(self.parameters + cost_changes)
        squares, weights, held = as_squares(self.P, symbols, holds_weights)
        c = self.c
        if len(held.row):
            change = scipy.sparse.eye_array(n, self.parameters + n, k=self.parameters, format="csr")
            c += Affine(np.zeros(n), change) * (held.row_lengths > 0)
        G = self.G
        h = self.h
        equalities = self.equalities
        if len(weights):
            equations = G.rows(np.arange(equalities))
            other_rows = G.rows(np.arange(equalities, len(h)))
            G = Matrix.stacked([equations, squares, other_rows])
            h = Affine.join([h[:equalities], Affine.of(np.zeros(len(weights))), h[equalities:]])
        program = Program(
            symbols, c, self.d, G, h, weights, equalities, self.inequalities, self.cones
        )
        return Reading(program, replace(held, shape=(cost_changes, n)))

    def multipliers(self, z: Numeric) -> Numeric:
        """Convert the multipliers of the `Program` that `read` gives to those of CVXPY's rows."""
        rows, shares = _triangle_rows(self.equalities + self.inequalities, self.cones, self.batches)
        squared_rows = len(z) - len(self.h)
        places = np.where(rows >= self.equalities, rows + squared_rows, rows)
        return z[indices(places)] * shares.astype(z.dtype)


def _triangle_rows(
    linear_rows: int, cones: tuple[Block, ...], batches: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Map each of CVXPY's rows to ours.

    Returns:
        For each of CVXPY's rows, our row and its share in that row. The share is ½ for an entry
        off a matrix's diagonal, since our row is the mean of two, and otherwise 1.
    """
    rows = [np.arange(linear_rows)]
    shares = [np.ones(linear_rows)]
    next_row = linear_rows
    batch_sizes = iter(batches)
    for block, count in runs(cones):
        n = block.size
        if block.cone != "psd":
            rows.append(next_row + np.arange(n * count))
            shares.append(np.ones(n * count))
            next_row += n * count
            continue
        triangle_length = n * (n + 1) // 2
        i = np.minimum.outer(np.arange(n), np.arange(n))
        j = np.maximum.outer(np.arange(n), np.arange(n))
        place_in_triangle = i * (2 * n - i - 1) // 2 + j
        while count > 0:
            # CVXPY interleaves the matrices of one constraint, entry by entry.
            batch_size = next(batch_sizes, 1)
            starts = next_row + triangle_length * np.arange(batch_size)
            rows.append(np.add.outer(place_in_triangle, starts).ravel())
            shares.append(np.repeat((1 + np.eye(n)) / 2, batch_size))
            next_row += triangle_length * batch_size
            count -= batch_size
    return np.concatenate(rows), np.concatenate(shares)


def matrix_batches(parametric: ParamConeProg | None) -> tuple[int, ...]:
    """Count the matrices in each semidefinite constraint."""
    constraints = () if parametric is None else parametric.constraints
    return tuple(
        constraint.num_cones()
        for constraint in constraints
        if isinstance(constraint, PSD) and constraint.size
    )


def from_numbers(
    dims: ConeDims,
    batches: tuple[int, ...],
    P: coo_array | None,
    c: np.ndarray,
    d: float,
    A: coo_array,
    b: np.ndarray,
) -> ConeProgram:
    """Read the data that CVXPY gives a solver, whose constraint is that b − Ax is in the cones."""
    n = len(c)
    P = coo_array((n, n) if P is None else P)
    A = coo_array(A)
    if A.shape != (len(b), n) or P.shape != (n, n):
        raise InputError(
            "the data does not fit together: "
            f"A has shape {A.shape}, b {np.shape(b)} and c {np.shape(c)}"
        )
    return _cone_program(
        dims,
        batches,
        parameters=0,
        P=Matrix.of((n, n), P.row, P.col, P.data),
        c=Affine.of(c),
        d=Affine.of([d]),
        G=Matrix(A.shape, A.row, A.col, Affine.of(-A.data)),
        h=Affine.of(b),
    )


def from_parametric(parametric: ParamConeProg) -> ConeProgram:
    """Read CVXPY's program as a function of its parameters."""
    n = parametric.x.size
    parameters = parametric.total_param_size
    c_and_d = _last_column(_unfold(parametric.q, parameters, width=1))
    G_and_h = _unfold(parametric.A, parameters, width=n + 1)
    return _cone_program(
        parametric.cone_dims,
        matrix_batches(parametric),
        parameters,
        P=replace(_unfold(parametric.P, parameters, width=n), shape=(n, n)),
        c=c_and_d[:n],
        d=c_and_d[n:],
        G=replace(G_and_h.only(G_and_h.column < n), shape=(G_and_h.shape[0], n)),
        h=_last_column(G_and_h),
    )


def _unfold(tensor: object, parameters: int, width: int) -> Matrix:
    """Convert one of CVXPY's tensors to a matrix with `width` columns and affine entries.

    A tensor is a sparse matrix. It maps the parameters, followed by a 1, to the entries of the
    matrix, column by column.
    """
    listed = coo_array((0, parameters + 1) if tensor is None else tensor)
    places, entry = np.unique(listed.row.astype(np.int64), return_inverse=True)
    shape = len(places), parameters + 1
    coefficients = scipy.sparse.csr_array((listed.data, (entry, listed.col)), shape)
    coefficients.eliminate_zeros()
    constants = coefficients[:, [parameters]].toarray()[:, 0]
    height = listed.shape[0] // width
    column, row = np.divmod(places, max(height, 1))
    return Matrix.of((height, width), row, column, Affine(constants, coefficients[:, :parameters]))


def _last_column(matrix: Matrix) -> Affine:
    height, width = matrix.shape
    column = matrix.only(matrix.column == width - 1)
    return column.values.summed(column.row, height)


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
    """Check coefficients whose rows are CVXPY's, and fold its matrices into triangles."""
    cones = _cones(dims)
    h = _with_finite_bounds(h, dims)
    if not all(np.isfinite(part.constant).all() for part in (P.values, c, G.values, h)):
        raise InputError(
            "the model's data contains NaN or infinity; only a slack bound may be infinite"
        )
    rows, shares = _triangle_rows(dims.zero + dims.nonneg, cones, batches)
    row_count = rows[-1] + 1 if len(rows) else 0
    nonzero = np.flatnonzero(~h.is_zero)
    return ConeProgram(
        parameters=parameters,
        P=P,
        c=c,
        d=d,
        G=Matrix.of((row_count, len(c)), rows[G.row], G.column, G.values * shares[G.row]),
        h=(h[nonzero] * shares[nonzero]).summed(rows[nonzero], row_count),
        equalities=dims.zero,
        inequalities=dims.nonneg,
        cones=cones,
        batches=batches,
    )


def _cones(dims: ConeDims) -> tuple[Block, ...]:
    """List the cones after the inequalities. All exponential cones are one block, as are powers."""
    cones = []
    for size, count in runs(dims.soc):
        cones += [Block("soc", int(size))] * count
    cones += [Block("psd", int(size)) for size in dims.psd]
    cones.append(Block("exp", 3 * dims.exp))
    cones.append(Block("pow", 3 * len(dims.p3d), tuple(map(float, dims.p3d))))
    return tuple(block for block in cones if block.size)


def _with_finite_bounds(h: Affine, dims: ConeDims) -> Affine:
    """Replace +∞ in an inequality by the presolver's `INFINITY`, and refuse any other infinity."""
    infinite = np.flatnonzero(np.isinf(h.constant))
    if not len(infinite):
        return h
    is_inequality = (infinite >= dims.zero) & (infinite < dims.zero + dims.nonneg)
    if not (is_inequality & (h.constant[infinite] > 0)).all():
        raise InputError(
            "the model has an infinite constant that no point can meet; "
            "only a slack bound may be infinite"
        )
    return Affine(np.minimum(h.constant, INFINITY), h.linear)

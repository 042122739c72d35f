"""Read SeDuMi problems from MATLAB files.

A file asks to minimise Re(cᴴx) subject to Re(Ax) = b, with x in the cones that the struct K lists.
The reader works with At = Aᴴ, which like c has a row for each variable. It adds the constraints for
imaginary parts, turns rotated cones into plain ones, and gives complex scalars two real variables.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import coo_array, csr_array

from jaxsdp._data.layout import Block, block_starts
from jaxsdp._errors import InputError
from jaxsdp._problem import Problem
from jaxsdp.formats import files, matlab
from jaxsdp.formats.entries import (
    MAX_CONSTRAINTS,
    MAX_ENTRIES,
    SparseCost,
    check_size,
    sparse_problem,
)

# These fields of K list the sizes of cones, which come in this order.
_CONE_FIELDS = {"f": "free", "l": "nonneg", "q": "soc", "r": "soc", "s": "psd", "z": "hermitian"}
# These list, from 1, the matrices, the scalar variables and the constraints that are complex.
_COMPLEX_FIELDS = ("scomplex", "xcomplex", "ycomplex")
# Solvers with a similar format use these for exponential, power and other cones.
_FOREIGN_FIELDS = ("e", "ep", "ed", "p", "pd", "m")

Fields = dict[str, list[int]]


def read_sedumi(path: files.PathLike) -> Problem:
    """Read `A` (or `At`), `b`, `c` and `K` from a `.mat` file.

    The problem is to minimise Re(cᴴx) subject to Re(Ax) = b, with x in K. The blocks come in
    SeDuMi's order: f, l, each q, each r, each s and each z. A rotated cone (u, v, w) with
    2uv ≥ ‖w‖² becomes the "soc" block ((u + v)/√2, (u − v)/√2, w). The imaginary parts that
    `K.xcomplex` asks for follow the real parts of their cone, or form a last "free" block. The rows
    of `K.ycomplex` come once more, for Im(Ax) = Im(b).

    Raises:
        InputError: If the file cannot be read. The message names the file and the cause.
    """
    with files.naming(path):
        variables = matlab.load(files.read_bytes(path), ("A", "At", "b", "c", "C", "K"))
        given_A = _matrix(variables, "A", "At")
        given_b = _matrix(variables, "b")
        given_c = _matrix(variables, "c", "C")
        _check_vector("b", given_b, MAX_CONSTRAINTS)
        _check_vector("c", given_c, MAX_ENTRIES)
        K = _fields(variables.get("K"))
        blocks, rotated = _blocks(K)
        starts = block_starts(blocks)
        c = _fitted_cost(given_c.toarray().ravel(), int(starts[-1]))
        At, b = _fitted_constraints(given_A, given_b.toarray().ravel(), len(c))

        # Im(aᴴx) = Re((ia)ᴴx), so a complex constraint's column of At comes again times i.
        complex_rows = _chosen(K, "ycomplex", len(b))
        if len(complex_rows):
            At = scipy.sparse.hstack([At, 1j * At[:, complex_rows]], "csr")
        b = np.append(b.real, b.imag[complex_rows])
        if rotated:
            rotation = _rotation(starts[rotated], len(c))
            At = rotation @ At
            c = rotation @ c

        ours = _real_variables(blocks, rotated, K)
        C = ours.coefficients(c[ours.source], slice(None))
        cost = SparseCost(np.flatnonzero(C), C[C != 0])
        listed = At[ours.source].tocoo()
        values = ours.coefficients(listed.data, listed.row)
        return sparse_problem(
            ours.blocks, cost, row=listed.col, column=listed.row, values=values, b=b
        )


def _matrix(variables: dict[str, np.ndarray], *names: str) -> coo_array:
    """Return the variable that has the first of these names."""
    for name in names:
        if name in variables:
            return matlab.as_matrix(name, variables[name])
    raise InputError(f"there is no variable {names[0]}; a SeDuMi file holds A (or At), b, c and K")


def _check_vector(name: str, vector: coo_array, limit: int) -> None:
    if min(vector.shape) > 1 or max(vector.shape) > limit:
        raise InputError(
            f"{name} must be a vector of at most {limit:,} entries, got shape {vector.shape}"
        )


def _stands_for_zeros(vector: np.ndarray) -> bool:
    """Return whether a vector is empty or the scalar 0, which SeDuMi takes for zeros that fit."""
    return len(vector) <= 1 and not vector.any()


def _fitted_cost(c: np.ndarray, length: int) -> np.ndarray:
    if _stands_for_zeros(c):
        return np.zeros(length)
    if len(c) != length:
        raise InputError(
            f"the fields f, l, q, r, s and z of K describe {length} variables, but c has {len(c)}"
        )
    return c


def _fitted_constraints(A: coo_array, b: np.ndarray, length: int) -> tuple[csr_array, np.ndarray]:
    """Return At and b for so many variables. As in SeDuMi, a square A is At whatever its name."""
    if not A.nnz and not len(b):
        return csr_array((length, 0)), b
    At = A if A.shape[0] == length else A.T.conj()
    if _stands_for_zeros(b) and At.shape[1] <= MAX_CONSTRAINTS:
        b = np.zeros(At.shape[1])
    if At.shape != (length, len(b)):
        raise InputError(
            f"A has shape {A.shape}, which does not fit b of length {len(b)} "
            f"and c of length {length}"
        )
    return At.tocsr(), b


def _fields(K: object) -> Fields:
    """Return the numbers in the known fields of K, without the zeros that SeDuMi uses for none."""
    if K is None:
        raise InputError("there is no variable K; for a linear program, save K.l = length(c)")
    if not isinstance(K, np.ndarray) or not K.dtype.names or K.size != 1:
        raise InputError("K must be a struct with the fields f, l, q, r, s or z")
    fields = {}
    for name in K.dtype.names:
        field = K[name].item()
        field = (field.toarray() if scipy.sparse.issparse(field) else np.asarray(field)).ravel()
        is_numeric = field.dtype.kind in "biuf"
        if name in _FOREIGN_FIELDS and is_numeric and field.any():
            raise InputError(f"K.{name} asks for a cone that SeDuMi files do not have")
        if name in (*_CONE_FIELDS, *_COMPLEX_FIELDS):
            if not (is_numeric and _are_counts(field)):
                raise InputError(f"K.{name} must hold whole numbers that are not negative")
            fields[name] = [int(number) for number in field if number]
    return fields


def _are_counts(field: np.ndarray) -> bool:
    return bool((np.isfinite(field) & (field >= 0) & (field == np.floor(field))).all())


def _chosen(K: Fields, name: str, count: int) -> np.ndarray:
    """Return the items that a field chooses among so many, sorted and counted from 0."""
    chosen = K.get(name, [])
    if max(chosen, default=0) > count:
        raise InputError(
            f"K.{name} has the entry {max(chosen)}, but there are only {count} to choose from"
        )
    return np.unique(np.array(chosen, int)) - 1


def _blocks(K: Fields) -> tuple[tuple[Block, ...], list[int]]:
    """Return the file's blocks, and the numbers of those that are rotated cones."""
    if 1 in K.get("r", []):
        raise InputError("K.r has a cone of size 1, but a rotated cone needs at least 2")
    complex_matrices = set(_chosen(K, "scomplex", len(K.get("s", []))).tolist())
    blocks: list[Block] = []
    rotated = []
    for name, cone in _CONE_FIELDS.items():
        for k, size in enumerate(K.get(name, [])):
            if name == "r":
                rotated.append(len(blocks))
            is_hermitian = name == "s" and k in complex_matrices
            blocks.append(Block("hermitian" if is_hermitian else cone, size))
    if not blocks:
        raise InputError("the fields f, l, q, r, s and z of K describe 0 variables")
    check_size(tuple(blocks))
    return tuple(blocks), rotated


def _rotation(first: np.ndarray, length: int) -> csr_array:
    """Return the symmetric, orthogonal map that mixes each entry in `first` with the next one."""
    diagonal = np.ones(length)
    diagonal[first] = 0.5**0.5
    diagonal[first + 1] = -(0.5**0.5)
    beside = np.zeros(length - 1)
    beside[first] = 0.5**0.5
    rotation = scipy.sparse.diags_array(
        [beside, diagonal, beside], offsets=[-1, 0, 1], format="csr"
    )
    rotation.eliminate_zeros()
    return rotation


class _Variables(NamedTuple):
    """Our blocks, and how each of their entries relates to the file's variables."""

    blocks: tuple[Block, ...]
    source: np.ndarray  # the number of the file's variable
    is_imaginary: np.ndarray  # whether the entry is that variable's imaginary part

    def coefficients(self, values: np.ndarray, places: np.ndarray | slice) -> np.ndarray:
        """Return the coefficients of the entries at these places, given those of their sources."""
        real = np.where(self.is_imaginary[places], values.imag, values.real)
        is_hermitian = [block.cone == "hermitian" for block in self.blocks]
        if not any(is_hermitian):
            return real
        stays_complex = np.repeat(is_hermitian, np.diff(block_starts(self.blocks)))
        return np.where(stays_complex[places], values, real)


def _real_variables(blocks: tuple[Block, ...], rotated: list[int], K: Fields) -> _Variables:
    """Add a variable for the imaginary part of each complex scalar, and store matrices by rows."""
    starts = block_starts(blocks)
    scalar_count = sum(block.size for block in blocks if len(block.shape) == 1)
    complex_scalars = _chosen(K, "xcomplex", scalar_count)
    bounds = np.searchsorted(complex_scalars, starts)
    rotated_blocks = set(rotated)
    new_blocks = []
    sources = []
    is_imaginary = []
    free_parts = []
    for k, block in enumerate(blocks):
        own = starts[k] + np.arange(block.length)
        if block.cone == "hermitian":
            own = own.reshape(block.shape).T.ravel()  # MATLAB stores a matrix by columns.
        # An entry under a cone's norm has its imaginary part there too. The cone says nothing of
        # the imaginary parts of other entries, so those are free.
        own_complex = complex_scalars[bounds[k] : bounds[k + 1]]
        head_length = 2 if k in rotated_blocks else 1
        is_under_norm = (block.cone == "soc") & (own_complex >= starts[k] + head_length)
        under_norm = own_complex[is_under_norm]
        free_parts.append(own_complex[~is_under_norm])
        new_blocks.append(block._replace(size=block.size + len(under_norm)))
        sources += [own, under_norm]
        is_imaginary += [np.zeros(len(own), bool), np.ones(len(under_norm), bool)]
    free = np.concatenate(free_parts)
    if len(free):
        new_blocks.append(Block("free", len(free)))
        sources.append(free)
        is_imaginary.append(np.ones(len(free), bool))
    return _Variables(tuple(new_blocks), np.concatenate(sources), np.concatenate(is_imaginary))

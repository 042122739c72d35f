"""Read SeDuMi problems from MATLAB files."""

import numpy as np
import scipy.io
import scipy.sparse

from jaxsdp._data.layout import Block, block_starts
from jaxsdp._errors import InputError
from jaxsdp._problem import Problem
from jaxsdp.formats import files, matlab

_CONE_FIELDS = {
    "f": "free",
    "l": "nonneg",
    "q": "soc",
    "r": "soc",
    "s": "psd",
    "z": "hermitian",
}  # in this order
_LIST_FIELDS = "scomplex", "xcomplex", "ycomplex"
_FOREIGN_FIELDS = (
    "e",
    "ep",
    "ed",
    "p",
    "pd",
    "m",
)  # the exponential, power and other cones of solvers with a like format


def read_sedumi(path: files.PathLike) -> Problem:
    """Read `A` (or `At`), `b`, `c` and `K` from a `.mat` file: minimise Re(cᴴx) subject to Re(Ax) = b, with x in K.

    The blocks come in SeDuMi's order: f, l, each q, each r, each s and each z. A rotated cone (u, v, w) with 2uv ≥ ‖w‖²
    becomes the "soc" block ((u + v)/√2, (u − v)/√2, w). The imaginary parts that `K.xcomplex` asks for follow the real
    parts of their cone, or form a last "free" block. The rows of `K.ycomplex` come once more, for Im(Ax) = Im(b).

    Raises:
        InputError: If the file cannot be read. The message names the file and the cause.
    """
    with files.naming(path):
        variables = matlab.load(files.read_bytes(path), ("A", "At", "b", "c", "C", "K"))
        A, b, c = (_matrix(variables, *names) for names in (("A", "At"), ("b",), ("c", "C")))
        for name, vector, limit in (("b", b, files.MAX_CONSTRAINTS), ("c", c, files.MAX_ENTRIES)):
            if min(vector.shape) > 1 or max(vector.shape) > limit:
                raise InputError(
                    f"{name} must be a vector of at most {limit:,} entries, got shape {vector.shape}"
                )
        K = _fields(variables.get("K"))
        blocks, rotated = _blocks(K)
        At, b, c = _fitted(
            A, b.toarray().ravel(), c.toarray().ravel(), int(block_starts(blocks)[-1])
        )
        twice = _listed(K, "ycomplex", len(b))
        At = scipy.sparse.hstack([At, 1j * At[:, twice]] if len(twice) else [At], "csr")
        b = np.append(b.real, b.imag[twice])
        if len(rotated):
            rotation = _rotation(block_starts(blocks)[rotated], len(c))
            At = rotation @ At
            c = rotation @ c
        blocks, place, is_imaginary = _real_variables(blocks, rotated, K)
        is_hermitian = np.repeat(
            [block.cone == "hermitian" for block in blocks], np.diff(block_starts(blocks))
        )

        def part(values: np.ndarray, at: np.ndarray | slice) -> np.ndarray:
            real = np.where(is_imaginary[at], values.imag, values.real)
            return np.where(is_hermitian[at], values, real) if is_hermitian.any() else real

        At = At[place].tocoo()
        C = part(c[place], slice(None))
        return files.sparse_problem(
            blocks, (np.flatnonzero(C), C[C != 0]), At.col, At.row, part(At.data, At.row), b
        )


def _matrix(variables: dict[str, np.ndarray], *names: str) -> scipy.sparse.coo_array:
    name = next((name for name in names if name in variables), None)
    if name is None:
        raise InputError(
            f"there is no variable {names[0]}; a SeDuMi file holds A (or At), b, c and K"
        )
    return matlab.as_matrix(name, variables[name])


def _fitted(
    A: scipy.sparse.coo_array, b: np.ndarray, c: np.ndarray, length: int
) -> tuple[scipy.sparse.csr_array, np.ndarray, np.ndarray]:
    """At = Aᴴ, b and c. As in SeDuMi, a square matrix is At whatever its name, and a scalar 0 stands for zeros."""
    c = np.zeros(length) if len(c) <= 1 and not c.any() else c
    if len(c) != length:
        raise InputError(
            f"the fields f, l, q, r, s and z of K describe {length} variables, but c has {len(c)}"
        )
    if not A.nnz and not len(b):
        return scipy.sparse.csr_array((length, 0)), b, c
    At = A if A.shape[0] == length else A.T.conj()
    if len(b) <= 1 and not b.any() and At.shape[1] <= files.MAX_CONSTRAINTS:
        b = np.zeros(At.shape[1])
    if At.shape != (length, len(b)):
        raise InputError(
            f"A has shape {A.shape}, which does not fit b of length {len(b)} and c of length {length}"
        )
    return At.tocsr(), b, c


def _fields(K: object) -> dict[str, list[int]]:
    """Without zeros, which SeDuMi uses for none."""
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
        if name in (*_CONE_FIELDS, *_LIST_FIELDS):
            if (
                not is_numeric
                or not (np.isfinite(field) & (field >= 0) & (field == np.floor(field))).all()
            ):
                raise InputError(f"K.{name} must hold whole numbers that are not negative")
            fields[name] = [int(size) for size in field if size]
    return fields


def _listed(K: dict[str, list[int]], name: str, most: int) -> np.ndarray:
    if max(K.get(name, [0]), default=0) > most:
        raise InputError(
            f"K.{name} has the entry {max(K[name])}, but there are only {most} to choose from"
        )
    return np.unique(np.array(K.get(name, []), int)) - 1


def _blocks(K: dict[str, list[int]]) -> tuple[tuple[Block, ...], list[int]]:
    """The blocks, and which of them are rotated cones."""
    if 1 in K.get("r", ()):
        raise InputError("K.r has a cone of size 1, but a rotated cone needs at least 2")
    hermitian = set(_listed(K, "scomplex", len(K.get("s", ()))).tolist())
    listed = [
        ("z" if name == "s" and k in hermitian else name, size)
        for name in _CONE_FIELDS
        for k, size in enumerate(K.get(name, ()))
    ]
    blocks = tuple(Block(_CONE_FIELDS[name], size) for name, size in listed)
    if not blocks:
        raise InputError("the fields f, l, q, r, s and z of K describe 0 variables")
    files.check_size(blocks)
    return blocks, [k for k, (name, _) in enumerate(listed) if name == "r"]


def _real_variables(
    blocks: tuple[Block, ...], rotated: list[int], K: dict[str, list[int]]
) -> tuple[tuple[Block, ...], np.ndarray, np.ndarray]:
    """Our blocks, and for each of their entries its place in the file and whether it is that one's imaginary part."""
    starts = block_starts(blocks)
    chosen = _listed(K, "xcomplex", sum(block.size for block in blocks if len(block.shape) == 1))
    ends = np.searchsorted(chosen, starts)
    new = []
    places = []
    free = [np.zeros(0, int)]
    for k, block in enumerate(blocks):
        own = starts[k] + np.arange(block.length)
        imaginary = chosen[ends[k] : ends[k + 1]]
        # Only what is under a cone's norm has its imaginary part there. The cone says nothing of the others'.
        is_in_norm = (block.cone == "soc") & (imaginary > starts[k] + (k in rotated))
        free.append(imaginary[~is_in_norm])
        new.append(block._replace(size=block.size + int(is_in_norm.sum())))
        places += [
            own.reshape(block.shape).T.ravel() if block.cone == "hermitian" else own,
            ~imaginary[is_in_norm],
        ]
    place = np.concatenate([*places, ~np.concatenate(free)])
    if count := sum(map(len, free)):
        new.append(Block("free", count))
    return tuple(new), np.where(place < 0, ~place, place), place < 0


def _rotation(first: np.ndarray, length: int) -> scipy.sparse.csr_array:
    """The symmetric, orthogonal map that mixes the first two entries of each rotated cone."""
    diagonal = np.ones(length)
    beside = np.zeros(length - 1)
    diagonal[first] = 0.5**0.5
    diagonal[first + 1] = -(0.5**0.5)
    beside[first] = 0.5**0.5
    rotation = scipy.sparse.diags_array(
        [beside, diagonal, beside], offsets=[-1, 0, 1], format="csr"
    )
    rotation.eliminate_zeros()
    return rotation

"""Read SeDuMi problems from MATLAB files."""

import struct
import zlib
from io import BytesIO
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxsdp._data.layout import Block, offsets
from jaxsdp._errors import InputError
from jaxsdp._problem import Problem
from jaxsdp.formats import files

_CONE_FIELDS = "f", "l", "q", "r", "s"  # in the order of the variables
_COMPLEX_FIELDS = "scomplex", "xcomplex", "ycomplex"
_REAL_FORM = "write each Hermitian block P + iQ as the real block [[P, -Q], [Q, P]] and save the problem again"
# The layout of a version 5 file.
_HEADER_BYTES = 128
_COMPRESSED_ELEMENT = 15
_INFLATE_BYTES = 2**14  # of compressed input at a time, which inflate to 17 MB at most


def read_sedumi(path: files.PathLike) -> Problem:
    """Read `A` (or `At`), `b`, `c` and `K` from a `.mat` file: minimise cᵀx subject to Ax = b, with x in K.

    The blocks come in SeDuMi's order: f, l, each q, each r and each s. A rotated cone (u, v, w) with 2uv ≥ ‖w‖²
    becomes the "soc" block ((u + v)/√2, (u − v)/√2, w).

    Raises:
        InputError: If the file cannot be read. The message names the file and the cause.
    """
    with files.naming(path):
        variables = _load(files.read_bytes(path))
        A, b, c = (_matrix(variables, *names) for names in (("A", "At"), ("b",), ("c", "C")))
        for name, vector, limit in (("b", b, files.MAX_CONSTRAINTS), ("c", c, files.MAX_ENTRIES)):
            if min(vector.shape) > 1 or max(vector.shape) > limit:
                raise InputError(f"{name} must be a vector of at most {limit:,} entries, got shape {vector.shape}")
        b, c = b.toarray().ravel(), c.toarray().ravel()
        blocks, rotated = _blocks(variables.get("K"), len(c))
        if not A.nnz and not len(b):
            A = scipy.sparse.coo_array((0, len(c)))
        elif A.shape != (len(b), len(c)) or ("A" not in variables and len(b) == len(c)):
            A = A.T
        if A.shape != (len(b), len(c)):
            raise InputError(
                f"A has shape {A.T.shape}, which does not fit b of length {len(b)} and c of length {len(c)}"
            )
        if len(rotated):
            rotation = _rotation(offsets(blocks)[rotated], len(c))
            A, c = (A @ rotation).tocoo(), rotation @ c
        return files.sparse_problem(blocks, c, A.row, A.col, A.data, b)


def _load(content: bytes) -> dict[str, Any]:
    if content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError("MATLAB version 7.3 (HDF5) files are not supported; save it again with save(name, '-v7')")
    _check_inflated_size(content)
    try:
        return scipy.io.loadmat(BytesIO(content), variable_names=("A", "At", "b", "c", "C", "K"), spmatrix=False)
    except Exception as error:  # SciPy raises a dozen kinds on damaged files
        raise InputError(f"this is not a readable MATLAB file ({error}); save it with save(name, '-v7')") from None


def _check_inflated_size(content: bytes) -> None:
    order, position, size = ">" if content[126:128] == b"MI" else "<", _HEADER_BYTES, 0
    while content.startswith(b"MATLAB 5") and position + 8 <= len(content):
        kind, length = struct.unpack_from(f"{order}II", content, position)
        start, position = position + 8, min(position + 8 + length, len(content))
        inflater = zlib.decompressobj()
        for offset in range(start, position if kind == _COMPRESSED_ELEMENT else start, _INFLATE_BYTES):
            size += len(inflater.decompress(content[offset : min(offset + _INFLATE_BYTES, position)]))
            if size > files.MAX_BYTES:
                raise InputError(f"the file holds more than the limit of {files.MAX_BYTES:,} bytes")


def _matrix(variables: dict[str, Any], *names: str) -> scipy.sparse.coo_array:
    name = next((name for name in names if name in variables), None)
    if name is None:
        raise InputError(f"there is no variable {names[0]}; a SeDuMi file holds A (or At), b, c and K")
    value = variables[name]
    if value.dtype.kind == "c":
        raise InputError(f"{name} is complex, which is not supported; {_REAL_FORM}")
    if value.dtype.kind not in "biuf" or value.ndim != 2:
        raise InputError(f"{name} must be a numeric matrix")
    try:
        if scipy.sparse.issparse(value) and value.format == "csc":
            value.check_format(full_check=True)
        matrix = scipy.sparse.coo_array(value.astype(float))
    except ValueError as error:
        raise InputError(f"{name} is a damaged sparse matrix ({error})") from None
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{name} contains NaN or infinity; every value must be finite")
    return matrix


def _blocks(K: Any, length: int) -> tuple[tuple[Block, ...], list[int]]:
    """The blocks, and which of them are rotated cones."""
    if K is None:
        raise InputError("there is no variable K; for a linear program, save K.l = length(c)")
    if not isinstance(K, np.ndarray) or not K.dtype.names or K.size != 1:
        raise InputError("K must be a struct with the fields f, l, q, r or s")
    sizes = {}
    for name in K.dtype.names:
        field = K[name].item()
        field = (field.toarray() if scipy.sparse.issparse(field) else np.asarray(field)).ravel()
        is_numeric = field.dtype.kind in "biuf"
        if name in _CONE_FIELDS:
            if not is_numeric or not (np.isfinite(field) & (field >= 0) & (field == np.floor(field))).all():
                raise InputError(f"K.{name} must hold whole numbers that are not negative")
            sizes[name] = [int(size) for size in field if size]
        elif name in _COMPLEX_FIELDS and field.size and (not is_numeric or field.any()):
            raise InputError(f"K.{name} asks for complex variables, which are not supported; {_REAL_FORM}")
    if 1 in sizes.get("r", ()):
        raise InputError("K.r has a cone of size 1, but a rotated cone needs at least 2")
    words = {"f": "free", "l": "nonneg", "q": "soc", "r": "soc", "s": "psd"}
    listed = [(name, size) for name in _CONE_FIELDS for size in sizes.get(name, ())]
    blocks = tuple(Block(words[name], size) for name, size in listed)
    files.check_size(blocks)
    if not blocks or offsets(blocks)[-1] != length:
        raise InputError(
            f"the fields f, l, q, r and s of K describe {offsets(blocks)[-1]} variables, but c has {length}"
        )
    return blocks, [k for k, (name, _) in enumerate(listed) if name == "r"]


def _rotation(first: np.ndarray, length: int) -> scipy.sparse.csr_array:
    """The symmetric, orthogonal map that mixes the first two entries of each rotated cone."""
    diagonal, beside = np.ones(length), np.zeros(length - 1)
    diagonal[first], diagonal[first + 1], beside[first] = 0.5**0.5, -(0.5**0.5), 0.5**0.5
    rotation = scipy.sparse.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1], format="csr")
    rotation.eliminate_zeros()
    return rotation

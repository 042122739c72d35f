"""Read variables from MATLAB files."""

import math
import struct
import zlib
from collections.abc import Iterator
from io import BytesIO
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxsdp._errors import InputError
from jaxsdp.formats import files

# The layout of a version 5 file: the types of its elements, and the classes of its arrays.
_HEADER_BYTES = 128
_ARRAY, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _LAST_NUMERIC = 1, 2, 3, 4, 5, 15
_IS_COMPLEX = 0x800
_MOST_DEPTH = 50


def load(content: bytes, names: tuple[str, ...]) -> dict[str, Any]:
    if content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError("MATLAB version 7.3 (HDF5) files are not supported; save it again with save(name, '-v7')")
    try:
        if len(content) >= _HEADER_BYTES and 0 not in content[:4]:  # which is how SciPy tells version 5 from 4
            _check_elements(content)
        return scipy.io.loadmat(BytesIO(content), variable_names=names, spmatrix=False)
    except InputError:
        raise
    except Exception as error:  # SciPy raises a dozen kinds on damaged files
        raise InputError(f"this is not a readable MATLAB file ({error}); save it with save(name, '-v7')") from None


def _check_elements(content: bytes) -> None:
    """SciPy's reader trusts the types and the counts of a file's elements, and crashes where they are wrong."""
    order, room = "<" if content[126:128] == b"IM" else ">", files.MAX_BYTES
    for kind, body in _elements(memoryview(content)[_HEADER_BYTES:], order, is_padded=False):
        if kind == _COMPRESSED:
            inflated = zlib.decompressobj().decompress(body, room + 1)
            if (room := room - len(inflated)) < 0:
                raise InputError(f"the file holds more than the limit of {files.MAX_BYTES:,} bytes")
            kind, body = next(_elements(memoryview(inflated), order))
        if kind != _ARRAY:
            raise ValueError("a variable is no array")
        _check_array(body, order, 0)


def _elements(data: memoryview, order: str, is_padded: bool = True) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position + 8 <= len(data):
        kind, length = struct.unpack_from(f"{order}II", data, position)
        is_small = kind >> 16 > 0  # then the tag and the data share eight bytes
        kind, length, start = (kind & 0xFFFF, kind >> 16, position + 4) if is_small else (kind, length, position + 8)
        if start + length > len(data) or (is_small and length > 4):
            raise ValueError("an element is cut short")
        yield kind, data[start : start + length]
        position = position + 8 if is_small else start + length + -length % 8 * is_padded


def _check_array(body: memoryview, order: str, depth: int) -> None:
    if not (parts := list(_elements(body, order))):
        return
    (flags, _), kinds = struct.unpack(f"{order}II", parts[0][1]), [kind for kind, _ in parts]
    array_class, is_complex = flags & 0xFF, bool(flags & _IS_COMPLEX)
    # After the flags, the shape and the name come the plain elements, and then any arrays.
    plain = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _CHAR: 4, _SPARSE: 6 + is_complex}.get(array_class, 4 + is_complex)
    if array_class > _LAST_NUMERIC:  # a function or an opaque object
        plain, arrays = len(parts) - 1, 1
    elif array_class <= _OBJECT:
        fields = (
            1
            if array_class == _CELL
            else len(parts[plain - 1][1]) // struct.unpack(f"{order}i", parts[plain - 2][1])[0]
        )
        arrays = fields * math.prod(np.frombuffer(parts[1][1], f"{order}i4").tolist())
    else:
        arrays = 0
    if (
        depth > _MOST_DEPTH
        or len(parts) != plain + arrays
        or not {*kinds[:plain]} <= _PLAIN_TYPES
        or {*kinds[plain:]} - {_ARRAY}
    ):
        raise ValueError("an array's parts do not fit its class")
    for _, inner in parts[plain:]:
        _check_array(inner, order, depth + 1)


def as_matrix(name: str, value: Any) -> scipy.sparse.coo_array:
    if value.dtype.kind not in "biufc" or value.ndim != 2:
        raise InputError(f"{name} must be a numeric matrix")
    try:
        if scipy.sparse.issparse(value) and value.format == "csc":
            value.check_format(full_check=True)
        matrix = scipy.sparse.coo_array(value.astype(complex if value.dtype.kind == "c" else float))
    except ValueError as error:
        raise InputError(f"{name} is a damaged sparse matrix ({error})") from None
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{name} contains NaN or infinity; every value must be finite")
    return matrix

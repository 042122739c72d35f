"""Read variables from MATLAB files."""

import math
import struct
import zlib
from io import BytesIO
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from jaxsdp._errors import InputError
from jaxsdp.formats import files

# The layout of a version 5 file: the types of its elements, and the classes and flags of its arrays.
_HEADER_BYTES = 128
_ARRAY = 14
_COMPRESSED = 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL = 1
_STRUCT = 2
_OBJECT = 3
_CHAR = 4
_SPARSE = 5
_LAST_NUMERIC = 15
_IS_LOGICAL = 0x200
_IS_COMPLEX = 0x800
_MOST_DEPTH = 50  # of arrays inside arrays
_OCTAVE_EXCESS = 4  # bytes by which Octave overstates the length of a small char matrix


def load(content: bytes, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    """The variables of these names. If the file has none, the fields of the one struct that has some."""
    if content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError(
            "MATLAB version 7.3 (HDF5) files are not supported; save it again with save(name, '-v7')"
        )
    try:
        if (
            len(content) >= _HEADER_BYTES and 0 not in content[:4]
        ):  # which is how SciPy tells version 5 from 4
            content = _rewritten(content, names)
        variables = scipy.io.loadmat(BytesIO(content), spmatrix=False)
    except InputError:
        raise
    except Exception as error:  # SciPy raises a dozen kinds on damaged files
        raise InputError(
            f"this is not a readable MATLAB file ({error}); save it with save(name, '-v7')"
        ) from None
    structs = {
        name: value
        for name, value in variables.items()
        if _holds_any(value, names) and name not in names
    }
    if variables.keys() & names or not structs:
        return variables
    if len(structs) > 1:
        raise InputError(f"the structs {' and '.join(structs)} each hold a problem; save only one")
    (holder,) = structs.values()
    return {name: holder[name].item() for name in holder.dtype.names}


def _holds_any(value: object, names: tuple[str, ...]) -> bool:
    return (
        isinstance(value, np.ndarray)
        and value.size == 1
        and not set(value.dtype.names or ()).isdisjoint(names)
    )


def _rewritten(content: bytes, names: tuple[str, ...]) -> bytes:
    """The wanted variables and the structs, checked, uncompressed, and without the faults of Octave's writer.

    SciPy's reader trusts the types and the counts of a file's elements, and crashes where they are wrong.
    """
    order = "<" if content[126:128] == b"IM" else ">"
    room = files.MAX_BYTES
    kept = [content[:_HEADER_BYTES]]
    file = _Cursor(memoryview(content), order, _HEADER_BYTES)
    while file.position + 8 <= len(content):
        source = file
        if struct.unpack_from(f"{order}I", content, file.position)[0] == _COMPRESSED:
            inflated = zlib.decompressobj().decompress(file.element(is_padded=False).body, room + 1)
            if (room := room - len(inflated)) < 0:
                raise InputError(f"the file holds more than the limit of {files.MAX_BYTES:,} bytes")
            source = _Cursor(memoryview(inflated), order)
        array_class, name, pieces = source.array(0)
        kept += pieces if name in names or array_class == _STRUCT else []  # type: ignore[arg-type]
    return b"".join(kept)


class _Element(NamedTuple):
    kind: int
    body: memoryview
    whole: memoryview  # with its tag and its padding


class _Cursor:
    def __init__(self, data: memoryview, order: str, position: int = 0) -> None:
        self.data = data
        self.order = order
        self.position = position

    def _tag(self) -> tuple[int, int]:
        if self.position + 8 > len(self.data):
            raise ValueError("an element is cut short")
        self.position += 8
        return struct.unpack_from(f"{self.order}II", self.data, self.position - 8)

    def element(self, is_padded: bool = True) -> _Element:
        first = self.position
        (kind, length) = self._tag()
        is_small = kind >> 16 > 0  # then the tag and the data share eight bytes
        kind, length, start = (
            (kind & 0xFFFF, kind >> 16, first + 4) if is_small else (kind, length, first + 8)
        )
        if start + length > len(self.data) or (is_small and length > 4):
            raise ValueError("an element is cut short")
        self.position += 0 if is_small else length + -length % 8 * is_padded
        return _Element(kind, self.data[start : start + length], self.data[first : self.position])

    def array(self, depth: int) -> tuple[int, str, list[bytes | memoryview]]:
        """Its class, its name, and its bytes. Its parts say where it ends, since its stated length may be wrong."""
        kind, length = self._tag()
        end = self.position + length
        empty = [struct.pack(f"{self.order}II", _ARRAY, 0)]
        if kind != _ARRAY or depth > _MOST_DEPTH:
            raise ValueError("a variable is no array")
        if not length:
            return 0, "", list(empty)
        parts = [self.element()]
        flags, most_entries = struct.unpack(f"{self.order}II", parts[0].body)
        array_class = flags & 0xFF
        is_complex = bool(flags & _IS_COMPLEX)
        if array_class > _LAST_NUMERIC:  # a function or an opaque object
            self.position = end
            return array_class, "", list(empty)
        # After the flags, the shape and the name come the plain elements, and then any arrays.
        plain = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _CHAR: 4, _SPARSE: 6 + is_complex}.get(
            array_class, 4 + is_complex
        )
        parts += [self.element() for _ in range(plain - 1)]
        if (
            flags & _IS_LOGICAL and array_class != _SPARSE and self.position < end
        ):  # Octave gives it a dense class
            flags = flags & ~(0xFF | _IS_LOGICAL) | _SPARSE
            parts = [*parts, self.element(), self.element()]
        if not {part.kind for part in parts} <= _PLAIN_TYPES or len(parts[0].whole) != 16:
            raise ValueError("an array's parts do not fit its class")
        pieces = [
            parts[0].whole[:8],
            struct.pack(f"{self.order}II", flags, most_entries),
            *(p.whole for p in parts[1:]),
        ]
        count = 0
        if array_class <= _OBJECT:
            fields = (
                1
                if array_class == _CELL
                else len(parts[-1].body) // struct.unpack(f"{self.order}i", parts[-2].body)[0]
            )
            count = fields * math.prod(np.frombuffer(parts[1].body, f"{self.order}i4").tolist())
        for _ in range(count):
            pieces += self.array(depth + 1)[2]
        if self.position > end or (not count and end - self.position > _OCTAVE_EXCESS):
            raise ValueError("an array's parts do not fit its class")
        tag = struct.pack(f"{self.order}II", _ARRAY, sum(map(len, pieces)))
        return array_class, bytes(parts[2].body).decode("latin-1"), [tag, *pieces]  # type: ignore[list-item]


def as_matrix(name: str, value: np.ndarray) -> scipy.sparse.coo_array:
    if value.dtype.kind not in "biufc" or value.ndim != 2:
        raise InputError(f"{name} must be a numeric matrix")
    try:
        if scipy.sparse.issparse(value) and value.format == "csc":  # type: ignore[attr-defined]
            value.check_format(full_check=True)  # type: ignore[attr-defined]
        matrix = scipy.sparse.coo_array(value.astype(complex if value.dtype.kind == "c" else float))
    except ValueError as error:
        raise InputError(f"{name} is a damaged sparse matrix ({error})") from None
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{name} contains NaN or infinity; every value must be finite")
    return matrix

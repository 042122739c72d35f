"""Read variables from MATLAB files.

SciPy does the reading, but it trusts the types and the counts in a file of version 5, and crashes
where they are wrong. It also fails on some of what Octave writes. So such a file is first checked
and written again in memory.

After its header, the file is a sequence of *elements*. Each has a tag with its type and its length,
and then its data. A variable is an element of the type "array", which may be compressed. An array
holds further elements: its flags, its shape, its name, and then data that depend on its class. A
cell array or a struct ends with the arrays that it contains.
"""

import math
import struct
import zlib
from io import BytesIO
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from jaxsdp._errors import InputError
from jaxsdp.formats import files

_HEADER_BYTES = 128
_TAG_BYTES = 8
_FLAGS_BYTES = 8
_DIMENSION_BYTES = 4
# These are the types of elements. The plain ones hold numbers or text.
_ARRAY = 14
_COMPRESSED = 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# These are the classes of arrays. Past the last numeric one come functions and opaque objects.
_CELL = 1
_STRUCT = 2
_OBJECT = 3
_CHAR = 4
_SPARSE = 5
_LAST_NUMERIC = 15
# These are the bits of an array's flags.
_CLASS_BITS = 0xFF
_IS_LOGICAL = 0x200
_IS_COMPLEX = 0x800
# Arrays may be nested this deeply.
_MOST_DEPTH = 50
# Octave overstates the length of a small char matrix by this many bytes.
_OCTAVE_EXCESS = 4

_CUT_SHORT = "an element is cut short"
_MISFIT = "an array's parts do not fit its class"


def load(content: bytes, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Return the variables with these names, or else the fields of the struct that has some."""
    if content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError(
            "MATLAB version 7.3 (HDF5) files are not supported; "
            "save it again with save(name, '-v7')"
        )
    # This is how SciPy tells version 5 from version 4.
    is_version_5 = len(content) >= _HEADER_BYTES and 0 not in content[:4]
    try:
        if is_version_5:
            content = _rewritten(content, names)
        variables = scipy.io.loadmat(BytesIO(content), spmatrix=False)
    except InputError:
        raise
    except Exception as error:  # SciPy raises a dozen kinds of errors on damaged files.
        raise InputError(
            f"this is not a readable MATLAB file ({error}); save it with save(name, '-v7')"
        ) from None

    holders = [name for name, value in variables.items() if _is_struct_with_any(value, names)]
    if variables.keys() & names or not holders:
        return variables
    if len(holders) > 1:
        raise InputError(f"the structs {' and '.join(holders)} each hold a problem; save only one")
    holder = variables[holders[0]]
    return {name: holder[name].item() for name in holder.dtype.names}


def _is_struct_with_any(value: object, names: tuple[str, ...]) -> bool:
    if not isinstance(value, np.ndarray) or value.size != 1:
        return False
    return any(field in names for field in value.dtype.names or ())


def as_matrix(name: str, value: Any) -> scipy.sparse.coo_array:
    """Check that a variable is a finite matrix, and return it sparse and in double precision."""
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


def _rewritten(content: bytes, names: tuple[str, ...]) -> bytes:
    """Return a sound, uncompressed file with only the named variables and the structs."""
    byte_order = "<" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    file = _Cursor(memoryview(content), byte_order, _HEADER_BYTES)
    pieces: list[bytes | memoryview] = [content[:_HEADER_BYTES]]
    inflated_bytes = 0
    while file.has_tag():
        source = file
        if file.next_type() == _COMPRESSED:
            room = files.MAX_BYTES - inflated_bytes
            inflated = zlib.decompressobj().decompress(file.element(is_padded=False).body, room + 1)
            inflated_bytes += len(inflated)
            files.check_bytes(inflated_bytes)
            source = _Cursor(memoryview(inflated), byte_order)
        variable = source.array(depth=0)
        if variable.name in names or variable.array_class == _STRUCT:
            pieces += variable.pieces
    return b"".join(pieces)


class _Element(NamedTuple):
    type: int
    body: memoryview
    whole: memoryview  # the body with its tag and its padding


class _Array(NamedTuple):
    array_class: int
    name: str
    pieces: list[bytes | memoryview]  # Joined, these are the array's element in the new file.


class _Cursor:
    """A position in a sequence of elements. Its methods raise ValueError where that is damaged."""

    def __init__(self, data: memoryview, byte_order: str, position: int = 0) -> None:
        self._data = data
        self._byte_order = byte_order
        self._position = position
        self._two_words = struct.Struct(f"{byte_order}II")

    def has_tag(self) -> bool:
        return self._position + _TAG_BYTES <= len(self._data)

    def next_type(self) -> int:
        element_type, _ = self._two_words.unpack_from(self._data, self._position)
        return element_type

    def _tag(self) -> tuple[int, int]:
        """Read an element's type and its length in bytes."""
        if not self.has_tag():
            raise ValueError(_CUT_SHORT)
        element_type, length = self._two_words.unpack_from(self._data, self._position)
        self._position += _TAG_BYTES
        return element_type, length

    def element(self, is_padded: bool = True) -> _Element:
        """Read an element without looking inside. All but compressed ones are padded to 8 bytes."""
        first = self._position
        element_type, length = self._tag()
        if element_type >> 16:
            # A small element has its length and its type in the tag's first half, and its data in
            # the second.
            length, element_type = divmod(element_type, 2**16)
            start = first + _TAG_BYTES // 2
            limit = self._position
        else:
            start = self._position
            limit = len(self._data)
            padding = -length % 8 if is_padded else 0
            self._position += length + padding
        if start + length > limit:
            raise ValueError(_CUT_SHORT)
        body = self._data[start : start + length]
        return _Element(element_type, body, whole=self._data[first : self._position])

    def array(self, depth: int) -> _Array:
        """Read and check an array. Its parts say where it ends, since its length may be misstated.

        An array of a class that no problem uses is replaced by an empty one.
        """
        element_type, length = self._tag()
        stated_end = self._position + length
        empty = self._two_words.pack(_ARRAY, 0)
        if element_type != _ARRAY or depth > _MOST_DEPTH:
            raise ValueError("a variable is no array")
        if not length:
            return _Array(array_class=0, name="", pieces=[empty])
        flags_element = self.element()
        flags, capacity = self._two_words.unpack(flags_element.body)
        array_class = flags & _CLASS_BITS
        if array_class > _LAST_NUMERIC:
            self._position = stated_end
            return _Array(array_class, name="", pieces=[empty])

        shape = self.element()
        name = self.element()
        data = [self.element() for _ in range(_data_elements(flags))]
        if flags & _IS_LOGICAL and array_class != _SPARSE and self._position < stated_end:
            # Octave gives a sparse logical matrix a dense class.
            flags = (flags & ~(_CLASS_BITS | _IS_LOGICAL)) | _SPARSE
            data += [self.element(), self.element()]
        parts = [shape, name, *data]
        are_plain = all(part.type in _PLAIN_TYPES for part in (flags_element, *parts))
        if not are_plain or len(flags_element.whole) != _TAG_BYTES + _FLAGS_BYTES:
            raise ValueError(_MISFIT)
        # No class has the number 0, and SciPy crashes on a char array that has no dimensions.
        if array_class == 0 or len(shape.body) < _DIMENSION_BYTES:
            raise ValueError(_MISFIT)

        pieces: list[bytes | memoryview] = [flags_element.whole[:_TAG_BYTES]]
        pieces.append(self._two_words.pack(flags, capacity))
        pieces += [part.whole for part in parts]
        inner_count = self._inner_arrays(array_class, shape, data)
        for _ in range(inner_count):
            pieces += self.array(depth + 1).pieces
        excess = stated_end - self._position
        if excess < 0 or (not inner_count and excess > _OCTAVE_EXCESS):
            raise ValueError(_MISFIT)
        tag = self._two_words.pack(_ARRAY, sum(map(len, pieces)))
        return _Array(array_class, bytes(name.body).decode("latin-1"), [tag, *pieces])

    def _inner_arrays(self, array_class: int, shape: _Element, data: list[_Element]) -> int:
        """Return how many arrays a cell array, a struct or an object contains. Others have none."""
        if array_class > _OBJECT:
            return 0
        fields = 1
        if array_class != _CELL:
            name_length, field_names = data[-2:]
            (bytes_per_name,) = struct.unpack(f"{self._byte_order}i", name_length.body)
            fields = len(field_names.body) // bytes_per_name
        return fields * math.prod(np.frombuffer(shape.body, f"{self._byte_order}i4").tolist())


def _data_elements(flags: int) -> int:
    """Return how many plain elements follow the name of an array with these flags."""
    value_parts = 2 if flags & _IS_COMPLEX else 1
    counts = {
        _CELL: 0,
        _STRUCT: 2,  # the length of a field's name, and the fields' names
        _OBJECT: 3,  # the name of the class, and then the same
        _CHAR: 1,
        _SPARSE: 2 + value_parts,  # the rows, the starts of the columns, and the values
    }
    return counts.get(flags & _CLASS_BITS, value_parts)

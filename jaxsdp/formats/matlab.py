"""Read variables from MATLAB files."""

import struct
import zlib
from io import BytesIO
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxsdp._errors import InputError
from jaxsdp.formats import files

# The layout of a version 5 file.
_HEADER_BYTES = 128
_COMPRESSED_ELEMENT = 15
_INFLATE_BYTES = 2**14  # of compressed input at a time, which inflate to 17 MB at most


def load(content: bytes, names: tuple[str, ...]) -> dict[str, Any]:
    if content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError("MATLAB version 7.3 (HDF5) files are not supported; save it again with save(name, '-v7')")
    _check_inflated_size(content)
    try:
        return scipy.io.loadmat(BytesIO(content), variable_names=names, spmatrix=False)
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

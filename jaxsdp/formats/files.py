"""Open files as people save them, write them whole or not at all, and state the limits on size."""

import codecs
import gzip
import os
import re
import secrets
import shutil
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxsdp._data.layout import Block, block_starts
from jaxsdp._data.structure import CostEntries, sparse_structure, spread
from jaxsdp._errors import InputError
from jaxsdp._problem import Problem, assemble, join_values
from jaxsdp._run.attempts import Origin

PathLike = str | os.PathLike[str]

# The largest SDPLIB problem has 4.9e7 entries in its blocks and 7000 constraints, in a file of 5 MB.
MAX_BYTES = 2**30  # after decompression
MAX_ENTRIES = 400_000_000  # in all blocks together, which allows one block of 20,000 × 20,000
MAX_ORDER = 10_000_000  # of all blocks together, for an SDPA file past that limit, which only the low-rank method takes
MAX_BLOCKS = 1_000_000
MAX_CONSTRAINTS = 50_000_000

_MOST_DENSE_COST = 2**22  # entries, from which a file's C is held as a list
_CHUNK_BYTES = 2**24
_MOST_LINKS = 40  # as many as Linux follows
_LINES_AT_ONCE = 4096
_GZIP_MAGIC = b"\x1f\x8b"
_OTHER_ARCHIVES = {
    b"PK\x03\x04": "zip",
    b"BZh9": "bzip2",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
}
# UTF-32 comes first, because one of its marks begins with one of UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Turn what goes wrong with a file into an `InputError` that begins with its name."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a string or a path, got {type(path).__name__}")
    try:
        yield
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise InputError(
            f"{os.fspath(path)}: the compressed data is damaged or cut short ({error})"
        ) from None
    except OSError as error:
        raise InputError(f"{os.fspath(path)}: {error.strerror or error}") from None


def read_bytes(path: PathLike) -> bytes:
    too_large = InputError(f"the file holds more than the limit of {MAX_BYTES:,} bytes")
    with open(path, "rb") as file:
        if os.fstat(file.fileno()).st_size > MAX_BYTES:
            raise too_large
        chunks = []
        size = 0
        while chunk := file.read(_CHUNK_BYTES):  # a pipe has no size
            chunks.append(chunk)
            if (size := size + len(chunk)) > MAX_BYTES:
                raise too_large
    content = b"".join(chunks)
    for magic, kind in _OTHER_ARCHIVES.items():
        if content.startswith(magic):
            raise InputError(f"this is a {kind} archive; unpack it, or compress the file with gzip")
    if not content.startswith(_GZIP_MAGIC):
        return content
    with gzip.GzipFile(fileobj=BytesIO(content)) as unpacked:
        # Seeking decompresses without keeping anything, so a bomb is refused before it takes any memory.
        if unpacked.seek(MAX_BYTES + 1) > MAX_BYTES:
            raise too_large
    return gzip.decompress(content)


def decode(content: bytes) -> str:
    """Text with plain line ends. Only comments can depend on a code page, so what does not decode is replaced."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None:  # without a mark, the zero bytes of digits tell the width and the order
        zeros = [b"\0" in content[k:400:4] for k in range(4)]
        patterns = {
            (0, 1, 1, 1): "utf-32-le",
            (1, 1, 1, 0): "utf-32-be",
            (0, 1, 0, 1): "utf-16-le",
            (1, 0, 1, 0): "utf-16-be",
        }
        encoding = patterns.get(tuple(zeros), "utf-8-sig")  # type: ignore[arg-type]
    text = content.decode(encoding, errors="replace")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


def check_size(blocks: tuple[Block, ...], most_order: int = 0) -> None:
    if (
        sum(block.length for block in blocks) > MAX_ENTRIES
        and sum(block.size for block in blocks) > most_order
    ):
        largest = max(blocks, key=lambda block: block.length).size
        limit = f"{most_order:,} rows" if most_order else f"{MAX_ENTRIES:,} entries"
        raise InputError(
            f"the blocks, the largest of size {largest}, are past the size limit of {limit}"
        )


def earlier_entries(row: np.ndarray, column: np.ndarray, is_mirrored: np.ndarray) -> np.ndarray:
    """For each entry the one that precedes it at its place, or itself. Mirrored ones come last."""
    order = np.lexsort([is_mirrored, column, row])
    before = np.arange(len(order))
    same = np.flatnonzero((np.diff(row[order]) == 0) & (np.diff(column[order]) == 0))
    before[order[same + 1]] = order[same]
    return before


def sparse_problem(
    blocks: tuple[Block, ...],
    cost: tuple[np.ndarray, np.ndarray],
    row: np.ndarray,
    column: np.ndarray,
    values: np.ndarray,
    b: np.ndarray,
    origin: Origin = Origin.FILE,
) -> Problem:
    """A problem from lists of entries in the caller's order. `cost` has C's places, each once, and its values."""
    is_complex = any(block.cone == "hermitian" for block in blocks)
    starts = block_starts(blocks)
    (places, C) = cost
    structure, order = sparse_structure(blocks, len(b), row, column, is_complex=is_complex)
    if starts[-1] <= _MOST_DENSE_COST:
        C = spread(places, C, starts[-1], "C")
    else:
        C = C[np.argsort(places)]
        places = np.sort(places)
        is_sparse = tuple(len(block.shape) == 2 and starts[-1] > MAX_ENTRIES for block in blocks)
        structure = structure.with_cost(
            CostEntries(places, tuple(np.diff(np.searchsorted(places, starts)).tolist()), is_sparse)
        )
    problem = assemble(structure, join_values([C], [values[order]], b, is_complex=is_complex))
    problem._origin = origin
    return problem


def _descriptor(path: PathLike) -> int | None:
    """The open descriptor that a name such as /dev/stdout stands for. The file behind it belongs to the shell."""
    name = os.path.abspath(path)
    for _ in range(_MOST_LINKS):
        name = os.path.join(os.path.realpath(os.path.dirname(name)), os.path.basename(name))
        if found := re.fullmatch(rf"(?:/dev|/proc/{os.getpid()})/fd/(\d+)", name):
            return int(found[1])
        if not os.path.islink(name):
            break
        name = os.path.join(os.path.dirname(name), os.readlink(name))
    return None


def check_writable(path: PathLike) -> None:
    with naming(path):
        target = Path(path)
        if target.is_dir():
            raise InputError("this is a folder, not a file")
        if (not target.exists() or target.is_file()) and _descriptor(path) is None:
            folder = target.resolve().parent
            if not folder.is_dir():
                raise InputError("its folder does not exist")
            if not os.access(folder, os.W_OK) or (
                target.exists() and not os.access(target, os.W_OK)
            ):
                raise InputError("permission to write is denied")


def write_whole(path: PathLike, pieces: Iterable[str]) -> None:
    """Text, as `write_stream` writes it. A name that ends in `.gz` compresses."""

    def write(stream: BinaryIO) -> None:
        with (
            gzip.open(stream, "wb")
            if os.fspath(path).endswith(".gz")
            else nullcontext(stream) as file
        ):
            lines = iter(pieces)
            while chunk := "".join(islice(lines, _LINES_AT_ONCE)):
                file.write(chunk.encode("ascii"))

    write_stream(path, write)


def write_stream(path: PathLike, write: Callable[[BinaryIO], None]) -> None:
    """Write beside the target and rename, so that a failure leaves the old file or none."""
    check_writable(path)
    with naming(path):
        descriptor = _descriptor(path)
        if descriptor is not None or (
            Path(path).exists() and not Path(path).is_file()
        ):  # it must not be replaced
            with open(path if descriptor is None else os.dup(descriptor), "wb") as stream:
                return write(stream)
        target = Path(path).resolve()
        draft = target.with_name(f".jaxsdp-{secrets.token_hex(8)}")
        try:
            with open(draft, "wb") as stream:
                write(stream)
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)

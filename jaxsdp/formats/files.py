"""Read a file's bytes, gzipped or not, and write a file whole or not at all."""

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

from jaxsdp._errors import InputError

PathLike = str | os.PathLike[str]

# A file may hold this many bytes after decompression. The largest file of SDPLIB has 5 MB.
MAX_BYTES = 2**30

_CHUNK_BYTES = 2**24
_LINES_AT_ONCE = 4096
# A name may lead through this many symbolic links, which is as many as Linux follows.
_MOST_LINKS = 40
_GZIP_MAGIC = b"\x1f\x8b"
_OTHER_ARCHIVES = {
    b"PK\x03\x04": "zip",
    b"BZh9": "bzip2",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
}


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Turn whatever goes wrong with a file into an `InputError` that begins with its name."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a string or a path, got {type(path).__name__}")
    name = os.fspath(path)
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise InputError(f"{name}: the compressed data is damaged or cut short ({error})") from None
    except OSError as error:
        raise InputError(f"{name}: {error.strerror or error}") from None


def check_bytes(count: int) -> None:
    """Refuse a file that holds so many bytes, if that is past the limit."""
    if count > MAX_BYTES:
        raise InputError(f"the file holds more than the limit of {MAX_BYTES:,} bytes")


def read_bytes(path: PathLike) -> bytes:
    """Return the content of a file or a pipe, decompressed if it is gzipped."""
    chunks = []
    with open(path, "rb") as file:
        check_bytes(os.fstat(file.fileno()).st_size)
        # A pipe states no size, so the bytes are also counted as they come.
        count = 0
        while chunk := file.read(_CHUNK_BYTES):
            chunks.append(chunk)
            count += len(chunk)
            check_bytes(count)
    content = b"".join(chunks)

    for magic, kind in _OTHER_ARCHIVES.items():
        if content.startswith(magic):
            raise InputError(f"this is a {kind} archive; unpack it, or compress the file with gzip")
    if not content.startswith(_GZIP_MAGIC):
        return content
    with gzip.GzipFile(fileobj=BytesIO(content)) as unpacked:
        # Seeking decompresses without keeping anything, so a huge content takes no memory.
        check_bytes(unpacked.seek(MAX_BYTES + 1))
    return gzip.decompress(content)


def check_writable(path: PathLike) -> None:
    """Refuse a path that `write_stream` could not write, without touching it."""
    with naming(path):
        if Path(path).is_dir():
            raise InputError("this is a folder, not a file")
        if _is_special(path) or _descriptor(path) is not None:
            return
        target = Path(path).resolve()
        if not target.parent.is_dir():
            raise InputError("its folder does not exist")
        is_read_only = target.exists() and not os.access(target, os.W_OK)
        if is_read_only or not os.access(target.parent, os.W_OK):
            raise InputError("permission to write is denied")


def write_whole(path: PathLike, pieces: Iterable[str]) -> None:
    """Write pieces of text through `write_stream`, compressed if the name ends in `.gz`."""

    def write(stream: BinaryIO) -> None:
        is_compressed = os.fspath(path).endswith(".gz")
        remaining = iter(pieces)
        with gzip.open(stream, "wb") if is_compressed else nullcontext(stream) as file:
            while chunk := "".join(islice(remaining, _LINES_AT_ONCE)):
                file.write(chunk.encode("ascii"))

    write_stream(path, write)


def write_stream(path: PathLike, write: Callable[[BinaryIO], None]) -> None:
    """Let `write` fill a draft beside the target, and rename it. A failure leaves what was there.

    A device, a pipe or an open descriptor must not be replaced, so it is written directly.
    """
    check_writable(path)
    with naming(path):
        descriptor = _descriptor(path)
        if descriptor is not None or _is_special(path):
            with open(path if descriptor is None else os.dup(descriptor), "wb") as stream:
                write(stream)
            return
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


def _is_special(path: PathLike) -> bool:
    """Return whether the path names something other than a regular file, such as a pipe."""
    return Path(path).exists() and not Path(path).is_file()


def _descriptor(path: PathLike) -> int | None:
    """Return the open descriptor that a name such as /dev/stdout stands for, if there is one.

    There may be a regular file behind it, but that file belongs to the shell.
    """
    name = os.path.abspath(path)
    for _ in range(_MOST_LINKS):
        folder = os.path.realpath(os.path.dirname(name))
        name = os.path.join(folder, os.path.basename(name))
        match = re.fullmatch(rf"(?:/dev|/proc/{os.getpid()})/fd/(\d+)", name)
        if match:
            return int(match[1])
        if not os.path.islink(name):
            break
        name = os.path.join(folder, os.readlink(name))
    return None

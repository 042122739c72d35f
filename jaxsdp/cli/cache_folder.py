"""The folder in which the command keeps its programs. A cache that fails only costs time."""

import os
import re
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax
import platformdirs

from jaxsdp._backend.compile import COMPILER, Compiler
from jaxsdp.cli.trace_cache import StoringCompiler

MOST_BYTES = 2**29  # some hundreds of shapes
# The folder may be the user's own, so only the entries of our stages are ever removed.
_OURS = re.compile(r"(jit_)?(begin|advance|explain_failure|conclude|option_probe)-[0-9a-f]{64}-(cache|trace|atime)")
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(\w+)'")


@contextmanager
def keeping_programs() -> Iterator[Compiler]:
    folder = _folder() if jax.config.values["jax_enable_compilation_cache"] else None
    if folder is None:
        yield COMPILER
        return
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    with warnings.catch_warnings():
        show = warnings.showwarning

        def mend(message: Warning | str, *details: object) -> None:
            if "persistent compilation cache" not in str(message):
                show(message, *details)  # type: ignore[arg-type]
            elif unreadable := _UNREADABLE.match(str(message)):
                _remove_damaged(folder, unreadable[1])

        warnings.filterwarnings("always", message="Error (reading|writing) persistent compilation cache")
        warnings.showwarning = mend  # type: ignore[assignment]
        try:
            yield StoringCompiler(folder)
        finally:
            trim(folder, MOST_BYTES)


def _folder() -> Path | None:
    """The user's cache folder, unless JAX has one already."""
    if given := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return Path(given)
    try:
        folder = platformdirs.user_cache_dir("jaxsdp", appauthor=False, ensure_exists=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    jax.config.update("jax_compilation_cache_dir", folder)
    return Path(folder)


def _entries(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if _OURS.fullmatch(path.name)]


def _remove_damaged(folder: Path, stage: str) -> None:
    """JAX never overwrites an entry. Its warning names only the stage, so all of that stage's entries are checked."""
    with suppress(OSError):
        for path in _entries(folder):
            if path.name.startswith(f"{stage}-") and path.name.endswith("-cache") and _is_damaged(path):
                path.unlink()


def _is_damaged(path: Path) -> bool:
    try:
        zlib.decompress(path.read_bytes())
    except zlib.error:  # or compressed in another way, which costs one more compilation
        return True
    return False


def trim(folder: Path, most_bytes: int) -> None:
    """Remove the entries that were used least lately, until the rest fit."""
    with suppress(OSError):
        entries = [(path.stat(), path) for path in _entries(folder)]
        for stat, path in sorted(entries, key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime)):
            if (most_bytes := most_bytes - stat.st_size) < 0:
                path.unlink(missing_ok=True)

"""The folder that keeps compiled programs between processes. Whatever goes wrong with it only costs time."""

import hashlib
import io
import os
import pickle
import platform
import re
import stat
import sys
import tempfile
import time
import warnings
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs

from jaxsdp._backend.devices import current_device

MOST_BYTES = 2**29  # some hundreds of shapes
# The folder may be the user's own, so only our entries and their drafts are ever removed.
_OURS = re.compile(r"jaxsdp-.*\.(program|outline|module|draft)")
# These settings change no program, or are named apart. They are matched by whole words.
_IDLE_SETTINGS = re.compile(r"_(cache|log|logging|traceback|tracebacks|default_device)(_|$)")
_DIGEST_BYTES = 32


def entry_name(label: str, description: object) -> str | None:
    """A name for what depends only on the description, this installation and JAX's settings. None if it has none."""
    settings = sorted(
        (name, repr(value))
        for name, value in jax.config.values.items()
        if not _IDLE_SETTINGS.search(name)
    )
    pickler = pickle.Pickler(buffer := io.BytesIO())
    pickler.fast = True  # so that the bytes do not depend on which equal parts are one object
    try:
        pickler.dump(
            (
                installation(),
                _describe(current_device()),
                os.environ.get("XLA_FLAGS"),
                settings,
                description,
            )
        )
    except (OSError, pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    return f"jaxsdp-{label}-{hashlib.sha256(buffer.getbuffer()).hexdigest()}"


@cache
def installation() -> tuple[str, ...]:
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    if not paths:
        raise FileNotFoundError("the source of jaxsdp")
    source = hashlib.sha256(b"".join(map(Path.read_bytes, paths))).hexdigest()
    return (
        source,
        sys.version,
        jax.__version__,
        jaxlib.__version__,
        np.__version__,
        platform.machine(),
        _processor(),
    )


def _describe(device: jax.Device) -> tuple[object, ...]:
    return device.client.platform_version, device.platform, device.device_kind, device.id


def _processor() -> str:
    """Its model and features. Where the system does not list them, machines are told apart by their names."""
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        if found := re.findall(
            r"^(?:model name|flags|Features|CPU part|isa)\s*:.*", first, re.MULTILINE
        ):
            return "".join(found)
    return platform.node() + platform.processor()


def read(name: str) -> Any:
    """The entry, or None if it is missing, damaged or not to be trusted."""
    with suppress(OSError):
        if (folder := _folder()) is not None:
            with open(folder / name, "rb") as file:
                found = os.fstat(file.fileno())
                digest = file.read(_DIGEST_BYTES)
                content = file.read()
            if _is_private(found) and digest == _digest(name, content):
                with suppress(OSError):  # `trim` goes by this, and many file systems do not keep it
                    os.utime(folder / name, ns=(time.time_ns(), found.st_mtime_ns))
                return pickle.loads(zlib.decompress(content))
    return None


def write(name: str, entry: object) -> None:
    """By renaming, so that a process that reads or writes at the same time sees a whole entry or none."""
    with suppress(OSError):
        if (folder := _folder(create=True)) is not None:
            content = zlib.compress(pickle.dumps(entry), level=1)
            handle, draft = tempfile.mkstemp(".draft", "jaxsdp-", folder)
            try:
                with open(handle, "wb") as file:
                    file.write(_digest(name, content) + content)
                os.replace(draft, folder / name)
            finally:
                Path(draft).unlink(missing_ok=True)
            trim(folder, MOST_BYTES)


def is_on() -> bool:
    """Whether there is a folder that can be used."""
    with suppress(OSError):
        return (
            bool(jax.config.values["jax_enable_compilation_cache"])
            and _folder(create=True) is not None
        )
    return False


def trim(folder: Path, most_bytes: int) -> None:
    """Remove the entries that were used least lately, until the rest fit."""
    entries = [(path.stat(), path) for path in folder.iterdir() if _OURS.fullmatch(path.name)]
    for found, path in sorted(
        entries, key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime)
    ):
        if (most_bytes := most_bytes - found.st_size) < 0:
            path.unlink(missing_ok=True)


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _is_private(found: os.stat_result) -> bool:
    """Entries are code, so nobody else may be able to write them. See `_folder` for Windows."""
    return not hasattr(os, "geteuid") or (
        found.st_uid == os.geteuid() and not found.st_mode & 0o022
    )


def _folder(create: bool = False) -> Path | None:
    """JAX's cache folder if it has one, and otherwise the user's.

    Windows does not tell who can write a file. There it is always the user's, which the system keeps private.
    """
    given = jax.config.values["jax_compilation_cache_dir"] if hasattr(os, "geteuid") else None
    try:
        folder = Path(given or platformdirs.user_cache_dir("jaxsdp", appauthor=False))
    except RuntimeError:  # there is no home
        return None
    if "://" in str(given) or not (given or folder.is_absolute()):
        return None
    if create:
        folder.mkdir(stat.S_IRWXU, parents=True, exist_ok=True)
    found = folder.stat()
    if not _is_private(found):
        _say_once(
            f"jaxsdp keeps no compiled programs in {folder}, since another user owns it or can write to it."
        )
        return None
    return folder


@cache
def _say_once(message: str) -> None:
    warnings.warn(f"{message} JAX's own cache is not affected.", stacklevel=2)

"""Keep compiled programs in a folder, for later processes.

An entry is a file that holds a SHA-256 digest, and then a compressed pickle. Whatever goes wrong
with the folder only costs time: an entry that cannot be read or written is compiled again.
"""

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

MOST_BYTES = 2**29  # This holds the programs for some hundreds of shapes.
_DIGEST_BYTES = 32
# The folder may hold the user's own files, so only our entries and their drafts are ever removed.
_OUR_FILES = re.compile(r"jaxsdp-.*\.(program|outline|module|draft)")
# These settings of JAX change no program, except the device, which a name describes in its own
# way. The pattern matches whole words.
_IRRELEVANT_SETTINGS = re.compile(r"_(cache|log|logging|traceback|tracebacks|default_device)(_|$)")
_PROCESSOR_LINES = re.compile(r"^(?:model name|flags|Features|CPU part|isa)\s*:.*", re.MULTILINE)


# Names.


def entry_name(label: str, description: object) -> str | None:
    """Name a program by its description, this installation, the device and JAX's settings.

    Returns:
        The name, or None if the description cannot be pickled or jaxsdp's source cannot be read.
    """
    settings = sorted(
        (name, repr(value))
        for name, value in jax.config.values.items()
        if not _IRRELEVANT_SETTINGS.search(name)
    )
    buffer = io.BytesIO()
    pickler = pickle.Pickler(buffer)
    pickler.fast = True  # The bytes then do not depend on which equal parts are one object.
    try:
        device = _describe(current_device())
        pickler.dump((installation(), device, os.environ.get("XLA_FLAGS"), settings, description))
    except (OSError, pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    return f"jaxsdp-{label}-{hashlib.sha256(buffer.getbuffer()).hexdigest()}"


@cache
def installation() -> tuple[str, ...]:
    """Describe the source of jaxsdp, the versions of what it runs on, and the processor."""
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    if not paths:
        raise FileNotFoundError("the source of jaxsdp")
    source = hashlib.sha256(b"".join(map(Path.read_bytes, paths))).hexdigest()
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    return source, *versions, platform.machine(), _processor()


def _describe(device: jax.Device) -> tuple[object, ...]:
    return device.client.platform_version, device.platform, device.device_kind, device.id


def _processor() -> str:
    """Return the processor's model and features, or the machine's name where they are unknown."""
    with suppress(OSError):
        first_core, _, _ = Path("/proc/cpuinfo").read_text().partition("\n\n")
        lines = _PROCESSOR_LINES.findall(first_core)
        if lines:
            return "".join(lines)
    return platform.node() + platform.processor()


# Entries.


def is_on() -> bool:
    """Tell whether caching is enabled, and there is a folder that can be used."""
    if not jax.config.values["jax_enable_compilation_cache"]:
        return False
    try:
        return _folder(create=True) is not None
    except OSError:
        return False


def read(name: str) -> Any:
    """Return an entry, or None if it is missing, damaged or not to be trusted."""
    try:
        folder = _folder()
        if folder is None:
            return None
        with open(folder / name, "rb") as file:
            status = os.fstat(file.fileno())
            digest = file.read(_DIGEST_BYTES)
            content = file.read()
        if not _is_private(status) or digest != _digest(name, content):
            return None
        # `trim` goes by the time of the last access, which many file systems do not record.
        with suppress(OSError):
            os.utime(folder / name, ns=(time.time_ns(), status.st_mtime_ns))
        return pickle.loads(zlib.decompress(content))
    except OSError:
        return None


def write(name: str, entry: object) -> None:
    """Store an entry. A draft is renamed, so that other processes see all of it or nothing."""
    with suppress(OSError):
        folder = _folder(create=True)
        if folder is None:
            return
        content = zlib.compress(pickle.dumps(entry), level=1)
        handle, draft = tempfile.mkstemp(".draft", "jaxsdp-", folder)
        try:
            with open(handle, "wb") as file:
                file.write(_digest(name, content) + content)
            os.replace(draft, folder / name)
        finally:
            Path(draft).unlink(missing_ok=True)
        trim(folder, MOST_BYTES)


def trim(folder: Path, most_bytes: int) -> None:
    """Remove the entries that were used longest ago, until the rest fit."""
    statuses = {path: path.stat() for path in folder.iterdir() if _OUR_FILES.fullmatch(path.name)}

    def last_use(path: Path) -> float:
        return max(statuses[path].st_atime, statuses[path].st_mtime)

    total_bytes = 0
    for path in sorted(statuses, key=last_use, reverse=True):
        total_bytes += statuses[path].st_size
        if total_bytes > most_bytes:
            path.unlink(missing_ok=True)


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


# The folder.


def _folder(create: bool = False) -> Path | None:
    """Return JAX's cache folder if it has one, and otherwise the user's. None means no store.

    Windows does not tell who can write a file. There it is always the user's folder, which the
    system keeps private.
    """
    given = jax.config.values["jax_compilation_cache_dir"] if hasattr(os, "geteuid") else None
    try:
        folder = Path(given or platformdirs.user_cache_dir("jaxsdp", appauthor=False))
    except RuntimeError:  # The user has no home.
        return None
    is_remote = "://" in str(given)
    lacks_home = not given and not folder.is_absolute()
    if is_remote or lacks_home:
        return None
    if create:
        folder.mkdir(stat.S_IRWXU, parents=True, exist_ok=True)
    if not _is_private(folder.stat()):
        _warn_once(
            f"jaxsdp keeps no compiled programs in {folder}, since another user owns it or can "
            "write to it. JAX's own cache is not affected."
        )
        return None
    return folder


def _is_private(status: os.stat_result) -> bool:
    """Tell whether only this user can write a file. That is required, since entries are code."""
    if not hasattr(os, "geteuid"):  # On Windows, `_folder` only returns a private folder.
        return True
    others_can_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.geteuid() and not others_can_write


@cache
def _warn_once(message: str) -> None:
    warnings.warn(message, stacklevel=2)

"""The cores, memory and memory mappings that this process may use, which in a container are not the host's."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from jaxsdp._backend.devices import current_device

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_MAPPINGS = Path("/proc/self/maps")
_UNKNOWN_MEMORY = 32e9  # Windows does not say


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control groups and of those above them, in version 2 and in version 1."""
    for line in _words(_MEMBERSHIP) or ["0::/"]:
        _, controllers, path = (*line.split(":", 2), "", "")[:3]
        if not controllers or controller in controllers.split(","):
            inner = Path(path.lstrip("/"))
            for root in (
                {_CGROUPS / controllers, _CGROUPS / controller} if controllers else {_CGROUPS}
            ):
                yield from (root / part for part in (inner, *inner.parents))


@cache
def _quota() -> float:
    cores = math.inf
    for group in _groups("cpu"):
        words = _words(group / "cpu.max") or _words(group / "cpu.cfs_quota_us") + _words(
            group / "cpu.cfs_period_us"
        )
        if len(words) == 2 and words[0].isdigit():
            cores = min(cores, math.ceil(int(words[0]) / int(words[1])))
    return cores


def usable_cores() -> int:
    allowed = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return int(max(min(allowed, _quota()), 1))


@cache
def _host_memory() -> float:
    memory = _UNKNOWN_MEMORY
    with suppress(AttributeError, ValueError, OSError):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    files = (
        group / name
        for group in _groups("memory")
        for name in ("memory.max", "memory.limit_in_bytes")
    )
    return min([memory, *(int(word) for file in files for word in _words(file) if word.isdigit())])


def device_memory() -> float:
    return (current_device().memory_stats() or {}).get("bytes_limit") or _host_memory()


def memory_mappings() -> int | None:
    """None where the system does not tell."""
    try:
        return _MAPPINGS.read_bytes().count(b"\n")
    except OSError:
        return None

"""Find the cores, memory and memory mappings that this process may use.

In a container they are fewer than the host has. Linux states those limits in its control groups.
"""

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
_ASSUMED_MEMORY = 32e9  # bytes, for systems such as Windows that do not say


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        allowed = len(os.sched_getaffinity(0))
    else:
        allowed = os.cpu_count() or 1
    return int(max(min(allowed, _core_quota()), 1))


def device_memory() -> float:
    """Return the bytes that the current device may use."""
    statistics = current_device().memory_stats() or {}
    return statistics.get("bytes_limit") or _host_memory()


def memory_mappings() -> int | None:
    """Count this process's memory mappings. Return None where the system does not list them."""
    try:
        return _MAPPINGS.read_bytes().count(b"\n")
    except OSError:
        return None


@cache
def _core_quota() -> float:
    """Return the cores' worth of processor time that the control groups allow, or infinity."""
    cores = math.inf
    for group in _control_groups("cpu"):
        words = _words(group / "cpu.max")
        if not words:  # Version 1 has a file for each of the two numbers.
            words = _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        if len(words) == 2 and words[0].isdigit():
            quota, period = map(int, words)
            cores = min(cores, math.ceil(quota / period))
    return cores


@cache
def _host_memory() -> float:
    memory = _ASSUMED_MEMORY
    with suppress(AttributeError, ValueError, OSError):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for group in _control_groups("memory"):
        for word in _words(group / "memory.max") + _words(group / "memory.limit_in_bytes"):
            if word.isdigit():
                memory = min(memory, int(word))
    return memory


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control groups, and of all the groups above them."""
    # A line reads "number:controllers:path". Version 2 names no controllers.
    for line in _words(_MEMBERSHIP) or ["0::/"]:
        _, _, rest = line.partition(":")
        controllers, _, path = rest.partition(":")
        if not controllers:
            roots = {_CGROUPS}
        elif controller in controllers.split(","):
            roots = {_CGROUPS / controllers, _CGROUPS / controller}
        else:
            continue
        group = Path(path.lstrip("/"))
        for root in roots:
            yield from (root / folder for folder in (group, *group.parents))


def _words(path: Path) -> list[str]:
    """Return the words in a file, or none if it cannot be read."""
    try:
        return path.read_text().split()
    except OSError:
        return []

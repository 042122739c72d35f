"""Count the kernels and the waits of a call, from a trace of `jax.profiler`.

A wait is a copy from the device to the host. XLA makes one whenever a loop or a branch needs its
predicate. A CPU has no such copies, and its kernels are XLA's fused operations.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax


class Counts(NamedTuple):
    kernels: int
    waits: int


def count(function: Callable[[], Any]) -> Counts:
    """Run a function that has been compiled already, and count what the device does."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            jax.block_until_ready(function())
        (path,) = Path(folder).rglob("*.xplane.pb")
        planes = list(jax.profiler.ProfileData.from_file(str(path)).planes)
        gpus = [plane for plane in planes if plane.name.startswith("/device:GPU")]
        return _on_gpus(gpus) if gpus else _on_host(planes)


def _on_gpus(planes: list[Any]) -> Counts:
    # Only the streams hold what has run. The other lines sum those up by module and by operation.
    streams = [line for plane in planes for line in plane.lines if line.name.startswith("Stream")]
    names = [event.name for stream in streams for event in stream.events]
    kernels = sum(not name.startswith(("Memcpy", "Memset")) for name in names)
    return Counts(kernels, waits=sum(name.startswith("MemcpyD2H") for name in names))


def _on_host(planes: list[Any]) -> Counts:
    events = (event for plane in planes for line in plane.lines for event in line.events)
    return Counts(kernels=sum("hlo_op" in dict(event.stats) for event in events), waits=0)

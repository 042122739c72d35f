"""Timing and tables for the benchmarks."""

import multiprocessing
import os
import platform
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

_REPEAT_SECONDS = 1.0  # Short runs are repeated for this long, because their times are noisy.
_MOST_REPEATS = 7
_LONG_SECONDS = 60.0  # A first call this long counts as the warm one too, with its compilation.


class Timed(NamedTuple):
    """A call's result, the seconds of its first run, and the seconds of its fastest later run."""

    result: Any
    first: float
    warm: float

    @property
    def compile(self) -> float:
        return max(self.first - self.warm, 0.0)


def once(function: Callable[[], Any]) -> tuple[Any, float]:
    """Run a function, and return its result and the seconds that it took."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def fastest(
    function: Callable[..., Any], make: Callable[[], Any] | None = None
) -> tuple[Any, float]:
    """Run a function a few times, and return its result and the seconds of the fastest run.

    If `make` is given, each run gets a new argument from it. Making that argument is not timed.
    """
    times: list[float] = []
    while not times or (sum(times) < _REPEAT_SECONDS and len(times) < _MOST_REPEATS):
        result, seconds = once(partial(function, make()) if make else function)
        times.append(seconds)
    return result, min(times)


def first_and_warm(function: Callable[[], Any]) -> Timed:
    result, first = once(function)
    return Timed(result, first, first if first > _LONG_SECONDS else fastest(function)[1])


def peak_gigabytes() -> float:
    """Return the most memory that this process has held."""
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e9


def _serve(sender: Any, cache: str, function: Callable[..., Any], arguments: tuple) -> None:
    jax.config.update("jax_compilation_cache_dir", cache)
    sender.send(function(*arguments))


def in_fresh_process(
    function: Callable[..., Any], *arguments: Any, limit: float | None = None, cache: str = ""
) -> Any:
    """Call a function in a new process, where nothing is compiled and no memory is held yet.

    The process keeps its stored programs in `cache`, or else in an empty folder. Return the
    function's result, or None if it failed or took longer than `limit` seconds.
    """
    if not cache:
        with tempfile.TemporaryDirectory() as empty:
            return in_fresh_process(function, *arguments, limit=limit, cache=empty)
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(sender, cache, function, arguments))
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(limit) else None
    except EOFError:
        return None
    finally:
        process.kill()
        process.join()


def limit_memory(gigabytes: float) -> None:
    """Limit this process's memory, so that a solver that wants more fails and harms nothing."""
    limit = int(gigabytes * 1e9)
    resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))


def read_sizes(words: list[str]) -> dict[str, tuple[int, ...]]:
    """Read command-line words such as NAME:20:0 as a map from each name to its numbers."""
    sizes = {}
    for word in words:
        name, *numbers = word.split(":")
        sizes[name] = tuple(map(int, numbers))
    return sizes


def summary(ratios: dict[str, float]) -> str:
    """Describe ratios of times by their geometric mean and their worst case."""
    mean = geometric_mean(ratios.values())
    worst = max(ratios, key=ratios.__getitem__)
    return (
        f"{mean:.3g} in the geometric mean of {len(ratios)}, "
        f"and {ratios[worst]:.3g} at worst ({worst})"
    )


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def machine() -> str:
    device = jax.devices()[0].device_kind
    return f"{platform.machine()}, {os.cpu_count()} cores, {device}, JAX {jax.__version__}"


def row(*cells: Any) -> None:
    """Print one row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    row(*cells)
    row(*["---"] * len(cells))

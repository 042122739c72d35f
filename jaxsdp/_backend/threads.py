"""Keep OpenBLAS's idle threads off the cores that XLA needs.

After each LAPACK call they spin for about a tenth of a second, which halves the speed of the products that follow.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module

from threadpoolctl import LibController, ThreadpoolController

from jaxsdp._backend.machine import usable_cores

# From this order on, a factorisation gains more from every core than the products lose.
LARGE_ORDER = 1200


@cache
def _openblas() -> list[LibController]:
    """The copies that have one pool for the whole process. OpenMP's threads do not spin that long."""
    import_module(
        "scipy.linalg"
    )  # jaxlib takes its LAPACK from here, and only a loaded library can be found
    found = ThreadpoolController().select(internal_api="openblas").lib_controllers
    return [library for library in found if library.threading_layer == "pthreads"]


@cache
def _setter(library: LibController) -> Callable[[int], object]:
    """Not threadpoolctl's, which makes the calling thread the owner and then ignores all others."""
    names = (
        f"{prefix}openblas_set_num_threads{suffix}"
        for prefix in ("", "scipy_")
        for suffix in ("", "64_", "_64")
    )
    return next(
        (getattr(library.dynlib, name) for name in names if hasattr(library.dynlib, name)),
        lambda _: None,
    )


class _Limit:
    """The limit holds for the whole process, so the first solve to begin sets it and the last to end lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._solves = 0
        self._lowered: list[
            tuple[LibController, int, int]
        ] = []  # a library, its own count and ours

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._solves:
                half = max(usable_cores() // 2, 1)
                self._lowered = [
                    (lib, count, half) for lib in _openblas() if (count := lib.num_threads) > half
                ]
                for library, _, ours in self._lowered:
                    _setter(library)(ours)
            self._solves += 1
        try:
            yield
        finally:
            with self._lock:
                self._solves -= 1
                for library, before, ours in () if self._solves else self._lowered:
                    if (
                        library.num_threads == ours
                    ):  # otherwise the user has chosen a count meanwhile
                        _setter(library)(before)


fewer_blas_threads = _Limit()

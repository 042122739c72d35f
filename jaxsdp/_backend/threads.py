"""Keep OpenBLAS's idle threads off the cores that XLA needs.

After each LAPACK call those threads spin for about a tenth of a second, which halves the speed of
the products that follow. Inside `fewer_blas_threads()` OpenBLAS may use only half of the cores.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import NamedTuple

from threadpoolctl import LibController, ThreadpoolController

from jaxsdp._backend.machine import usable_cores

# From this order on, a factorisation gains more from every core than the products lose.
LARGE_ORDER = 1200


@cache
def _openblas_libraries() -> list[LibController]:
    """Find the copies of OpenBLAS that have one pool of threads for the whole process.

    The others use OpenMP, whose threads do not spin for long.
    """
    # jaxlib takes its LAPACK from SciPy, and only a library that is loaded can be found.
    import_module("scipy.linalg")
    libraries = ThreadpoolController().select(internal_api="openblas").lib_controllers
    return [library for library in libraries if library.threading_layer == "pthreads"]


@cache
def _thread_setter(library: LibController) -> Callable[[int], object]:
    """Return the library's own function that sets its number of threads.

    That of threadpoolctl makes the calling thread the owner, and then ignores all other threads.
    """
    for prefix in "", "scipy_":
        for suffix in "", "64_", "_64":
            name = f"{prefix}openblas_set_num_threads{suffix}"
            if hasattr(library.dynlib, name):
                return getattr(library.dynlib, name)
    return lambda count: None


class _LimitedLibrary(NamedTuple):
    library: LibController
    threads_before: int
    limit: int


class _Limit:
    """A context that limits OpenBLAS's threads.

    The limit holds for the whole process. So the first solve to begin sets it, and the last solve
    to end lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running_solves = 0
        self._limited: list[_LimitedLibrary] = []

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._running_solves == 0:
                self._impose()
            self._running_solves += 1
        try:
            yield
        finally:
            with self._lock:
                self._running_solves -= 1
                if self._running_solves == 0:
                    self._lift()

    def _impose(self) -> None:
        limit = max(usable_cores() // 2, 1)
        self._limited = []
        for library in _openblas_libraries():
            threads = library.num_threads
            if threads > limit:
                self._limited.append(_LimitedLibrary(library, threads, limit))
                _thread_setter(library)(limit)

    def _lift(self) -> None:
        for library, threads_before, limit in self._limited:
            # Any other number means that the user has chosen one in the meantime.
            if library.num_threads == limit:
                _thread_setter(library)(threads_before)


fewer_blas_threads = _Limit()

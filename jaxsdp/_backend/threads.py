"""Keep OpenBLAS's idle threads off the cores that XLA needs.

After each LAPACK call they spin for about a tenth of a second, which halves the speed of the products that follow.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

from threadpoolctl import ThreadpoolController

# From this order on, a factorisation gains more from every core than the products lose.
LARGE_ORDER = 1200


@cache
def _openblas() -> list[Any]:
    import_module("scipy.linalg")  # jaxlib takes its LAPACK from here, and only a loaded library can be found
    return ThreadpoolController().select(internal_api="openblas").lib_controllers


def _set_threads(counts: list[int]) -> None:
    for library, count in zip(_openblas(), counts, strict=True):
        library.set_num_threads(count)


class _Limit:
    """The limit holds for the whole process, so the first solve to begin sets it and the last to end lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._solves = 0
        self._before: list[int] = []

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._solves:
                half = max((os.cpu_count() or 1) // 2, 1)
                self._before = [library.num_threads for library in _openblas()]
                _set_threads([min(half, count) for count in self._before])
            self._solves += 1
        try:
            yield
        finally:
            with self._lock:
                self._solves -= 1
                if not self._solves:
                    _set_threads(self._before)


fewer_blas_threads = _Limit()

"""Say once why a call is waiting, and how a later run could wait less."""

import logging
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import jax

_SILENT_SECONDS = 2.0  # of compiling, after which a user may take it for a hang
_LONG_SECONDS = 5.0  # a wait that is worth a line of output
_MINOR_SECONDS = (
    0.5  # below this, a compilation is some small operation on the way to the caller's program
)
_CACHE_ADVICE = (
    " To spare an unchanged program that wait, set JAX_COMPILATION_CACHE_DIR to a folder, or begin with "
    'jax.config.update("jax_compilation_cache_dir", "jax_cache").'
)


class _Watch:
    def __init__(self) -> None:
        self.is_expecting = self.has_spoken = self.lacks_cache = False

    def __call__(self, event: str, duration_secs: float, **_: str | int) -> None:
        if (
            not (self.is_expecting and event.endswith("backend_compile_duration"))
            or duration_secs < _MINOR_SECONDS
        ):
            return
        self.is_expecting = False
        if duration_secs >= _LONG_SECONDS and not self.has_spoken:
            self.has_spoken = True
            hint = (
                f"A jitted function with a jaxsdp solve took {duration_secs:.0f} s to compile. With the option "
                "inline=False the solver compiles once, whatever else you edit."
            )
            if self.lacks_cache:
                warnings.warn(hint + _CACHE_ADVICE, stacklevel=1)
            else:  # nothing is amiss, so a program that turns warnings into errors must not stop
                logging.getLogger("jaxsdp").warning(hint)


@cache
def _watch() -> _Watch:
    jax.monitoring.register_event_duration_secs_listener(watch := _Watch())
    return watch


def expect_compilation() -> None:
    settings = jax.config.values
    _watch().is_expecting = True
    _watch().lacks_cache = (
        settings["jax_enable_compilation_cache"] and not settings["jax_compilation_cache_dir"]
    )


class _Announcement:
    """A call compiles several programs, so their times add up."""

    def __init__(self) -> None:
        self._seconds = 0.0
        self._has_spoken = False

    def _speak(self) -> None:
        if not self._has_spoken:
            self._has_spoken = True
            print(
                "jaxsdp is compiling for these shapes. Later calls and runs will not wait.",
                file=sys.stderr,
                flush=True,
            )

    def was_made(self) -> None:
        self._has_spoken = True

    @contextmanager
    def __call__(self) -> Iterator[None]:
        started = time.perf_counter()
        timer = threading.Timer(max(_SILENT_SECONDS - self._seconds, 0), self._speak)
        if not self._has_spoken and sys.stderr is not None and sys.stderr.isatty():
            timer.start()
        try:
            yield
        finally:
            timer.cancel()
            self._seconds += time.perf_counter() - started


announced = _Announcement()

"""Tell the user once why a call is waiting for the compiler, and how a later run could wait less.

`announced` covers the programs that jaxsdp compiles itself. `expect_compilation` covers a solve
inside a caller's `jit`, which JAX compiles after jaxsdp has returned.
"""

import logging
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import jax

# After so many seconds of compiling in silence, a user may suspect a hang.
_SILENT_SECONDS = 2.0
# A caller's program that compiles for this long is worth a line of advice.
_LONG_SECONDS = 5.0
# A shorter compilation than this is some small operation on the way to the caller's program.
_MINOR_SECONDS = 0.5

_CACHE_ADVICE = (
    " To spare an unchanged program that wait, set JAX_COMPILATION_CACHE_DIR to a folder, or begin "
    'with jax.config.update("jax_compilation_cache_dir", "jax_cache").'
)


class _CompilationListener:
    """Hears of JAX's compilations, and gives advice after the first long one that holds a solve."""

    def __init__(self) -> None:
        self.is_expecting = False  # whether the next compilation holds a solve
        self.lacks_cache = False  # whether JAX's cache is on, but has no folder
        self._has_spoken = False

    def __call__(self, event: str, duration_secs: float, **_: str | int) -> None:
        if not self.is_expecting or not event.endswith("backend_compile_duration"):
            return
        if duration_secs < _MINOR_SECONDS:
            return
        self.is_expecting = False
        if duration_secs < _LONG_SECONDS or self._has_spoken:
            return
        self._has_spoken = True
        hint = (
            f"A jitted function with a jaxsdp solve took {duration_secs:.0f} s to compile. "
            "With the option inline=False the solver compiles once, whatever else you edit."
        )
        if self.lacks_cache:
            warnings.warn(hint + _CACHE_ADVICE, stacklevel=1)
        else:
            # Nothing is amiss, so a program that turns warnings into errors must not stop.
            logging.getLogger("jaxsdp").warning(hint)


@cache
def _listener() -> _CompilationListener:
    listener = _CompilationListener()
    jax.monitoring.register_event_duration_secs_listener(listener)
    return listener


def expect_compilation() -> None:
    """Note that a solve has been traced into a program that JAX is about to compile."""
    settings = jax.config.values
    is_cache_on = settings["jax_enable_compilation_cache"]
    listener = _listener()
    listener.is_expecting = True
    listener.lacks_cache = is_cache_on and not settings["jax_compilation_cache_dir"]


class _Announcement:
    """A context for compiling, which prints one line on a terminal once the wait gets long.

    A solve compiles several programs, so the times in all uses of the context add up.
    """

    def __init__(self) -> None:
        self._seconds = 0.0
        self._has_spoken = False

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

    def was_made(self) -> None:
        """Stay silent, since other output has already told the user about the compiling."""
        self._has_spoken = True

    def _speak(self) -> None:
        if not self._has_spoken:
            self._has_spoken = True
            line = "jaxsdp is compiling for these shapes. Later calls and runs will not wait."
            print(line, file=sys.stderr, flush=True)


announced = _Announcement()

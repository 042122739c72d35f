"""Ctrl-C in the command. It imports nothing slow, so that it can be in place before JAX is."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress


def die() -> None:
    """By the signal, so that a shell's loop ends too. Python's own shutdown crashes while another thread compiles."""
    if os.name == "posix":
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)
    os._exit(128 + signal.SIGINT)


def _end(*_: object) -> None:
    with suppress(OSError):
        os.write(2, b"jaxsdp: interrupted\n")
    die()


@contextmanager
def _handling(handler: Callable[..., None]) -> Iterator[None]:
    # Only the main thread hears signals, and a job in the background is meant not to.
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) == signal.SIG_IGN
    ):
        yield
        return
    previous = signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def ending_at_once() -> AbstractContextManager:
    return _handling(_end)


@contextmanager
def deferred() -> Iterator[Callable[[], bool]]:
    """The first Ctrl-C only sets a flag, so that the current step can end. A second one acts at once."""
    received = []

    def note(*_: object) -> None:
        received.append(True)
        signal.signal(signal.SIGINT, _end)

    with _handling(note):
        yield lambda: bool(received)


@contextmanager
def unwinding() -> Iterator[None]:
    """For work that must clean up after itself, such as writing a file. Ctrl-C raises first, and ends afterwards."""
    try:
        with _handling(signal.default_int_handler):
            yield
    except KeyboardInterrupt:
        _end()

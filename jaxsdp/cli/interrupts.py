"""Handle Ctrl-C in the command.

Outside a solve it ends the process at once. During a solve it only asks to stop after the current
step, and while a file is written it first lets the writer clean up. This module imports nothing
slow, so that the handler can be in place before JAX is imported.
"""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress


def die() -> None:
    """End the process by the signal itself, so that a shell's loop ends too.

    This also skips Python's own shutdown, which crashes while another thread compiles.
    """
    if os.name == "posix":
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)
    os._exit(128 + signal.SIGINT)


def _say_and_die(*_: object) -> None:
    with suppress(OSError):
        os.write(2, b"jaxsdp: interrupted\n")
    die()


@contextmanager
def _handling(handler: Callable[..., None]) -> Iterator[None]:
    """Let this handler take Ctrl-C inside the context, if the process hears that signal at all."""
    # Only the main thread hears signals, and a job in the background is meant to ignore this one.
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        yield
        return
    previous = signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def ending_at_once() -> AbstractContextManager:
    """Return a context in which Ctrl-C ends the process with one line of output."""
    return _handling(_say_and_die)


@contextmanager
def deferred() -> Iterator[Callable[[], bool]]:
    """Let the first Ctrl-C only set a flag, so that the current step can end.

    A second Ctrl-C ends the process at once. The context gives a function that reads the flag.
    """
    is_interrupted = False

    def set_flag(*_: object) -> None:
        nonlocal is_interrupted
        is_interrupted = True
        signal.signal(signal.SIGINT, _say_and_die)

    with _handling(set_flag):
        yield lambda: is_interrupted


@contextmanager
def unwinding() -> Iterator[None]:
    """Let Ctrl-C raise an exception before it ends the process, so that the work can clean up."""
    try:
        with _handling(signal.default_int_handler):
            yield
    except KeyboardInterrupt:
        _say_and_die()

"""Run Python in a process of its own, for what one process cannot show."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from jaxsdp._backend.executables import quick_options
from jaxsdp._backend.routines import Effort

ROOT = Path(__file__).parent.parent
TIMEOUT = 300


def start(*arguments, cwd=ROOT, **environment):
    variables = {
        name: value for name, value in (os.environ | environment).items() if value is not None
    }
    command = [sys.executable, *map(str, arguments)]
    # A test run in the background would hand down an ignored Ctrl-C, but a handler is reset in the child.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen(
            command,
            cwd=cwd,
            env=variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
    finally:
        signal.signal(signal.SIGINT, before)


@contextmanager
def free_address():
    """A port on this machine, which is free once the context ends."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{holder.getsockname()[1]}"


def finish(process):
    """The exit status, the output and the errors."""
    try:
        output, errors = process.communicate(timeout=TIMEOUT)
    finally:
        process.kill()
    return process.returncode, output, errors


def run(*arguments, **environment):
    """The output of a process that must succeed."""
    status, output, errors = finish(start(*arguments, **environment))
    assert status == 0, errors
    return output


@cache
def quick_xla():
    """The XLA options of plain calls, for a test of an example's text. Tests of `jit` itself keep the defaults."""
    flags = " ".join(
        f"--{name}={str(value).lower()}" for name, value in quick_options(Effort.LEAST).items()
    )
    return {"XLA_FLAGS": flags}

"""Run Python in a child process, for tests that need a fresh interpreter or several of them."""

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
    """Start Python with these arguments. An environment variable that is set to None is removed."""
    variables = {
        name: value for name, value in (os.environ | environment).items() if value is not None
    }
    command = [sys.executable, *map(str, arguments)]
    # Tests that run in the background ignore Ctrl-C, and a child would inherit that. A handler is
    # not inherited, so installing one gives the child the default behaviour.
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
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
        signal.signal(signal.SIGINT, previous_handler)


@contextmanager
def free_address():
    """Yield the address of a port on this machine. The port is free once the context ends."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{holder.getsockname()[1]}"


def finish(process):
    """Wait for a process, and return its exit status, its stdout and its stderr."""
    try:
        output, errors = process.communicate(timeout=TIMEOUT)
    finally:
        process.kill()
    return process.returncode, output, errors


def run(*arguments, **environment):
    """Run a process that must succeed, and return its stdout."""
    status, output, errors = finish(start(*arguments, **environment))
    assert status == 0, errors
    return output


@cache
def quick_xla():
    """Return the environment under which XLA compiles as quickly as it does for plain calls.

    It is for tests that only check that an example runs. Tests of `jit` keep XLA's defaults.
    """
    options = quick_options(Effort.LEAST)
    flags = [f"--{name}={str(value).lower()}" for name, value in options.items()]
    return {"XLA_FLAGS": " ".join(flags)}

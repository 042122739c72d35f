"""Refuse to run in a forked child. JAX's threads are gone there, so a call would wait for ever."""

import os

_first_process: int | None = None


def refuse_if_forked() -> None:
    """Raise an error unless this is the process that first called this function."""
    global _first_process
    if _first_process is None:
        _first_process = os.getpid()
    if _first_process != os.getpid():
        raise RuntimeError(
            "jaxsdp cannot run in a process that was forked after a solve or a Problem was made, "
            "since JAX would hang. Start workers with multiprocessing.get_context('spawn')."
        )

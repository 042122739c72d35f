"""Refuse to run in a forked child, where JAX's threads are gone and every call would wait for them for ever."""

import os

_owner: int | None = None


def refuse_if_forked() -> None:
    global _owner
    _owner = _owner or os.getpid()
    if _owner != os.getpid():
        raise RuntimeError(
            "jaxsdp cannot run in a process that was forked after a solve or a Problem was made, since JAX would hang. "
            "Start workers with multiprocessing.get_context('spawn')."
        )

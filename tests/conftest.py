import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from jaxsdp._backend.executables import _QUICK_OPTIONS
from jaxsdp._presolve.standard import rounding


def quick_flags():
    """The options of plain calls, for programs under a test's own `jit`. XLA aborts on one that it does not know."""
    flags = " ".join(f"--{name}={str(value).lower()}" for name, value in _QUICK_OPTIONS.items())
    probe = [sys.executable, "-c", "import jax; jax.numpy.ones(2).sum()"]
    failed = subprocess.run(probe, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True, timeout=120).returncode
    return "" if failed else flags


if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = quick_flags()
jax.config.update("jax_enable_x64", True)
# Users turn these on, and jaxsdp must work under them.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(scope="session", autouse=True)
def shared_compilation_cache(tmp_path_factory):
    """Workers and child processes share compiled programs, in a folder that is new for each run."""
    root = tmp_path_factory.getbasetemp()
    folder = (root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / "compiled"
    folder.mkdir(0o700, exist_ok=True)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    # Two workers may meet in one entry of JAX's cache. That only costs a compilation.
    jax.config.update("jax_raise_persistent_cache_errors", False)


@pytest.fixture(autouse=True)
def fresh_counts():
    """Whether a small problem is rounded must not depend on the tests before."""
    rounding._SOLVES.clear()


@pytest.fixture(scope="module", autouse=True)
def release_compiled_programs():
    """The tests' own jitted functions hold memory mappings, whose number the operating system limits."""
    yield
    jax.clear_caches()


@pytest.fixture
def dimacs():
    if "DIMACS" not in os.environ:
        pytest.skip("set DIMACS to a folder with problems of the DIMACS library")
    return Path(os.environ["DIMACS"])


@pytest.fixture
def sdplib():
    if "SDPLIB" not in os.environ:
        pytest.skip("set SDPLIB to a folder with the SDPLIB problems")
    return Path(os.environ["SDPLIB"])


@pytest.fixture
def compilations():
    """A list that gains a name whenever JAX compiles a program or loads one from its cache."""
    events = []

    def listen(event, duration, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            events.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)

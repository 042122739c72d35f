"""JAX's settings for all tests, and the fixtures that they share."""

import gc
import os
from pathlib import Path

import jax
import pytest

# With Python's default thresholds, the collector spends a sixth of the time walking JAX's caches.
gc.set_threshold(50_000, 20, 20)
jax.config.update("jax_enable_x64", True)
# Users turn these on, and jaxsdp must work under them.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(scope="session", autouse=True)
def shared_compilation_cache(tmp_path_factory):
    """Let the workers and child processes share their compiled programs.

    The programs go into the folder that TEST_CACHE names, or else into a new temporary folder.
    """
    root = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        root = root.parent
    folder = Path(os.environ.get("TEST_CACHE", root / "compiled"))
    folder.mkdir(0o700, exist_ok=True)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    # Two workers may meet in one entry of JAX's cache. That only costs a compilation.
    jax.config.update("jax_raise_persistent_cache_errors", False)


@pytest.fixture(scope="module", autouse=True)
def release_compiled_programs():
    """Drop the compiled programs after each file of tests.

    Each program holds memory mappings, and the operating system limits their number.
    """
    yield
    jax.clear_caches()


@pytest.fixture
def dimacs():
    """Return the folder of the DIMACS library, or skip the test if there is none."""
    if "DIMACS" not in os.environ:
        pytest.skip("set DIMACS to a folder with problems of the DIMACS library")
    return Path(os.environ["DIMACS"])


@pytest.fixture
def sdplib():
    """Return the folder of SDPLIB, or skip the test if there is none."""
    if "SDPLIB" not in os.environ:
        pytest.skip("set SDPLIB to a folder with the SDPLIB problems")
    return Path(os.environ["SDPLIB"])


@pytest.fixture
def compilations():
    """Yield a list that gains a name whenever JAX compiles a program or loads a cached one."""
    events = []

    def listen(event, duration, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            events.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)

import gc
import os
from pathlib import Path

import jax
import pytest

gc.set_threshold(50_000, 20, 20)  # or a sixth of the time goes into walking JAX's caches
jax.config.update("jax_enable_x64", True)
# Users turn these on, and jaxsdp must work under them.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(scope="session", autouse=True)
def shared_compilation_cache(tmp_path_factory):
    """Workers and child processes share compiled programs, in a new folder, or in that of TEST_CACHE."""
    root = tmp_path_factory.getbasetemp()
    folder = (root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / "compiled"
    folder = Path(os.environ.get("TEST_CACHE", folder))
    folder.mkdir(0o700, exist_ok=True)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    # Two workers may meet in one entry of JAX's cache. That only costs a compilation.
    jax.config.update("jax_raise_persistent_cache_errors", False)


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

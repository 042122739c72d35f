"""Stored programs spare the tracing, and a fault in the store can only cost time."""

import os
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsdp._backend import executables, store
from jaxsdp._backend.compile import call
from tests import children

TRACES = []
SMALL_CALL = """
import jaxsdp
jaxsdp.residual(jaxsdp.Problem([1.0], [[1.0]], [1.0]), 0.1, [1.0], [0.0], [1.0])
"""


def scaled(factor, x):
    TRACES.append(factor)
    return {"result": factor * jnp.sin(x), "count": jnp.int32(len(x))}


def is_traced_afresh(transform=lambda function: function, slope=np.sin, factor=2.0, x=(1.0, 2.0)):
    """Call `scaled` as a new process would, check its result, and tell whether it was traced.

    The call runs under `transform`, and must then give factor·slope(x).
    """
    executables._KEPT.clear()
    TRACES.clear()
    found = transform(lambda x: call(scaled, (factor,), x)["result"])(np.array(x))
    np.testing.assert_allclose(found, factor * slope(np.array(x)))
    return bool(TRACES)


@pytest.fixture
def folder(tmp_path):
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "cache"))
    yield tmp_path / "cache"
    jax.config.update("jax_compilation_cache_dir", before)
    executables._KEPT.clear()


def test_a_program_serves_other_values_but_no_other_kind_of_call(folder):
    assert is_traced_afresh()
    assert not is_traced_afresh(x=(3.0, 4.0))
    assert is_traced_afresh(factor=3.0)
    assert is_traced_afresh(x=(1.0,))
    assert folder.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize(
    ("transform", "slope"),
    [
        (lambda f: jax.vmap(jax.grad(lambda x: f(x[None])[0])), np.cos),
        (lambda f: lambda x: jnp.diag(jax.hessian(lambda x: f(x).sum())(x)), lambda x: -np.sin(x)),
    ],
)
def test_derivatives_and_batches_are_stored_too(folder, transform, slope):
    assert is_traced_afresh(transform, slope)
    assert not is_traced_afresh(transform, slope)


def test_a_linear_map_from_outside_jit_works_inside(folder):
    is_traced_afresh(lambda f: lambda x: jax.jit(jax.linearize(f, x)[1])(np.ones(2)), np.cos)


DAMAGES = {
    "emptied": lambda content: b"",
    "cut short": lambda content: content[:-9],
    "overwritten": lambda content: content[:50] + bytes(9) + content[59:],
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_entry_is_replaced(folder, damage):
    is_traced_afresh()
    for path in folder.iterdir():
        path.write_bytes(DAMAGES[damage](path.read_bytes()))
    assert is_traced_afresh()
    assert not is_traced_afresh()


@pytest.mark.parametrize("part", range(len(store.installation())))
def test_another_version_or_processor_loads_nothing(folder, monkeypatch, part):
    is_traced_afresh()
    other = list(store.installation())
    other[part] += "other"
    monkeypatch.setattr(store, "installation", lambda: tuple(other))
    assert is_traced_afresh()


@pytest.mark.parametrize("fault", ["open folder", "other owner"])
def test_nothing_is_loaded_from_a_folder_that_another_user_can_write(folder, monkeypatch, fault):
    is_traced_afresh()
    if fault == "open folder":
        folder.chmod(0o770)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    with pytest.warns(UserWarning, match="keeps no compiled programs"):
        assert is_traced_afresh()


def test_no_entry_is_loaded_that_another_user_can_write(folder):
    is_traced_afresh()
    for path in folder.iterdir():
        path.chmod(0o770)
    assert is_traced_afresh()


def test_a_folder_that_is_refused_still_serves_jax_and_is_named_once(tmp_path):
    tmp_path.chmod(0o775)
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    status, _, errors = children.finish(children.start("-c", SMALL_CALL * 2, **settings))
    assert status == 0
    assert errors.count("Warning: jaxsdp keeps no compiled programs") == 1
    assert any(tmp_path.glob("jit__in_callers_order*"))
    assert not any(tmp_path.glob("jaxsdp-*"))


def test_under_jit_a_stored_module_spares_the_tracing(folder):
    def twice(function):
        return jax.jit(jax.grad(lambda x: (function(x) + function(x)).sum() / 2))

    assert is_traced_afresh(twice, np.cos)
    assert len(TRACES) <= 2  # One trace is for the value, and one for the derivative.
    assert not is_traced_afresh(twice, np.cos)


@pytest.mark.parametrize("step", ["mkdir", "replace"])
def test_a_full_or_read_only_disk_leaves_nothing_behind(folder, monkeypatch, step):
    def refuse(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, step, refuse)
    assert is_traced_afresh()
    assert is_traced_afresh()
    assert not list(folder.glob("*"))


def test_writers_at_once_leave_a_whole_entry(folder):
    entries = [os.urandom(100_000) for _ in range(4)]
    seen = []

    def work(entry):
        for _ in range(20):
            store.write("jaxsdp-a.program", entry)
            seen.append(store.read("jaxsdp-a.program"))

    threads = [threading.Thread(target=work, args=[entry]) for entry in entries]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(seen) == 80
    assert set(seen) <= set(entries)


def test_trimming_keeps_recent_entries_and_the_users_own_files(folder):
    folder.mkdir()
    theirs = f"jit_advance-{64 * 'a'}-cache"
    for age, name in enumerate(["jaxsdp-new.program", "jaxsdp-old.program", "notes", theirs]):
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, (100 - age, 100 - age))
    store.trim(folder, 150)
    assert {path.name for path in folder.iterdir()} == {"jaxsdp-new.program", "notes", theirs}


def test_a_setting_is_in_the_name_unless_it_only_logs_or_caches(monkeypatch):
    def name_with(setting):
        settings = jax.config.values | {setting: "changed"}
        with monkeypatch.context() as patch:
            patch.setattr(type(jax.config), "values", settings)
            return store.entry_name("label", ())

    usual = store.entry_name("label", ())
    assert name_with("jax_accurate_logistic") != usual
    assert name_with("jax_log_compiles") == name_with("jax_compilation_cache_dir") == usual


def test_turning_off_jaxs_cache_turns_off_the_store(tmp_path):
    for is_on in False, True:
        settings = {
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
            "JAX_ENABLE_COMPILATION_CACHE": str(is_on),
        }
        children.run("-c", SMALL_CALL, **settings)
        assert any(tmp_path.iterdir()) == is_on


@pytest.mark.slow
def test_a_second_process_compiles_no_solve_and_no_gradient():
    script = """
import sys, cvxpy as cp, jax, numpy as np
from jaxsdp.cvxpy import CvxpyLayer, JaxSDP

compiled = []
def listen(event, duration, fun_name="", **_):
    compiled.append(fun_name)
jax.monitoring.register_event_duration_secs_listener(listen)

size = int(sys.argv[1])
squares = cp.Problem(cp.Minimize(cp.sum_squares(cp.Variable(size, nonneg=True) + 1)))
print(squares.solve(solver=JaxSDP()) / size)

x = cp.Variable(3)
target = cp.Parameter(3)
projection = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0, cp.sum(x) == 1])
layer = CvxpyLayer(projection, [target], [x])
print(jax.grad(lambda target: layer(target)[0][0])(np.full(3, 1.0 * size))[0])

stages = "begin", "advance", "conclude", "_answer"
print(sum(stage in name for name in compiled for stage in stages))
"""
    for size, is_first in (2, True), (5, False):
        value, slope, compiled_stages = map(float, children.run("-c", script, size).split())
        np.testing.assert_allclose([value, slope], [1, 2 / 3], atol=1e-3)
        assert (compiled_stages > 0) == is_first


def test_a_long_compilation_without_a_cache_is_mentioned_once():
    script = """
import jax, jaxsdp
from jaxsdp._backend import hints
jax.config.update("jax_compilation_cache_dir", None)
event = "/jax/core/compile/backend_compile_duration"
def solve(b):
    return jaxsdp.solve(jaxsdp.Problem([1.0], [[1.0]], b)).y
for _ in range(2):
    jax.eval_shape(lambda b: solve(b), jax.numpy.ones(1))  # A new function is traced again.
    for seconds in 0.1, 2 * hints._LONG_SECONDS:
        jax.monitoring.record_event_duration_secs(event, seconds)
"""
    status, _, errors = children.finish(children.start("-W", "always", "-c", script))
    assert status == 0, errors
    assert errors.count("set JAX_COMPILATION_CACHE_DIR") == 1, errors

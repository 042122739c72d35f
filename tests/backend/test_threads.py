"""A solve holds OpenBLAS to fewer threads, and must give them back."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl

from jaxsdp import solve
from jaxsdp._backend.threads import fewer_blas_threads
from tests import children
from tests.problems import dense

CORES = 8


def threads():
    """Return the thread counts of the copies of OpenBLAS that jaxlib may use.

    SCS brings another copy, which has no threads.
    """
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["prefix"] == "libscipy_openblas"}


@pytest.fixture(autouse=True)
def one_thread_for_each_core(monkeypatch):
    if not threads():
        pytest.skip("NumPy and SciPy do not use OpenBLAS here")
    monkeypatch.setattr("jaxsdp._backend.threads.usable_cores", lambda: CORES)
    with threadpoolctl.threadpool_limits(CORES):
        yield


def test_the_last_of_overlapping_solves_lifts_the_limit():
    first = fewer_blas_threads()
    second = fewer_blas_threads()
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        assert threads() == {CORES // 2}
    assert threads() == {CORES}


def test_an_interrupt_lifts_the_limit():
    with pytest.raises(KeyboardInterrupt), fewer_blas_threads():
        raise KeyboardInterrupt
    assert threads() == {CORES}


def test_a_lower_limit_of_the_caller_holds_during_and_after_a_solve():
    with threadpoolctl.threadpool_limits(1):
        with fewer_blas_threads():
            assert threads() == {1}
        solve(dense())
        assert threads() == {1}


def test_solves_from_a_pool_of_threads_leave_the_limit_as_they_found_it():
    with ThreadPoolExecutor(4) as pool:
        solutions = list(pool.map(lambda seed: solve(dense(seed)), range(12)))
    assert all(solution.status.name == "OPTIMAL" for solution in solutions)
    assert threads() == {CORES}


@pytest.mark.slow
def test_after_a_solve_a_workers_own_limit_still_works():
    script = """
from concurrent.futures import ThreadPoolExecutor
from tests.backend.test_threads import dense, solve, threadpoolctl, threads
def limited():
    with threadpoolctl.threadpool_limits(1):
        return threads()
solve(dense())
print(ThreadPoolExecutor(1).submit(limited).result())
"""
    assert children.run("-c", script) == "{1}\n"


@pytest.mark.slow
def test_threads_that_meet_a_new_shape_at_once_compile_it_once(compilations):
    with ThreadPoolExecutor(4) as pool:
        solutions = list(pool.map(lambda seed: solve(dense(seed), max_steps=77), range(4)))
    assert all(solution.status.name == "OPTIMAL" for solution in solutions)
    assert sum("advance" in name for name in compilations) == 1

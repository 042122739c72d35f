"""The solver behaves well in a long process, with time limits, interrupts, forks and caches."""

import signal
import time

import jax
import numpy as np
import pytest

from experiments import families, judge
from jaxsdp import InputError, Problem, Status, solve
from jaxsdp._backend.machine import memory_mappings
from jaxsdp._core.steps import Verdict
from tests import children
from tests.problems import assert_optimal, dense

slow = pytest.mark.slow
SET_UP = """
import jax, numpy as np, jaxsdp
from experiments.benchmarks import large
jax.config.update("jax_enable_x64", True)
"""


def test_a_time_limit_returns_the_best_point_and_compiles_nothing(compilations):
    problem = dense()
    solve(problem)
    compilations.clear()
    cut = solve(problem, time_limit=1e-9)
    assert cut.status == Status.MAX_STEPS
    assert "time_limit" in cut.message
    assert np.isfinite(cut.X).all()
    assert_optimal(problem, solve(problem, time_limit=100))
    assert not compilations
    with pytest.raises(InputError, match="time_limit cannot work under jit"):
        jax.jit(lambda problem: solve(problem, time_limit=1).X)(problem)


@slow
def test_ctrl_c_stops_a_plain_call():
    script = """
import signal
# A job in the background starts with this signal ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
problem = large.real(1000)
jaxsdp.solve(problem, method="factored", time_limit=1e-9)
print("solving", flush=True)
try:
    jaxsdp.solve(problem, method="factored")
except KeyboardInterrupt as interrupt:
    import traceback
    print(*(frame.name for frame in traceback.extract_tb(interrupt.__traceback__)))
"""
    process = children.start("-c", SET_UP + script)
    assert process.stdout.readline() == "solving\n"
    time.sleep(1)
    process.send_signal(signal.SIGINT)
    # The traceback shows that the interrupt came between two steps, and not after the last.
    assert "advance" in process.stdout.readline()
    status, _, _ = children.finish(process)
    assert status == 0


@pytest.mark.parametrize("in_parent", ["work(0)", "large.real(3)"])
def test_a_fork_after_a_solve_or_a_problem_says_to_spawn(in_parent):
    script = f"""
import multiprocessing
def work(_):
    return jaxsdp.solve(large.real(3)).status
{in_parent}
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.map_async(work, [0]).get(60))
"""
    status, _, errors = children.finish(children.start("-c", SET_UP + script))
    assert status == 1
    assert "spawn" in errors.splitlines()[-1]


@slow
@pytest.mark.skipif(memory_mappings() is None, reason="only Linux counts mappings")
def test_a_sweep_over_shapes_keeps_few_mappings_and_the_users_own_programs():
    script = """
from jaxsdp._backend.machine import memory_mappings
from jaxsdp._backend import executables
executables._MOST_NEW_MAPPINGS = 1000
executables._LEAST_PROGRAMS = 6
traces = []
counts = []
@jax.jit
def own(x):
    traces.append(x)
    return x + 1
own(1.0)
for n in range(20, 25):
    assert jaxsdp.solve(large.real(n)).status == jaxsdp.Status.OPTIMAL
    counts.append(memory_mappings())
own(2.0)
print(counts[-1] - counts[0], len(traces))
"""
    mappings, traces = map(int, children.run("-c", SET_UP + script).split())
    assert mappings < 2000
    assert traces == 1


@slow
def test_under_jit_jaxs_own_cache_serves_a_second_process(tmp_path):
    script = """
import cvxpy as cp
from jaxsdp.cvxpy import CvxpyLayer
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
x = cp.Variable(3)
target = cp.Parameter(3, value=np.ones(3))
model = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0, cp.sum(x) == 1])
layer = CvxpyLayer(model, [target], [x])
jax.jit(layer)(np.ones(3))
for outcome in "cache_misses", "cache_hits":
    print(sum(event.endswith(outcome) for event in events))
"""

    def misses_and_hits():
        output = children.run("-c", SET_UP + script, JAX_COMPILATION_CACHE_DIR=str(tmp_path))
        return map(int, output.split())

    misses, _ = misses_and_hits()
    assert misses >= 1
    misses, hits = misses_and_hits()
    assert misses == 0
    assert hits >= 1


@slow
@pytest.mark.parametrize("has_x64", [True, False])
def test_a_batch_over_an_axis_of_make_mesh(has_x64):
    script = f"""
jax.config.update("jax_enable_x64", {has_x64})
mesh = jax.make_mesh((2,), ("batch",))
costs = np.arange(1.0, 5)[:, None, None] * np.diag([1, 2, 3])
costs = jax.device_put(costs, jax.NamedSharding(mesh, jax.P("batch")))
def lowest(C):
    return jaxsdp.solve(jaxsdp.Problem(C, np.eye(3)[None], np.ones(1))).primal_objective
values, gradients = jax.jit(jax.vmap(jax.value_and_grad(lowest)))(costs)
print(*np.asarray(values))
with jax.set_mesh(mesh):
    jax.jit(jax.vmap(jax.grad(lowest))).lower(costs)
print(*np.asarray(gradients)[:, 0, 0])
"""
    found = children.run("-c", SET_UP + script, JAX_NUM_CPU_DEVICES="2")
    np.testing.assert_allclose(np.array(found.split(), float), [1, 2, 3, 4, 1, 1, 1, 1], rtol=1e-7)


def test_verbose_output_suits_a_console_without_unicode():
    script = """
problem = jaxsdp.Problem([np.eye(2)] * 2, [np.eye(2)[None]] * 2, [1.0])
jaxsdp.solve(problem, verbose=True)
"""
    assert "psd 2 (x2)" in children.run("-c", SET_UP + script, PYTHONIOENCODING="ascii")


@slow
def test_auto_keeps_a_better_point_from_its_trial():
    problem = Problem(*families.table1(80, 1500, 0, 3))
    auto_error = judge.error(problem, solve(problem, max_steps=6))
    factored_error = judge.error(problem, solve(problem, max_steps=6, method="factored"))
    assert auto_error < factored_error / 2


@slow
def test_auto_tries_splitting_under_vmap():
    problem = Problem(*families.table1(80, 1500, 0, 3))
    scales = np.array([1.0, 2.0])
    batch = jax.vmap(lambda scale: solve(problem.with_values(b=scale * problem.b)))(scales)
    expected = solve(problem, method="factored").primal_objective
    assert (batch.status == Status.OPTIMAL.value).all()
    assert (batch.history.verdict[:, 0] == Verdict.UNTESTED.value).all()
    np.testing.assert_allclose(batch.primal_objective, scales * expected, rtol=1e-7)

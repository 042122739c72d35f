"""What is compiled, and how often."""

import os
import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments import families
from jaxsdp import InputError, Problem, Symmetric, minimize, psd, solve, spectral
from jaxsdp.cvxpy import CvxpyLayer
from tests import children

slow = pytest.mark.slow
COSTS = families.random_symmetric(np.random.default_rng(0), 40, 3)


def lowest(C, total=1.0, **options):
    return solve(Problem(C, np.eye(3)[None], jnp.reshape(total, 1)), **options).X[0, 1]


def exact(C, total=1.0):
    return total * jnp.linalg.eigh(C)[1][:2, 0].prod()


def through_a_layer(C):
    X = cp.Variable((3, 3), PSD=True)
    target = cp.Parameter((3, 3))
    model = cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [cp.diag(X) == 1])
    return CvxpyLayer(model, [target], [X])(C)[0][0, 1]


def through_minimize(C):
    found = minimize(lambda X: jnp.vdot(C, X) - spectral.entropy(X), Symmetric(np.eye(3)), psd)
    return found.x[0, 1]


@slow
@pytest.mark.parametrize(
    ("function", "budget"), [(lowest, 4700), (through_a_layer, 7500), (through_minimize, 7500)]
)
def test_a_gradients_program_stays_within_its_budget(function, budget):
    """Each operation is one that every user waits for. An export has them as they were traced."""
    export = jax.export.export(jax.jit(jax.grad(function)), platforms=["cuda"])
    text = export(COSTS[0]).mlir_module()
    assert budget / 2 < len(re.findall(r'= "?stablehlo\.(?!constant)', text)) <= budget


def test_batch_sizes_share_their_programs(compilations):
    def gradients(function, size):
        return jax.grad(lambda *given: jax.vmap(function, (0, None))(*given).sum(), (0, 1))(
            COSTS[:size], 2.0
        )

    gradients(lowest, 32)
    compilations.clear()
    for size in 13, 37, 1, 0:
        for pair in zip(gradients(lowest, size), gradients(exact, size), strict=True):
            np.testing.assert_allclose(*pair, atol=1e-7)
    assert not any(re.search("begin|advance|conclude|answer", name) for name in compilations), (
        compilations
    )


def test_without_inlining_the_callers_program_holds_no_solver():
    def loss(function, costs):
        def step(total, C):
            return (total + jax.vmap(function)(C * total).sum() / 100, None)

        return jax.lax.scan(step, 1.0, costs.reshape(2, 20, 3, 3))[0]

    ours, theirs = (
        lambda C, f=f: loss(f, C)
        for f in (lambda C: lowest(C, 2.0, inline=False), lambda C: exact(C, 2.0))
    )
    np.testing.assert_allclose(jax.jit(jax.grad(ours))(COSTS), jax.grad(theirs)(COSTS), atol=1e-8)
    assert "lapack" not in jax.jit(jax.grad(ours)).lower(COSTS).as_text()


@slow
def test_without_inlining_forward_mode_and_minimize_work_and_an_export_is_refused():
    def slope(function):
        return jax.jit(lambda C: jax.jvp(function, (C,), (COSTS[1],)))

    def projected(C):
        return minimize(
            lambda x: jnp.abs(x).sum() / 9 + ((x - C[0]) ** 2).sum(), np.zeros(3), inline=False
        ).x

    np.testing.assert_allclose(
        slope(lambda C: lowest(C, inline=False))(COSTS[0]), slope(exact)(COSTS[0]), atol=1e-8
    )
    np.testing.assert_allclose(
        slope(projected)(COSTS[0])[1], COSTS[1, 0] * (abs(COSTS[0, 0]) > 1 / 18), atol=1e-7
    )
    with pytest.raises(InputError, match="inline=False cannot work in an export"):
        jax.export.export(slope(lambda C: lowest(C, inline=False)))(COSTS[0])


@slow
def test_on_an_accelerator_the_solver_is_always_inline():
    gradient = jax.jit(jax.grad(lambda C: lowest(C, inline=False)))
    text = jax.export.export(gradient, platforms=["cuda"])(COSTS[0]).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text and "lapack" not in text


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
@pytest.mark.parametrize("cores", [1, 2])
@slow
def test_independent_large_callbacks_do_not_wait_for_each_other(cores):
    script = f"""
import os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
from jaxsdp import Problem, solve
costs = np.random.default_rng(0).standard_normal((6, 150, 150))
costs += costs.mT
def lowest(C):
    problem = Problem(C @ C.T, np.eye(150)[None], np.ones(1))
    return solve(problem, method="factored", inline=False).X
every = jax.jit(lambda *costs: [(C @ C.T * lowest(C)).sum() for C in costs])
np.testing.assert_allclose(every(*costs), np.linalg.eigvalsh(costs @ costs)[:, 0], atol=1e-6)
"""
    children.run("-c", script)


@slow
def test_a_long_compilation_is_announced_once_on_a_terminal():
    script = """
import sys, time
from jaxsdp._backend.hints import announced
sys.stderr.isatty = lambda: True
for seconds in 1.2, 1.2, 2.1:
    with announced():
        time.sleep(seconds)
"""
    assert children.finish(children.start("-c", script))[2].count("jaxsdp is compiling") == 1

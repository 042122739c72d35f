"""Every method and the layer, under each of JAX's transformations and contexts, on every kind of data.

The problem is the cut of a triangle, which has a closed form. The kinds of data take turns, since each
pair of a method and a transformation compiles anew.
"""

from contextlib import nullcontext
from functools import cache, partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

from experiments.large_families import entry_rows
from jaxsdp import Problem, Status, solve
from jaxsdp.cvxpy import CvxpyLayer
from tests import children

EDGES = (np.array([0, 1, 0]), np.array([1, 2, 2]))
WEIGHTS = np.array([1.0, 1.2, 0.9])
A = entry_rows(3, np.arange(3), np.arange(3))
PROBLEMS = {
    "dense": Problem(np.eye(3), A.toarray(), np.ones(3)),
    "SciPy": Problem(scipy.sparse.coo_array((WEIGHTS, EDGES), (3, 3)), A, np.ones(3)),
    "BCOO": Problem(
        BCOO((WEIGHTS, np.stack(EDGES, 1)), shape=(3, 3)), BCOO.from_scipy_sparse(A), np.ones(3)
    ),
}


def cosine(weights):
    """X₀₁. The weights are reciprocal to the sides of a triangle, whose outer angles the three vectors make."""
    a = weights[0] * weights[2]
    b = weights[0] * weights[1]
    c = weights[1] * weights[2]
    return (c**2 - a**2 - b**2) / (2 * a * b)


@cache
def layer():
    X = cp.Variable((3, 3), PSD=True)
    weights = cp.Parameter(3)
    return CvxpyLayer(
        cp.Problem(cp.Minimize(weights @ X[EDGES]), [cp.diag(X) == 1]), [weights], [X]
    )


def entry(method, data, weights):
    if method == "layer":
        (X,), status = layer().with_status(weights)
        return X[0, 1] + jnp.where(status == Status.OPTIMAL.value, 0, jnp.nan).astype(X.dtype)
    C = {
        "dense": lambda: (weights[:, None, None] * np.eye(9)[[1, 5, 2]].reshape(3, 3, 3)).sum(0),
        "SciPy": lambda: weights,
        "BCOO": lambda: BCOO((weights, np.stack(EDGES, 1)), shape=(3, 3)),
    }[data]()
    return solve(
        PROBLEMS[data].with_values(C=C), method=method, tol=1e-5 if method == "paper" else None
    ).X[0, 1]


def in_scan(function, weights):
    return jax.lax.scan(
        lambda total, row: (total + function(row), None), 0.0, jnp.stack([weights, weights])
    )[0]


WAYS = {
    "plain": (lambda f, w: f(w), nullcontext),
    "grad": (lambda f, w: jax.grad(f)(w), nullcontext),
    "vjp of a number": (lambda f, w: jax.vjp(f, w)[1](1.0)[0], nullcontext),
    "jvp": (lambda f, w: jax.jvp(f, (w,), (w**2,))[1], nullcontext),
    "disable_jit": (lambda f, w: jax.value_and_grad(f)(w), jax.disable_jit),
    "vmap": (lambda f, w: jax.vmap(f)(jnp.stack([w, w[::-1]])), nullcontext),
    "jit of grad of scan": (lambda f, w: jax.jit(jax.grad(partial(in_scan, f)))(w), nullcontext),
    "default_device": (lambda f, w: f(w), lambda: jax.default_device(jax.devices()[0])),
}
METHODS = "factored", "layer", "splitting", "low_rank", "paper"
# The paper's derivatives are rough. A default device acts on the driver, which all methods share.
LEFT_OUT = {
    "paper": set(WAYS) - {"plain", "vmap"},
    "splitting": {"default_device"},
    "factored": {"default_device"},
    "layer": {"default_device"},
}


def crossing():
    for k, method in enumerate(METHODS):
        for turn, way in enumerate(WAYS):
            if way not in LEFT_OUT.get(method, ()):
                is_quick = method in ("factored", "low_rank") and turn < 5
                data = list(PROBLEMS)[(k + turn) % len(PROBLEMS)]
                yield pytest.param(method, way, data, marks=() if is_quick else pytest.mark.slow)


@pytest.mark.parametrize(("method", "way", "data"), list(crossing()))
def test_the_closed_form(method, way, data):
    transform, context = WAYS[way]
    with context():
        found = transform(partial(entry, method, data), jnp.asarray(WEIGHTS))
    for part, expected in zip(
        *map(jax.tree.leaves, (found, transform(cosine, jnp.asarray(WEIGHTS)))), strict=True
    ):
        np.testing.assert_allclose(part, expected, atol=1e-3 if method == "paper" else 2e-6)


@pytest.mark.parametrize("method", ["factored", "low_rank"])
def test_results_can_be_read_after_leaving_64_bit_mode(method):
    solution = solve(PROBLEMS["SciPy"], method=method)
    with jax.enable_x64(False):
        X, S, R = map(np.asarray, (solution.X, solution.S, solution.factor))
        assert solution.centered
    assert (
        X[0, 1] == pytest.approx(cosine(WEIGHTS), abs=1e-7)
        and np.allclose(R @ R.T, X)
        and np.abs(X @ S).max() < 1e-7
    )


@pytest.mark.slow
def test_other_devices_and_meshes():
    script = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
from tests.run.test_crossing import PROBLEMS, WEIGHTS, cosine, entry, layer, solve

second = jax.devices()[1]
for method in "factored", "low_rank":
    solution = solve(jax.device_put(PROBLEMS["SciPy"], second), method=method)
    assert solution.X.devices() == solution.y.devices() == {second}
assert layer()(jax.device_put(WEIGHTS, second))[0].devices() == {second}
for kind in jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto:
    with jax.set_mesh(jax.make_mesh((2,), ("rows",), axis_types=(kind,))):
        solution = solve(PROBLEMS["SciPy"], method="low_rank")
        assert np.isclose((solution.factor @ solution.factor.T)[0, 1] + solution.X[0, 1], 2 * cosine(WEIGHTS))
        assert np.isclose((solution.y * np.ones(3)).sum(), solution.dual_objective + 0) and solution.centered
        slope = jax.grad(lambda weights: entry("low_rank", "SciPy", weights))(WEIGHTS)
        assert np.allclose(slope, jax.grad(cosine)(WEIGHTS), atol=1e-5)
"""
    children.run("-c", script)

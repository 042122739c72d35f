"""Every method and the layer work under each of JAX's transformations, on every kind of data.

The problem is the cut relaxation of a triangle, which has a closed form. Each pair of a method and
a transformation compiles anew, so the kinds of data take turns.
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
    """Return the optimal X₀₁ in closed form.

    X is the Gram matrix of three unit vectors. The angles between them are the outer angles of a
    triangle whose sides are proportional to the reciprocals of the weights.
    """
    a = weights[0] * weights[2]
    b = weights[0] * weights[1]
    c = weights[1] * weights[2]
    return (c**2 - a**2 - b**2) / (2 * a * b)


@cache
def layer():
    X = cp.Variable((3, 3), PSD=True)
    weights = cp.Parameter(3)
    model = cp.Problem(cp.Minimize(weights @ X[EDGES]), [cp.diag(X) == 1])
    return CvxpyLayer(model, [weights], [X])


def entry(method, data, weights):
    """Return X₀₁ as this method finds it, with the cost given as this kind of data."""
    if method == "layer":
        (X,), status = layer().with_status(weights)
        return X[0, 1] + jnp.where(status == Status.OPTIMAL.value, 0, jnp.nan).astype(X.dtype)
    if data == "dense":
        edge_matrices = np.eye(9)[[1, 5, 2]].reshape(3, 3, 3)
        C = (weights[:, None, None] * edge_matrices).sum(0)
    elif data == "BCOO":
        C = BCOO((weights, np.stack(EDGES, 1)), shape=(3, 3))
    else:
        C = weights
    tol = 1e-5 if method == "paper" else None
    return solve(PROBLEMS[data].with_values(C=C), method=method, tol=tol).X[0, 1]


def in_scan(function, weights):
    def add(total, row):
        return total + function(row), None

    total, _ = jax.lax.scan(add, 0.0, jnp.stack([weights, weights]))
    return total


# Each way of calling has a transformation, and a context in which to run it.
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
# The derivatives of "paper" are rough. A default device acts only on the driver, which all methods
# share, so one method is enough to test it.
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
def test_the_result_matches_the_closed_form(method, way, data):
    transform, context = WAYS[way]
    with context():
        found = transform(partial(entry, method, data), jnp.asarray(WEIGHTS))
    expected = transform(cosine, jnp.asarray(WEIGHTS))
    tolerance = 1e-3 if method == "paper" else 2e-6
    for part, exact in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(part, exact, atol=tolerance)


@pytest.mark.parametrize("method", ["factored", "low_rank"])
def test_results_can_be_read_after_leaving_64_bit_mode(method):
    solution = solve(PROBLEMS["SciPy"], method=method)
    with jax.enable_x64(False):
        X, S, R = map(np.asarray, (solution.X, solution.S, solution.factor))
        assert solution.centered
    assert X[0, 1] == pytest.approx(cosine(WEIGHTS), abs=1e-7)
    assert np.allclose(R @ R.T, X)
    assert np.abs(X @ S).max() < 1e-7


@pytest.mark.slow
def test_solves_work_on_a_second_device_and_on_meshes():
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
        from_factor = (solution.factor @ solution.factor.T)[0, 1]
        assert np.isclose(from_factor + solution.X[0, 1], 2 * cosine(WEIGHTS))
        assert np.isclose((solution.y * np.ones(3)).sum(), solution.dual_objective + 0)
        assert solution.centered
        slope = jax.grad(lambda weights: entry("low_rank", "SciPy", weights))(WEIGHTS)
        assert np.allclose(slope, jax.grad(cosine)(WEIGHTS), atol=1e-5)
"""
    children.run("-c", script)

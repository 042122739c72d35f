"""A batch that runs in pieces gives the results of a whole one, and batch sizes share programs.

Each test runs on the device at hand, with the pieces of a CPU and with those of an accelerator.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsdp import Problem, solve
from jaxsdp._backend import pieces
from jaxsdp._backend.compile import call

SHARED = np.array([2.0, 3.0])


@pytest.fixture(params=["cpu", "accelerator"])
def either_layout(request, monkeypatch):
    monkeypatch.setattr(pieces, "usable_cores", lambda: 3)
    monkeypatch.setattr(pieces, "_is_on_accelerator", lambda: request.param == "accelerator")


@pytest.fixture
def accelerator_layout(monkeypatch):
    monkeypatch.setattr(pieces, "_is_on_accelerator", lambda: True)


def weighted_logarithm(x, weights):
    """Return a result for each member, and one that all share. Padding with zeros gives NaN."""
    return weights**2 * jnp.log(x), weights**3


def on_columns(x, weights):
    return jax.vmap(partial(call, weighted_logarithm, ()), (1, None), (1, None))(x, weights)


def total(x, weights):
    logarithms, cubes = on_columns(x, weights)
    return logarithms.sum() + cubes.sum()


def columns(members):
    return np.linspace(1, 2, 2 * members).reshape(2, members)


def check_against_closed_forms(members):
    x = columns(members)
    squares = SHARED[:, None] ** 2
    close = partial(np.testing.assert_allclose, rtol=1e-13)

    (values, _), (tangents, cube_tangents) = jax.jvp(on_columns, (x, SHARED), (x, SHARED))
    close(values, squares * np.log(x))
    close(tangents, squares * (1 + 2 * np.log(x)))
    close(cube_tangents, 3 * SHARED**3)

    by_x, by_weights = jax.grad(total, (0, 1))(x, SHARED)
    close(by_x, squares / x)
    close(by_weights, 2 * SHARED * np.log(x).sum(1) + 3 * SHARED**2)


def test_a_padded_batch_has_the_right_values_and_derivatives(either_layout):
    check_against_closed_forms(37)
    check_against_closed_forms(0)


def test_a_padded_batch_has_second_derivatives(either_layout):
    x = columns(37)
    gradient = jax.grad(partial(total, x))
    expected = 2 * np.log(x).sum(1) + 6 * SHARED
    _, forward = jax.jvp(gradient, (SHARED,), (np.ones(2),))
    reverse = jax.grad(lambda weights: gradient(weights).sum())(SHARED)
    np.testing.assert_allclose([forward, reverse], [expected, expected], rtol=1e-13)


def test_nearby_batch_sizes_compile_no_routine(either_layout, compilations):
    check_against_closed_forms(37)
    compilations.clear()
    check_against_closed_forms(64)
    assert not any("weighted_logarithm" in name for name in compilations)


def test_an_accelerator_pads_a_large_batch_by_less_than_a_quarter(accelerator_layout):
    small = [pieces._piece_size(members, 10) for members in (1, 3, 64, 65, 1000)]
    assert small == [1, 4, 64, 128, 1024]
    for members in range(1, 300):
        assert members <= pieces._piece_size(members, 10**7) < 1.25 * members


@pytest.mark.slow
def test_batches_of_solves_share_their_programs_on_an_accelerator(accelerator_layout, compilations):
    """In a float32 program, the least eigenvalue of scale·C has the gradient scale·vvᵀ in C."""

    def lowest(C, scale):
        return solve(Problem(scale * C, np.eye(3)[None], np.ones(1))).primal_objective

    def check(members):
        roots = np.random.default_rng(members).standard_normal((members, 3, 3), np.float32)
        costs = roots + roots.mT
        values, vectors = np.linalg.eigh(costs)
        with jax.enable_x64(False):
            batched = jax.vmap(lowest, (0, None))
            by_costs, by_scale = jax.grad(lambda *given: batched(*given).sum(), (0, 1))(costs, 2.0)
        least = vectors[:, :, :1]
        np.testing.assert_allclose(by_costs, 2 * least @ least.mT, atol=1e-5)
        np.testing.assert_allclose(by_scale, values[:, 0].sum(), rtol=1e-5)

    def compiled_batches():
        return [name for name in compilations if "_batched" in name]

    check(5)
    compilations.clear()
    check(7)
    check(8)
    assert compiled_batches() == []

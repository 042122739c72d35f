"""A wrapped JAX function has PyTorch's derivatives, and keeps its types and devices."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsdp import InputError, Status, minimize, nonneg, zero
from tests import children

torch = pytest.importorskip("torch")
function = pytest.importorskip("jaxsdp.torch").function


def tensor(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


@function
def softmax(scores, total=1.0):
    """Find a softmax by `minimize`, and return its status too. A negative total is infeasible."""
    found = minimize(
        lambda p: p @ jnp.log(p) - scores @ p,
        jnp.ones(3),
        lambda p: [nonneg(p), zero(p.sum() - total)],
    )
    return {"p": found.x, "status": found.status}


@function
def mixed(given, power, count):
    """Take and return pytrees with real, complex and integer arrays, and a Python number."""
    return {
        "real": jnp.sin(given["x"]) ** power * jnp.abs(given["z"]),
        "rest": [given["z"] ** count.astype(complex), count + 1],
    }


def flat(x, z):
    found = mixed({"x": x, "z": z}, 3, count=torch.tensor(2))
    return found["real"], found["rest"][0]


def test_every_mode_of_a_function_of_pytrees_passes_pytorchs_checks():
    given = tensor(0.3, 1.2), tensor(1 + 2j, 1 - 1j, dtype=torch.complex128)
    assert torch.autograd.gradcheck(flat, given, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(flat, given, check_fwd_over_rev=True)


@pytest.mark.parametrize("outer", ["jacrev", "jacfwd"])
@pytest.mark.parametrize("inner", ["jacrev", "jacfwd"])
def test_transformations_nest(outer, inner):
    x = tensor(0.3, 1.2)
    first = getattr(torch.func, inner)(function(jnp.sin))
    second = getattr(torch.func, outer)(first)
    torch.testing.assert_close(torch.vmap(second)(x), -x.sin())


def test_results_keep_the_precision_of_the_arguments():
    given = {"x": tensor(1, dtype=torch.float32), "z": tensor(1j, dtype=torch.complex64)}
    found = mixed(given, 1, torch.tensor(2))
    dtypes = [part.dtype for part in (found["real"], *found["rest"])]
    assert dtypes == [torch.float32, torch.complex64, torch.int64]


def test_changes_in_place_do_no_harm():
    leaf = tensor(1.0, 2.0)
    given = leaf * 1
    result = function(lambda x: jnp.exp(x * x))(given)
    given.mul_(5)
    result.add_(1).sum().backward()
    torch.testing.assert_close(leaf.grad, 2 * leaf * (leaf**2).exp())


@pytest.mark.slow
def test_a_minimum_has_first_and_second_derivatives():
    scores = tensor(0.5, 0.3, -1)
    jvp = torch.autograd.functional.jvp
    hessian = torch.autograd.functional.hessian

    def ours(scores):
        return softmax(scores)["p"][0]

    def exact(scores):
        return scores.softmax(0)[0]

    torch.testing.assert_close(torch.func.grad(ours)(scores), torch.func.grad(exact)(scores))
    torch.testing.assert_close(jvp(ours, scores, scores), jvp(exact, scores, scores))
    torch.testing.assert_close(hessian(ours, scores), hessian(exact, scores), atol=1e-6, rtol=0)


@pytest.mark.slow
def test_a_batch_masks_its_failed_samples():
    scores = torch.arange(9.0).sin().reshape(3, 3).requires_grad_()
    totals = torch.tensor([1, -1, 1.0])
    found = torch.vmap(softmax)(scores, totals)
    assert found["status"].tolist() == [Status.OPTIMAL, Status.PRIMAL_INFEASIBLE, Status.OPTIMAL]

    def gradient(probabilities):
        return torch.autograd.grad(probabilities[totals > 0, 0].sum(), scores)

    torch.testing.assert_close(gradient(found["p"]), gradient(scores.softmax(1)))


@pytest.mark.slow
def test_the_manuals_recipe_runs():
    page = (children.ROOT / "docs" / "training.md").read_text(encoding="utf-8")
    children.run("-c", re.search(r"^```py\n(.*?)^```", page, re.MULTILINE | re.DOTALL)[1])


def cubes(x):
    return x**3


@pytest.mark.parametrize("is_argument", [True, False])
def test_a_numpy_array_may_change_before_backward(is_argument):
    x = tensor(*range(64))
    weights = np.ones(64)
    product = function(lambda x, given=None: x * (weights if given is None else given))
    result = product(x, weights) if is_argument else product(x)
    weights *= 5
    result.sum().backward()
    torch.testing.assert_close(x.grad, torch.ones_like(x))


def second_derivative(total, x):
    (slope,) = torch.autograd.grad(total, x, create_graph=True)
    return torch.autograd.grad(slope.sum(), x)[0]


@pytest.mark.parametrize("transform", [lambda f: f, torch.vmap])
def test_a_second_derivative_sees_the_closure_of_its_own_call(transform):
    x = tensor(1.0, 2.0)
    total = 0
    settings = SimpleNamespace()
    for power in 3, 4:
        settings.scale = 10.0 * power
        total += transform(function(lambda x: settings.scale * x**power))(x).sum()  # noqa: B023
    torch.testing.assert_close(second_derivative(total, x), 30 * 6 * x + 40 * 12 * x**2)


def test_a_function_that_reads_values_is_right_or_refused():
    x = tensor(1.0, 2.0)
    scale = 1.0
    branching = function(lambda x: scale * x**3 if x[0] > 0 else x)
    torch.testing.assert_close(second_derivative(branching(x).sum(), x), 6 * x)
    total = branching(x).sum()
    scale = 2.0
    with pytest.raises(InputError, match="now gives other results"):
        second_derivative(total, x)


def test_linearize_is_refused():
    with pytest.raises(InputError, match="linearize"):
        torch.func.linearize(function(cubes), torch.ones(2))


def test_a_column_may_be_transposed():
    x = tensor([1.0], [2.0], [3.0])
    (function(cubes)(x).T * torch.tensor([[1.0, 2, 3]])).sum().backward()
    torch.testing.assert_close(x.grad, 3 * x**3)
    torch.testing.assert_close(function(cubes)(x.T), x.T**3)


@pytest.mark.parametrize("strategy", ["reverse-mode", "forward-mode"])
def test_vectorized_jacobians_and_hessians(strategy):
    def coupled(x):
        return x**3 * x.sum()

    def derivatives(f):
        functional = torch.autograd.functional
        x = tensor(1.0, 2.0)
        jacobian = functional.jacobian(f, x, vectorize=True, strategy=strategy)
        options = {"vectorize": True, "outer_jacobian_strategy": strategy}
        return jacobian, functional.hessian(lambda x: f(x).sum(), x, **options)

    torch.testing.assert_close(derivatives(function(coupled)), derivatives(coupled))


def test_a_vectorized_jacobian_has_a_gradient():
    x = tensor(1.0, 2.0)
    options = {"create_graph": True, "vectorize": True}
    jacobian = torch.autograd.functional.jacobian(function(cubes), x, **options)
    torch.testing.assert_close(torch.autograd.grad(jacobian.sum(), x)[0], 6 * x)


def test_a_start_that_was_made_outside_costs_no_digits():
    with jax.enable_x64(False):
        start = jnp.zeros(2)

        @function
        def nearest(target):
            return minimize(lambda x: ((x - target) ** 2).sum(), start, nonneg).x

        target = tensor(1 / 3, -1)
        torch.testing.assert_close(nearest(target), target.relu(), atol=1e-11, rtol=0)


@pytest.mark.slow
def test_tensors_may_lie_elsewhere_than_on_jaxs_default_device():
    script = """
import cvxpy as cp, jax, jax.numpy as jnp, torch
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_default_device", jax.devices()[1])
from jaxsdp.torch import CvxpyLayer, function
x = cp.Variable(2)
target = cp.Parameter(2)
layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0]), [target], [x])
devices = []

@function
def shifted(x, unused):
    devices.append(jax.config.jax_default_device)
    return x + jnp.ones(2), jnp.ones(2)

given, unused = (torch.tensor([[1.0, -2]] * 3, requires_grad=True) for _ in range(2))
moved, constant = shifted(given, unused)
(layer(moved)[0] + layer(moved[0])[0] + constant).sum().backward()
assert torch.allclose(given.grad, torch.tensor([[4.0, 0], [1, 0], [1, 0]]), atol=1e-6)
assert not unused.grad.any()
assert devices[-1] == jax.devices()[0]
"""
    children.run("-c", script)

"""The PyTorch layer has the right gradients, and behaves as that of cvxpylayers does."""

import copy

import cvxpy as cp
import numpy as np
import pytest

from jaxsdp import Status
from tests import children

torch = pytest.importorskip("torch")
CvxpyLayer = pytest.importorskip("jaxsdp.torch").CvxpyLayer


@pytest.fixture(scope="module")
def clipping():
    """Return a layer that clips a target to lie between zero and a cap."""
    x = cp.Variable(3)
    target = cp.Parameter(3)
    cap = cp.Parameter()
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0, x <= cap])
    return CvxpyLayer(model, [target, cap], [x])


def test_the_layer_passes_gradcheck(clipping):
    target = torch.tensor([-1, 0.5, 3], dtype=torch.float64, requires_grad=True)
    cap = torch.tensor(2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(clipping, [target, cap])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.slow
def test_a_batch_keeps_its_type_and_sums_a_shared_gradient(clipping, dtype):
    target = torch.linspace(-1.05, 3, 27, dtype=dtype).reshape(3, 9).T.requires_grad_()
    cap = torch.tensor(2, dtype=dtype, requires_grad=True)
    (found,) = clipping(target, cap)
    wanted = torch.minimum(target.relu(), cap)
    torch.testing.assert_close(found, wanted)
    found_gradients = torch.autograd.grad(found.square().sum(), (target, cap))
    wanted_gradients = torch.autograd.grad(wanted.square().sum(), (target, cap))
    torch.testing.assert_close(found_gradients, wanted_gradients)
    with torch.no_grad():
        assert not copy.deepcopy(clipping)(target[0], cap)[0].requires_grad


def test_failures_and_bad_input_raise(clipping):
    with pytest.raises(cp.SolverError, match="INFEASIBLE"):
        clipping(torch.ones(3), torch.tensor(-1))
    with pytest.raises(ValueError, match="dimensionality"):
        clipping(torch.ones(2, 2, 3), torch.tensor(1))
    with pytest.raises(ValueError, match="parameter 1 must be a tensor"):
        clipping(torch.ones(3), None)


def test_a_checkpoint_of_cvxpylayers_loads(clipping):
    report = clipping.load_state_dict({"q": torch.zeros(1), "A": torch.zeros(1)})
    assert not report.unexpected_keys


@pytest.mark.slow
def test_complex_gradients_follow_pytorch():
    X = cp.Variable((2, 2), hermitian=True)
    target = cp.Parameter((2, 2), hermitian=True)
    rules = [X >> 0, cp.real(cp.trace(X)) == 1]
    model = cp.Problem(cp.Minimize(cp.real(cp.trace(target @ X))), rules)
    layer = CvxpyLayer(model, [target], [X])
    given = torch.tensor(np.array([[1, 2 + 1j], [0, -1]]), requires_grad=True)
    assert torch.autograd.gradcheck(lambda M: layer(M + M.mH), given)


@pytest.mark.slow
def test_the_layer_trains_beside_forked_workers_and_leaves_jax_in_32_bits():
    script = """
import cvxpy as cp, jax, torch
from jaxsdp.torch import CvxpyLayer
x = cp.Variable(3)
target = cp.Parameter(3)
cap = cp.Parameter()
model = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0, x <= cap])
layer = CvxpyLayer(model, [target, cap], [x])
data = torch.linspace(-1.05, 3, 54).double().reshape(18, 3)
bound = torch.tensor(1.0, requires_grad=True)
for epoch in range(2):
    for batch in torch.utils.data.DataLoader(data, 9, num_workers=2):
        found = layer(batch, bound)[0]
        assert (found - batch.clamp(0, 1)).abs().max() < 1e-9
        found.sum().backward()
assert abs(bound.grad - 2 * (data > 1).sum()) < 1e-4
assert jax.numpy.ones(1).dtype == "float32"
"""
    status, _, errors = children.finish(children.start("-c", script))
    assert status == 0, errors
    assert "fork" not in errors, errors


@pytest.mark.slow
def test_a_projection_has_forward_and_second_derivatives():
    x = cp.Variable(3)
    target = cp.Parameter(3)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0, cp.sum(x) == 1])
    layer = CvxpyLayer(model, [target], [x])
    given = torch.tensor([0.5, 0.3, -1], dtype=torch.float64)
    along = torch.tensor([1, 0, 0], dtype=torch.float64)
    for jvp in torch.autograd.functional.jvp, torch.func.jvp:
        _, (tangent,) = jvp(layer, (given,), (along,))
        np.testing.assert_allclose(tangent, [0.5, -0.5, 0], atol=1e-8)
    hessian = torch.autograd.functional.hessian(lambda t: layer(t)[0].square().sum(), given)
    np.testing.assert_allclose(hessian, [[1, -1, 0], [-1, 1, 0], [0, 0, 0]], atol=1e-6)
    assert torch.autograd.gradgradcheck(layer, [given.requires_grad_()])


def test_the_layer_has_statuses_details_and_warm_starts(clipping):
    target = torch.tensor([-1, 0.5, 3])
    cap = torch.tensor(2.0)
    _, status = clipping.with_status(target, -cap)
    assert status == Status.PRIMAL_INFEASIBLE
    _, cold = clipping.with_details(target, cap, warm_start=clipping.cold_start(target, cap))
    (found,), warm = clipping.with_details(target + 1e-3, cap, warm_start=cold.state)
    torch.testing.assert_close(found, torch.tensor([0, 0.501, 2]))
    torch.testing.assert_close(cold.value, torch.tensor(2.0))
    assert warm.centered
    assert warm.steps < cold.steps

import re

import jax.numpy as jnp
import pytest

from jaxsdp import Status, minimize, nonneg, zero
from tests import children

torch = pytest.importorskip("torch")
function = pytest.importorskip("jaxsdp.torch").function


def tensor(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


@function
def softmax(scores, total=1.0):
    """With its status. A negative total is infeasible."""
    found = minimize(lambda p: p @ jnp.log(p) - scores @ p, jnp.ones(3), lambda p: [nonneg(p), zero(p.sum() - total)])
    return {"p": found.x, "status": found.status}


@function
def mixed(given, power, count):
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
    x, nested = tensor(0.3, 1.2), lambda f: torch.vmap(getattr(torch.func, outer)(getattr(torch.func, inner)(f)))
    torch.testing.assert_close(nested(function(jnp.sin))(x), -x.sin())


def test_types_are_kept_and_changes_in_place_do_no_harm():
    found = mixed({"x": tensor(1, dtype=torch.float32), "z": tensor(1j, dtype=torch.complex64)}, 1, torch.tensor(2))
    assert [part.dtype for part in (found["real"], *found["rest"])] == [torch.float32, torch.complex64, torch.int64]
    leaf = tensor(1.0, 2.0)
    given = leaf * 1
    result = function(lambda x: jnp.exp(x * x))(given)
    given.mul_(5)
    result.add_(1).sum().backward()
    torch.testing.assert_close(leaf.grad, 2 * leaf * (leaf**2).exp())


@pytest.mark.slow
def test_a_minimum_has_first_and_second_derivatives():
    scores, functional = tensor(0.5, 0.3, -1), torch.autograd.functional
    pair = lambda s: softmax(s)["p"][0], lambda s: s.softmax(0)[0]
    torch.testing.assert_close(*(torch.func.grad(f)(scores) for f in pair))
    torch.testing.assert_close(*(functional.jvp(f, scores, scores) for f in pair))
    torch.testing.assert_close(*(functional.hessian(f, scores) for f in pair), atol=1e-6, rtol=0)


@pytest.mark.slow
def test_a_batch_masks_its_failed_samples():
    scores, totals = torch.arange(9.0).sin().reshape(3, 3).requires_grad_(), torch.tensor([1, -1, 1.0])
    found = torch.vmap(softmax)(scores, totals)
    assert found["status"].tolist() == [Status.OPTIMAL, Status.PRIMAL_INFEASIBLE, Status.OPTIMAL]
    losses = (p[totals > 0, 0].sum() for p in (found["p"], scores.softmax(1)))
    torch.testing.assert_close(*(torch.autograd.grad(loss, scores) for loss in losses))


@pytest.mark.slow
def test_the_manuals_recipe():
    page = (children.ROOT / "docs" / "training.md").read_text(encoding="utf-8")
    children.run("-c", re.search(r"^```py\n(.*?)^```", page, re.MULTILINE | re.DOTALL)[1])

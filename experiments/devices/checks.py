"""Checks of each method, cone and kind of call against NumPy. Each returns its error."""

import importlib.util
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from experiments import families, judge
from jaxsdp import Problem, Status, Symmetric, minimize, nonneg, psd, solve, spectral

Check = Callable[[str], float]  # It takes the name of the precision to work in.

_ALLOWED = {"float64": 1e-6, "float32": 1e-2}  # a hundred times the default tolerance
# A point inside each cone, and one inside its dual.
_INSIDE = {
    "psd": (np.eye(3), np.eye(3)),
    "nonneg": (np.ones(3), np.ones(3)),
    "soc": (np.array([2.0, 1, 0]), np.array([2.0, 0, 1])),
    "free": (np.ones(2), np.zeros(2)),
    "exp": (np.array([0.0, 1, 2]), np.array([-1.0, 0, 1])),
    ("pow", 0.3): (np.array([1.0, 1, 0]), np.array([1.0, 1, 0])),
}
_ORDER = 6  # of the problem whose gradient is checked


def every_cone() -> Problem:
    rng = np.random.default_rng(0)
    X, S = zip(*_INSIDE.values(), strict=True)
    A = [rng.standard_normal((6, x.size)) for x in X]
    C = list(map(np.add, S, judge.adjoint(S, A, rng.standard_normal(6))))
    return Problem(C, A, judge.apply(A, X), list(_INSIDE))


def solve_error(problem: Problem, method: str, dtype: str) -> float:
    solution = solve(problem, method=method, dtype=dtype)
    return judge.error(problem, solution) if solution.status == Status.OPTIMAL else np.inf


def hermitian(dtype: str) -> float:
    C = np.array([[1, 2 + 1j], [2 - 1j, -1]])
    solution = solve(Problem(C, np.eye(2)[None], np.ones(1)), dtype=dtype)
    return abs(solution.primal_objective - np.linalg.eigvalsh(C)[0])


def eigenvector_gradient() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return C, W and the gradient of W•X in C, where X minimises C•X with a trace of 1.

    That X is vvᵀ for the lowest eigenvector v of C, so NumPy gives its derivative.
    """
    C, W = families.random_symmetric(np.random.default_rng(0), 2, _ORDER)
    values, vectors = np.linalg.eigh(C)
    lowest = vectors[:, 0]
    others = vectors[:, 1:]
    half = np.outer(others @ (others.T @ W @ lowest / (values[0] - values[1:])), lowest)
    return C, W, half + half.T


def gradient_under_jit(dtype: str, inline: bool = True) -> float:
    C, W, exact = eigenvector_gradient()

    def loss(C: jax.Array) -> jax.Array:
        problem = Problem(C, np.eye(_ORDER)[None], np.ones(1))
        return jnp.vdot(W, solve(problem, dtype=dtype, inline=inline).X)

    return np.abs(jax.jit(jax.grad(loss))(C) - exact).max()


def gradient_in_pytorch(device: str, dtype: str) -> float:
    """Return the gradient's error, or infinity if a result comes back on another device."""
    import cvxpy as cp
    import torch

    from jaxsdp.torch import CvxpyLayer

    C, W, exact = eigenvector_gradient()
    X = cp.Variable(C.shape, PSD=True)
    cost = cp.Parameter(C.shape)
    model = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, X))), [cp.trace(X) == 1])
    layer = CvxpyLayer(model, [cost], [X], solver_args={"dtype": dtype})
    given = torch.tensor(C, dtype=getattr(torch, dtype), device=device, requires_grad=True)
    (found,) = layer(given)
    (found * found.new_tensor(W)).sum().backward()
    if found.device != given.device:
        return np.inf
    return np.abs(given.grad.cpu().numpy() - exact).max()


def minimum_with_a_kink(dtype: str) -> float:
    """The answer is the inverse of S + I. Its slope in the weight is −X²."""
    S = np.cov(np.random.default_rng(0).standard_normal((8, 30)))

    def rules(X: jax.Array) -> list:
        return [psd(X), nonneg(100 - (X**2).sum())]

    def least(weight: float) -> jax.Array:
        def objective(X: jax.Array) -> jax.Array:
            return jnp.trace(S @ X) - spectral.log_det(X) + weight * jnp.abs(jnp.diag(X)).sum()

        return minimize(objective, Symmetric(jnp.eye(8)), rules, dtype=dtype).x

    X, slope = jax.jvp(least, (1.0,), (1.0,))
    exact = np.linalg.inv(S + np.eye(8))
    return max(np.abs(X - exact).max(), np.abs(slope + exact @ exact).max())


def _pytorch_devices() -> list[str]:
    if importlib.util.find_spec("torch") is None:
        return []
    import torch

    return ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]


def _checks(is_small: bool) -> dict[str, Check]:
    checks: dict[str, Check] = {}
    if not is_small:
        cut = Problem(*families.max_cut(families.random_graph(60, 0.2)))
        checks = {
            "factored, every cone": partial(solve_error, every_cone(), "factored"),
            "splitting, every cone": partial(solve_error, every_cone(), "splitting"),
            "paper": partial(solve_error, Problem(*families.dense(6, 5)), "paper"),
            "low_rank": partial(solve_error, cut, "low_rank"),
            "a Hermitian block": hermitian,
            "minimize with a kink": minimum_with_a_kink,
            "a gradient under jit": gradient_under_jit,
        }
    checks["a gradient with inline=False"] = partial(gradient_under_jit, inline=False)
    for device in _pytorch_devices():
        checks[f"PyTorch with tensors on {device}"] = partial(gradient_in_pytorch, device)
    return checks


def run(is_small: bool, report: Callable[..., None]) -> bool:
    """Report a row for each check in each precision, and return whether all have passed."""
    precisions = ["float32"] if jax.default_backend() == "tpu" else list(_ALLOWED)
    all_pass = True
    for precision in precisions[:1] if is_small else precisions:
        with jax.enable_x64(precision == "float64"):
            for name, check in _checks(is_small).items():
                error = float(check(precision))
                passes = error <= _ALLOWED[precision]
                all_pass = all_pass and passes
                report(name, precision, f"{error:.0e}", "right" if passes else "WRONG")
    if not _pytorch_devices():
        report("PyTorch", "", "", "not installed")
    return all_pass

"""The whole wait in a fresh process, with imports left out: with an empty cache, and with a filled one."""

import argparse
import sys
import tempfile
import warnings
from typing import Any

import cvxpy as cp
import jax
import numpy as np

from experiments import layer_models, models
from experiments.benchmarks import measure


def small_models(seed: int) -> list[cp.Problem]:
    """Five of each of six kinds, with orders from 2 to 8."""
    rng, found = np.random.default_rng(seed), []
    for n in rng.permutation(np.arange(2, 9))[:5].tolist():
        x, X, M, c = cp.Variable(n), cp.Variable((n, n), PSD=True), rng.standard_normal((n, n)), rng.standard_normal(n)
        stable = M - (np.linalg.norm(M) + 1) * np.eye(n)
        found += [
            cp.Problem(cp.Minimize(c @ x), [M @ x <= 1, cp.abs(x) <= 2]),
            cp.Problem(cp.Minimize(cp.sum_squares(M @ x - c) + cp.norm1(x))),
            cp.Problem(cp.Minimize(cp.norm(M @ x - c)), [x >= 0, cp.sum(x) == 1]),
            cp.Problem(cp.Minimize(cp.trace(X)), [stable.T @ X + X @ stable << -np.eye(n)]),
            cp.Problem(cp.Minimize(cp.sum_squares(X - M)), [cp.diag(X) == 1]),
            cp.Problem(cp.Minimize(cp.log_sum_exp(M @ x) + c @ x), [cp.norm(x) <= 1]),
        ]
    return found


def solve_all(problems: list[cp.Problem], package: Any) -> float:
    seconds = measure.once(lambda: [problem.solve(solver=package.JaxSDP()) for problem in problems])[1]
    assert all(problem.status == cp.OPTIMAL for problem in problems)
    return seconds


def one_model(package: Any, seed: int) -> float:
    return solve_all([models.nearest_correlation(seed=seed)], package)


def thirty_small_models(package: Any, seed: int) -> float:
    return solve_all(small_models(seed), package)


def a_layers_gradient(package: Any, seed: int, transform: Any = lambda function: function) -> float:
    model, parameters, variables, values = layer_models.correlation_projection(seed=seed)

    def first_gradient() -> Any:
        layer = package.CvxpyLayer(model, parameters, variables)
        return transform(jax.grad(lambda values: (layer(*values)[0] ** 2).sum()))(values)

    return measure.once(first_gradient)[1]


def the_same_under_jit(package: Any, seed: int) -> float:
    return a_layers_gradient(package, seed, jax.jit)


def a_loop_of_2000_solves(package: Any, seed: int) -> float:
    """Each after the first starts warm."""
    return solve_all(small_models(0)[3:4] * 2000, package)


WORK = one_model, a_layers_gradient, thirty_small_models, the_same_under_jit, a_loop_of_2000_solves


def run(work: Any, seed: int, checkout: str | None) -> float:
    sys.path[:0] = [checkout] if checkout else []
    import jaxsdp.cvxpy

    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    return work(jaxsdp.cvxpy, seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--beside", help="a checkout of another version of jaxsdp, to run with an empty cache")
    options = parser.parse_args()
    print(measure.machine())
    measure.header("Work", "Empty cache s", "Second process s", *["Beside s"] * bool(options.beside))
    for work in (work for work in WORK if work.__name__ in options.names or not options.names):
        with tempfile.TemporaryDirectory() as cache:
            times = [measure.in_fresh_process(run, work, seed, None, cache=cache) for seed in (0, 1)]
        times += [measure.in_fresh_process(run, work, 0, options.beside)] if options.beside else []
        measure.row(work.__name__.replace("_", " ").capitalize(), *(f"{seconds:.1f}" for seconds in times))


if __name__ == "__main__":
    main()

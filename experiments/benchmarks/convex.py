"""`minimize` on convex models, beside SCS and Clarabel through CVXPY.

All times include setting the model up, and all solvers aim at 1e-8. A peer's value must agree with
ours to 1e-5. A peer that runs out of time or memory counts with its time limit.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsdp
from experiments import convex_models, large_models
from experiments.benchmarks import measure
from jaxsdp.cvxpy import JaxSDP

_AGREEMENT = 1e-5
_PEER_GIGABYTES = 4
_PEERS = "SCS", "Clarabel"
# At these sizes the faster peer takes between a tenth of a second and some seconds.
SIZES = {
    "graphical_lasso": 40,
    "robust_pca": 20,
    "metric_learning": 30,
    "fastest_mixing": 40,
    "e_optimal_design": 40,
    "group_lasso": 50,
    "squared_hinge": 200,
    "smallest_ball": 40,
    "nearest_state": 24,
    "worst_distribution": 1000,
    "least_variance": 40,
    "ellipsoids": 90,
    "chance_of_overflow": 150,
}
LARGE_SIZES = {
    "sparse_precision": 200,
    "wide_lasso": 12_000,
    "sparse_logistic": 3000,
    "deblurring": 128,
    "state_estimate": 64,
    "weighted_correlation": 150,
    "entropic_transport": 200,
    "polynomial_bound": 12,
    "lipschitz_bound": 200,
}


class Result(NamedTuple):
    value: float
    first: float
    warm: float
    steps: int
    gigabytes: float


def _solver(name: str, size: int, way: str) -> Callable[[], tuple]:
    """Return a function that solves the model in this way, and gives its value and steps."""
    model = getattr(large_models, name, None) or getattr(convex_models, name)
    case = model(size)

    def solved(weight=None) -> tuple:
        found = jaxsdp.minimize(*(case if weight is None else model(size, weight=weight))[:3])
        value = jnp.where(found.status == jaxsdp.Status.OPTIMAL, found.value, np.nan)
        return value, found.steps, found.x

    def of_value(weight) -> tuple:
        value, steps, _ = solved(weight)
        return value, (value, steps)

    def of_x(weight) -> tuple:
        value, steps, x = solved(weight)
        return sum((abs(leaf) ** 2).sum() for leaf in jax.tree.leaves(x)), (value, steps)

    def with_gradient(loss: Callable) -> tuple:
        return jax.block_until_ready(jax.grad(loss, has_aux=True)(1.0))[1]

    def by_cvxpy() -> tuple:
        problem = case.peer()
        accuracy = {"eps_abs": 1e-8, "eps_rel": 1e-8} if way == "SCS" else {}
        value = problem.solve(solver=JaxSDP() if way == "cvxpy" else way.upper(), **accuracy)
        return value, problem.solver_stats.num_iters

    def by_scikit_learn() -> tuple:
        from sklearn.covariance import graphical_lasso

        # It does not penalise the diagonal, so that part of the penalty moves into the covariance.
        covariance = large_models.chain_covariance(size, 0) + 0.1 * np.eye(size)
        _, X, steps = graphical_lasso(covariance, 0.1, tol=1e-7, enet_tol=1e-7, return_n_iter=True)
        return case.objective(X), steps

    if way == "torch":
        import torch

        from jaxsdp.torch import function

        layer = function(lambda weight: solved(weight)[:2])
        return lambda: layer(torch.ones((), dtype=torch.float64))
    compiled = jax.jit(solved)
    ways = {
        "plain": solved,
        "jit": lambda: compiled(1.0),
        "grad": lambda: with_gradient(of_value),
        "grad_x": lambda: with_gradient(of_x),
        "scikit-learn": by_scikit_learn,
    }
    return ways.get(way, by_cvxpy)


def run(name: str, size: int, way: str) -> Result:
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    solver = _solver(name, size, way)
    if way in _PEERS:  # They compile nothing, so their first run counts too.
        measure.limit_memory(_PEER_GIGABYTES)
        (value, steps), warm = measure.fastest(solver)
        first = warm
    else:
        (value, steps, *_), first, warm = measure.first_and_warm(solver)
    return Result(float(value), first, warm, int(steps), measure.peak_gigabytes())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="NAME:SIZE asks for another size")
    parser.add_argument("--large", action="store_true", help="take the nine large models")
    parser.add_argument(
        "--ways",
        nargs="+",
        default=["plain", *_PEERS],
        choices=["plain", "jit", "grad", "grad_x", "torch", "cvxpy", "scikit-learn", *_PEERS],
        help="grad is of the value and grad_x of x, and cvxpy is jaxsdp as CVXPY's solver",
    )
    parser.add_argument("--limit", type=float, default=45, help="seconds for a peer")
    options = parser.parse_args()
    print(measure.machine())
    measure.header("Model", "Way", "Value", "First s", "Warm s", "Steps", "GB")
    ratios = {}
    for word in options.names or list(LARGE_SIZES if options.large else SIZES):
        name, _, given = word.partition(":")
        size = int(given or (SIZES | LARGE_SIZES)[name])
        results = {}
        for way in options.ways:
            limit = options.limit if way in _PEERS else None
            results[way] = result = measure.in_fresh_process(run, name, size, way, limit=limit)
            cells = (
                map(format, result, (".8f", ".1f", ".3f", "d", ".1f")) if result else ["no answer"]
            )
            measure.row(word, way, *cells)
        peers = [results[way] for way in _PEERS if way in results]
        if peers and (ours := results.get("plain")):
            allowed = _AGREEMENT * (1 + abs(ours.value))
            times = [
                peer.warm for peer in peers if peer and abs(peer.value - ours.value) <= allowed
            ]
            if times or not any(peers):
                ratios[word] = ours.warm / min(times, default=options.limit)
    if ratios:
        print(f"Warm time over the faster peer's: {measure.summary(ratios)}")


if __name__ == "__main__":
    main()

"""`minimize` on models with kinks or convex constraints, beside SCS and Clarabel through CVXPY.

All times include setting the model up, and all solvers aim at 1e-8. A peer's value must agree with ours to 1e-5.
"""

import argparse
import warnings

import jax
import numpy as np

import jaxsdp
from experiments import convex_models
from experiments.benchmarks import measure

_AGREEMENT = 1e-5
_PEER_SECONDS = 30
_PEER_GIGABYTES = 4
# At which the faster peer takes between a tenth of a second and some seconds.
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


def run(name: str, size: int, solver: str) -> tuple[float, float, float, int, float]:
    """The value, the first and the warm time, the steps and the gigabytes."""
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    *model, peer = getattr(convex_models, name)(size)

    def ours() -> tuple:
        found = jaxsdp.minimize(*model)
        return found.value if found.status == jaxsdp.Status.OPTIMAL else np.nan, found.steps

    def by_cvxpy() -> tuple:
        measure.limit_memory(_PEER_GIGABYTES)
        problem, accuracy = peer(), {"eps_abs": 1e-8, "eps_rel": 1e-8} if solver == "SCS" else {}
        return problem.solve(solver=solver.upper(), **accuracy), problem.solver_stats.num_iters

    (value, steps), first, warm = measure.first_and_warm(ours if solver == "jaxsdp" else by_cvxpy)
    return float(value), first, warm, int(steps), measure.peak_gigabytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SIZES), help="NAME:SIZE asks for another size")
    print(measure.machine())
    measure.header("Model", "Solver", "Value", "First s", "Warm s", "Steps", "GB")
    ratios = {}
    for word in parser.parse_args().names:
        name, _, size = word.partition(":")
        results = {
            solver: measure.in_fresh_process(run, name, int(size or SIZES[name]), solver, limit=limit)
            for solver, limit in (("jaxsdp", None), ("SCS", _PEER_SECONDS), ("Clarabel", _PEER_SECONDS))
        }
        for solver, result in results.items():
            cells = map(format, result, (".8f", ".1f", ".3f", "d", ".1f")) if result else ["no answer"]
            measure.row(word, solver, *cells)
        ours, *peers = results.values()
        if ours and (times := [p[2] for p in peers if p and abs(p[0] - ours[0]) <= _AGREEMENT * (1 + abs(ours[0]))]):
            ratios[word] = ours[2] / min(times)
    if ratios:
        print(f"Warm time over the faster peer's: {measure.summary(ratios)}")


if __name__ == "__main__":
    main()

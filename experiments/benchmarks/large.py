"""Time large problems: the nearest correlation matrix, banded costs and Hermitian blocks."""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxsdp
from experiments import families, models
from experiments.benchmarks import measure
from experiments.large_families import entry_rows


def _with_unit_diagonal(C: np.ndarray, **options: Any) -> jaxsdp.Problem:
    n = len(C)
    nodes = np.arange(n)
    return jaxsdp.Problem(C, entry_rows(n, nodes, nodes), np.ones(n), **options)


def correlation(n: int) -> jaxsdp.Problem:
    """Return the search for the correlation matrix that is nearest to a noisy one."""
    return _with_unit_diagonal(-models.noisy_correlation(np.random.default_rng(0), n), Q=1.0)


def banded(n: int) -> jaxsdp.Problem:
    """Return a cut whose cost is a dense array with five bands on each side of its diagonal."""
    rng = np.random.default_rng(0)
    offsets = range(1, 6)
    upper = scipy.sparse.diags_array([rng.standard_normal(n - k) for k in offsets], offsets=offsets)
    return _with_unit_diagonal((upper + upper.T).toarray())


def real(n: int) -> jaxsdp.Problem:
    """Return a cut with a dense random cost."""
    return _with_unit_diagonal(families.random_symmetric(np.random.default_rng(0), n))


def hermitian(n: int) -> jaxsdp.Problem:
    """Return the complex form of `real`."""
    return _with_unit_diagonal(np.random.default_rng(0).standard_normal((n, 2 * n)).view(complex))


_PROBLEMS = (
    (correlation, 1000),
    (banded, 1000),
    (banded, 10_000),
    (hermitian, 200),
    (real, 400),
)
_MODELS = (("nearest_correlation", 1000, "SCS"), ("banded_inequality", 3000, "jaxsdp"))


def run(make_problem: Callable[[int], jaxsdp.Problem], n: int) -> tuple:
    """Solve a problem from arrays, and return the cells of its row from the status on."""
    jax.config.update("jax_enable_x64", True)
    problem = make_problem(n)

    def solve() -> tuple[str, str]:
        solution = jaxsdp.solve(problem)
        return solution.status.name.lower(), f"{np.max(solution.errors):.0e}"

    (status, error), first, warm = measure.first_and_warm(solve)
    return status, error, f"{first:.1f}", f"{warm:.2f}", f"{measure.peak_gigabytes():.1f}"


def run_model(name: str, n: int, solver: str) -> tuple:
    """Solve a CVXPY model, and return the same cells as `run`."""
    from jaxsdp.cvxpy import JaxSDP

    model = getattr(models, name)(n)
    if solver == "jaxsdp":
        options = {"solver": JaxSDP()}
    else:
        options = {"solver": "SCS", "eps_abs": 1e-8, "eps_rel": 1e-8}
    _, first = measure.once(lambda: model.solve(**options))
    in_solver = f"{model.solver_stats.solve_time:.2f} in the solver"
    return model.status, "", f"{first:.1f}", in_solver, f"{measure.peak_gigabytes():.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=120, help="seconds for each row")
    limit = parser.parse_args().limit
    print(measure.machine())
    measure.header("Problem", "Order", "Solver", "Status", "Error", "First s", "Warm s", "GB")
    for make_problem, n in _PROBLEMS:
        cells = measure.in_fresh_process(run, make_problem, n, limit=limit)
        measure.row(make_problem.__name__, n, "jaxsdp", *(cells or ["no answer"]))
    for name, n, solver in _MODELS:
        cells = measure.in_fresh_process(run_model, name, n, solver, limit=limit)
        measure.row(name, n, f"{solver} through CVXPY", *(cells or [f"none in {limit:g} s"]))


if __name__ == "__main__":
    main()

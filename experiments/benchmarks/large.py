"""Problems from arrays whose size is the point: the nearest correlation matrix, banded costs and Hermitian blocks."""

import argparse
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxsdp
from experiments import families, models
from experiments.benchmarks import measure


def _with_unit_diagonal(C: np.ndarray, **options: Any) -> jaxsdp.Problem:
    n = len(C)
    A = scipy.sparse.coo_array(
        (np.ones(n), (np.arange(n), np.arange(n) * (n + 1))), shape=(n, n * n)
    )
    return jaxsdp.Problem(C, A, np.ones(n), **options)


def correlation(n: int) -> jaxsdp.Problem:
    return _with_unit_diagonal(-models.noisy_correlation(np.random.default_rng(0), n), Q=1.0)


def banded(n: int) -> jaxsdp.Problem:
    rng = np.random.default_rng(0)
    upper = scipy.sparse.diags_array(
        [rng.standard_normal(n - k) for k in range(1, 6)], offsets=range(1, 6)
    )
    return _with_unit_diagonal((upper + upper.T).toarray())


def real(n: int) -> jaxsdp.Problem:
    return _with_unit_diagonal(families.random_symmetric(np.random.default_rng(0), n))


def hermitian(n: int) -> jaxsdp.Problem:
    return _with_unit_diagonal(np.random.default_rng(0).standard_normal((n, 2 * n)).view(complex))


def run(name: str, n: int) -> tuple:
    jax.config.update("jax_enable_x64", True)
    problem = globals()[name](n)

    def solve() -> tuple[str, str]:
        solution = jaxsdp.solve(problem)
        return solution.status.name.lower(), f"{np.max(solution.errors):.0e}"

    result, first, warm = measure.first_and_warm(solve)
    return *result, f"{first:.1f}", f"{warm:.2f}", f"{measure.peak_gigabytes():.1f}"


def run_model(name: str, n: int, solver: str) -> tuple:
    from jaxsdp.cvxpy import JaxSDP

    model = getattr(models, name)(n)
    options = (
        {"solver": JaxSDP()}
        if solver == "jaxsdp"
        else {"solver": "SCS", "eps_abs": 1e-8, "eps_rel": 1e-8}
    )
    _, first = measure.once(lambda: model.solve(**options))
    return (
        model.status,
        "",
        f"{first:.1f}",
        f"{model.solver_stats.solve_time:.2f} in the solver",
        f"{measure.peak_gigabytes():.1f}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=120, help="seconds for each row")
    limit = parser.parse_args().limit
    print(measure.machine())
    measure.header("Problem", "Order", "Solver", "Status", "Error", "First s", "Warm s", "GB")
    for name, n in (
        ("correlation", 1000),
        ("banded", 1000),
        ("banded", 10_000),
        ("hermitian", 200),
        ("real", 400),
    ):
        measure.row(
            name, n, "jaxsdp", *measure.in_fresh_process(run, name, n, limit=limit) or ["no answer"]
        )
    for name, n, solver in (
        ("nearest_correlation", 1000, "SCS"),
        ("banded_inequality", 3000, "jaxsdp"),
    ):
        result = measure.in_fresh_process(run_model, name, n, solver, limit=limit)
        measure.row(name, n, f"{solver} through CVXPY", *result or [f"none in {limit:g} s"])


if __name__ == "__main__":
    main()

"""`minimize` beside QICS with its special cones, and beside SCS and Clarabel on conic forms.

All times include setting the model up, and all solvers aim at 1e-8. A peer's value must agree with ours to 1e-5.
"""

import argparse
import warnings
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import jaxsdp
from experiments import smooth_models
from experiments.benchmarks import measure

_AGREEMENT = 1e-5
_QICS = "QICS", "QICS on one thread"  # its small products are often faster so


def run(build: Any, solver: str) -> tuple[float, float, float, int]:
    """The value, the first and the warm time, and the steps."""
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    model = build()

    def ours(data: Any) -> tuple[Any, Any]:
        result = jaxsdp.minimize(lambda x: model.objective(x, data), model.x0, model.constraints)
        return result.value, result.steps

    def by_qics() -> tuple[float, int]:
        import qics

        with threadpool_limits(1 if solver == _QICS[1] else None):
            result = qics.Solver(model.peer(), verbose=0).solve()
        return result["p_obj"], result["num_iter"]

    def by_cvxpy() -> tuple[float, int]:
        problem = model.peer()
        accuracy = {"eps_abs": 1e-8, "eps_rel": 1e-8} if solver == "SCS" else {}
        return problem.solve(solver=solver.upper(), **accuracy), problem.solver_stats.num_iters

    jitted = jax.jit(ours)
    ways = {
        "jaxsdp": lambda: ours(model.data),
        "jaxsdp under jit": lambda: jitted(model.data),
        **dict.fromkeys(_QICS, by_qics),
    }
    (value, steps), first, warm = measure.first_and_warm(ways.get(solver, by_cvxpy))
    return float(value), first, warm, int(steps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--jit", action="store_true", help="time jaxsdp under jit too")
    names = (options := parser.parse_args()).names
    print(measure.machine())
    measure.header("Model", "Solver", "Value", "First s", "Warm s", "Steps")
    for family, peers in (
        (smooth_models.QUANTUM, _QICS),
        (smooth_models.CLASSICAL, ["SCS", "Clarabel"]),
    ):
        ratios: dict[str, dict[str, float]] = {
            way: {} for way in ("jaxsdp", "jaxsdp under jit")[: 1 + options.jit]
        }
        for build in (build for build in family if build.__name__ in names or not names):
            results = {
                solver: measure.in_fresh_process(run, build, solver) for solver in (*ratios, *peers)
            }
            times = {}
            ours = results["jaxsdp"][0]
            for solver, result in results.items():
                if result is None or abs(result[0] - ours) > _AGREEMENT * (1 + abs(ours)):
                    measure.row(
                        build.__name__,
                        solver,
                        "no answer" if result is None else f"{result[0]:.8f}, wrong",
                        "",
                        "",
                        "",
                    )
                    continue
                value, first, times[solver], steps = result
                measure.row(
                    build.__name__,
                    solver,
                    f"{value:.8f}",
                    f"{first:.1f}",
                    f"{times[solver]:.3f}",
                    steps,
                )
            for way in ratios:
                ratios[way][build.__name__] = times[way] / min(
                    times.get(peer, np.inf) for peer in peers
                )
        for way, found in ratios.items():
            if found:
                print(
                    f"Warm time of {way} over that of {' or '.join(peers)}: {measure.summary(found)}"
                )


if __name__ == "__main__":
    main()

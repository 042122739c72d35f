"""Compare `minimize` with QICS and its special cones, and with SCS and Clarabel on conic forms.

All times include setting the model up, and all solvers aim at 1e-8. A peer's value must agree with
jaxsdp's to 1e-5.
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
_QICS = "QICS", "QICS on one thread"  # Its small products are often faster on one thread.


def run(build: Any, solver: str) -> tuple[float, float, float, int]:
    """Time one solver on one model. Return the value, the first and warm seconds, and the steps."""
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


def time_model(build: Any, solvers: list[str]) -> dict[str, float]:
    """Print a row for each solver, and return the warm time of those that agree with jaxsdp."""
    name = build.__name__
    results = {solver: measure.in_fresh_process(run, build, solver) for solver in solvers}
    our_value, *_ = results["jaxsdp"]
    times = {}
    for solver, result in results.items():
        if result is None:
            measure.row(name, solver, "no answer", "", "", "")
            continue
        value, first, warm, steps = result
        if abs(value - our_value) > _AGREEMENT * (1 + abs(our_value)):
            measure.row(name, solver, f"{value:.8f}, wrong", "", "", "")
        else:
            times[solver] = warm
            measure.row(name, solver, f"{value:.8f}", f"{first:.1f}", f"{warm:.3f}", steps)
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--jit", action="store_true", help="time jaxsdp under jit too")
    options = parser.parse_args()
    print(measure.machine())
    measure.header("Model", "Solver", "Value", "First s", "Warm s", "Steps")
    ways = ["jaxsdp", "jaxsdp under jit"] if options.jit else ["jaxsdp"]
    for family, peers in (
        (smooth_models.QUANTUM, _QICS),
        (smooth_models.CLASSICAL, ["SCS", "Clarabel"]),
    ):
        ratios: dict[str, dict[str, float]] = {way: {} for way in ways}
        for build in family:
            if options.names and build.__name__ not in options.names:
                continue
            times = time_model(build, [*ways, *peers])
            faster_peer = min(times.get(peer, np.inf) for peer in peers)
            for way in ways:
                ratios[way][build.__name__] = times[way] / faster_peer
        peer_names = " or ".join(peers)
        for way, found in ratios.items():
            if found:
                print(f"Warm time of {way} over that of {peer_names}: {measure.summary(found)}")


if __name__ == "__main__":
    main()

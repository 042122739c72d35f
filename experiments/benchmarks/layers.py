"""Solve and gradient of a batch of each layer, beside cvxpylayers with diffcp and with Moreau.

A gradient's error is the median over some members, along a random direction, against differences of SCS's answers.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from experiments import layer_models
from experiments.benchmarks import measure, pictures

_CHECKED_MEMBERS = 3
_STEP = 1e-4
_RIGHT = 1e-2  # an answer further than this from SCS's is to another problem


class Result(NamedTuple):
    first: float
    warm: float
    losses: np.ndarray
    slopes: np.ndarray


def _weights_and_changes(
    variable: Any, values: list[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    rng = np.random.default_rng(1)
    changes = [rng.standard_normal(value.shape) for value in values]
    return rng.standard_normal(variable.shape), changes


def run(build: Any, solver: str, arguments: tuple) -> Result:
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    model, parameters, variables, values = build(*arguments)
    weights, changes = _weights_and_changes(variables[0], values)
    if solver.startswith("jaxsdp"):
        from jaxsdp.cvxpy import CvxpyLayer

        layer = CvxpyLayer(
            model, parameters, variables, solver_args={"inline": "inline" not in solver}
        )
    elif solver == "minimize":
        layer = jax.vmap(layer_models.WITH_MINIMIZE[build])
    else:
        from cvxpylayers import jax as peer

        layer = peer.CvxpyLayer(model, parameters, variables, solver=solver)

    def loss(*values: Any) -> tuple[Any, Any]:
        losses = (layer(*values)[0] * weights).reshape(len(values[0]), -1).sum(1)
        return losses.sum(), losses

    gradient = jax.grad(loss, range(len(values)), has_aux=True)
    on_device = jax.device_put(values)
    gradient = (
        gradient if solver in ("jaxsdp", "DIFFCP") else jax.jit(gradient)
    )  # diffcp cannot be traced
    (gradients, losses), first, warm = measure.first_and_warm(lambda: gradient(*on_device))
    slopes = sum(
        (np.asarray(g) * change).reshape(len(g), -1).sum(1)
        for g, change in zip(gradients, changes, strict=True)
    )
    return Result(first, warm, np.asarray(losses)[:_CHECKED_MEMBERS], slopes[:_CHECKED_MEMBERS])


def reference(build: Any, arguments: tuple) -> tuple[np.ndarray, np.ndarray]:
    """The losses, and their fourth-order differences."""
    warnings.simplefilter("ignore")
    model, parameters, variables, values = build(*arguments)
    weights, changes = _weights_and_changes(variables[0], values)

    def loss(member: int, t: float) -> float:
        for parameter, value, change in zip(parameters, values, changes, strict=True):
            parameter.value = value[member] + t * change[member]
        model.solve(solver="SCS", eps_abs=1e-14, eps_rel=1e-14, max_iters=20_000)
        return float((variables[0].value * weights).sum())

    at = np.array(
        [[loss(member, k * _STEP) for k in range(-2, 3)] for member in range(_CHECKED_MEMBERS)]
    )
    return at[:, 2], at @ [1, -8, 0, 8, -1] / (12 * _STEP)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help="NAME:SIZE:BATCH:SEED asks for another size, batch or seed"
    )
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--jit", action="store_true", help="time jaxsdp under jit too")
    options = parser.parse_args()
    asked = {
        name: tuple(map(int, rest)) for name, *rest in (word.split(":") for word in options.names)
    }
    print(measure.machine())
    measure.header("Layer", "Solver", "First s", "Warm s", "Gradient error")
    ratios = {
        way: {}
        for way in ("jaxsdp", "jaxsdp under jit", "jaxsdp with inline=False")[: 1 + 2 * options.jit]
    }
    for build in (build for build in layer_models.LAYERS if build.__name__ in asked or not asked):
        name = build.__name__
        arguments = asked.get(build.__name__, ())
        (losses, slopes) = reference(build, arguments)
        times = {}
        ways = [*ratios, *["minimize"] * (build in layer_models.WITH_MINIMIZE)]
        for solver, word in (
            {way: way for way in ways} | {"diffcp": "DIFFCP", "Moreau": "MOREAU"}
        ).items():
            result = measure.in_fresh_process(run, build, word, arguments)
            if result is None or np.abs(result.losses - losses).max() > _RIGHT * (
                1 + np.abs(losses).max()
            ):
                measure.row(
                    name, solver, "", "", "no answer" if result is None else "a wrong answer"
                )
                continue
            times[solver] = result.warm
            error = np.median(np.abs(result.slopes / slopes - 1))
            measure.row(name, solver, f"{result.first:.1f}", f"{result.warm:.3f}", f"{error:.0e}")
        for way, found in ratios.items():
            found[name] = times[way] / min(times.get(peer, np.inf) for peer in ("diffcp", "Moreau"))
    for way, found in ratios.items():
        print(f"\nWarm time of {way} over the faster back end's: {measure.summary(found)}")
    if options.plot:
        pictures.ratios(
            {"layers": ratios["jaxsdp"]},
            "warm time over that of cvxpylayers' faster back end",
            options.plot,
        )


if __name__ == "__main__":
    main()

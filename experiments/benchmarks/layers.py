"""Time the solve and gradient of a batch of each layer, beside cvxpylayers' diffcp and Moreau.

A gradient is checked along a random direction against differences of SCS's answers. The error shown
is the median over a few members of the batch.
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
_RIGHT = 1e-2  # An answer further than this from SCS's solves another problem.
_PEERS = {"diffcp": "DIFFCP", "Moreau": "MOREAU"}  # Each has its name in cvxpylayers.


class Result(NamedTuple):
    first: float
    warm: float
    losses: np.ndarray
    slopes: np.ndarray


def _weights_and_changes(
    variable: Any, values: list[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Draw the weights of a linear loss on the variable, and a direction for each parameter."""
    rng = np.random.default_rng(1)
    changes = [rng.standard_normal(value.shape) for value in values]
    return rng.standard_normal(variable.shape), changes


def run(build: Any, solver: str, arguments: tuple) -> Result:
    """Time one solver on one layer, and return the losses and slopes of the checked members."""
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    model, parameters, variables, values = build(*arguments)
    weights, changes = _weights_and_changes(variables[0], values)
    if solver.startswith("jaxsdp"):
        from jaxsdp.cvxpy import CvxpyLayer

        is_inline = "inline=False" not in solver
        layer = CvxpyLayer(model, parameters, variables, solver_args={"inline": is_inline})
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
    if solver not in ("jaxsdp", "DIFFCP"):  # diffcp cannot be traced.
        gradient = jax.jit(gradient)
    (gradients, losses), first, warm = measure.first_and_warm(lambda: gradient(*on_device))
    slopes = sum(
        (np.asarray(g) * change).reshape(len(g), -1).sum(1)
        for g, change in zip(gradients, changes, strict=True)
    )
    return Result(first, warm, np.asarray(losses)[:_CHECKED_MEMBERS], slopes[:_CHECKED_MEMBERS])


def reference(build: Any, arguments: tuple) -> tuple[np.ndarray, np.ndarray]:
    """Return the losses by SCS, and their slopes by central differences of fourth order."""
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


def time_layer(build: Any, arguments: tuple, ways: list[str]) -> dict[str, float]:
    """Print a row for each solver, and return the warm time of those whose answer is right."""
    name = build.__name__
    losses, slopes = reference(build, arguments)
    solvers = list(ways)
    if build in layer_models.WITH_MINIMIZE:
        solvers.append("minimize")
    times = {}
    for solver in [*solvers, *_PEERS]:
        result = measure.in_fresh_process(run, build, _PEERS.get(solver, solver), arguments)
        if result is None:
            measure.row(name, solver, "", "", "no answer")
        elif np.abs(result.losses - losses).max() > _RIGHT * (1 + np.abs(losses).max()):
            measure.row(name, solver, "", "", "a wrong answer")
        else:
            times[solver] = result.warm
            error = np.median(np.abs(result.slopes / slopes - 1))
            measure.row(name, solver, f"{result.first:.1f}", f"{result.warm:.3f}", f"{error:.0e}")
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help="NAME:SIZE:BATCH:SEED asks for another size, batch or seed"
    )
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--jit", action="store_true", help="time jaxsdp under jit too")
    options = parser.parse_args()
    asked = measure.read_sizes(options.names)
    print(measure.machine())
    measure.header("Layer", "Solver", "First s", "Warm s", "Gradient error")
    ways = ["jaxsdp"]
    if options.jit:
        ways += ["jaxsdp under jit", "jaxsdp with inline=False"]
    ratios = {way: {} for way in ways}
    for build in layer_models.LAYERS:
        name = build.__name__
        if asked and name not in asked:
            continue
        times = time_layer(build, asked.get(name, ()), ways)
        faster_peer = min(times.get(peer, np.inf) for peer in _PEERS)
        for way in ways:
            ratios[way][name] = times[way] / faster_peer
    for way, found in ratios.items():
        print(f"\nWarm time of {way} over the faster back end's: {measure.summary(found)}")
    if options.plot:
        label = "warm time over that of cvxpylayers' faster back end"
        pictures.ratios({"layers": ratios["jaxsdp"]}, label, options.plot)


if __name__ == "__main__":
    main()

"""Measure the processor time to a first result, and then the warm time.

Each piece of work runs in a fresh process with nothing stored. Its imports are not timed.
"""

import argparse
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from experiments.benchmarks import measure

# A piece of work does its set-up and returns the call to time. It imports jaxsdp only when it runs,
# because a process may have to take jaxsdp from another checkout.
Work = Callable[[], Callable[[], Any]]


def graphical_model() -> Callable[[], Any]:
    from jaxsdp import Symmetric, minimize, psd, spectral, zero

    S = np.array([[2.0, 1], [1, 3]])

    def objective(X: Any) -> Any:
        return jax.numpy.vdot(S, X) - spectral.log_det(X)

    def constraints(X: Any) -> list:
        return [psd(X), zero(X[0, 1])]

    return lambda: minimize(objective, Symmetric(np.eye(2)), constraints).x


def cvxpy_model() -> Callable[[], Any]:
    from experiments import models
    from jaxsdp.cvxpy import JaxSDP

    return partial(models.nearest_correlation().solve, solver=JaxSDP())


def layer_gradient(
    name: str, transform: Callable = jax.jit, edit: int = 0, **options: Any
) -> Callable[[], Any]:
    """Set up a layer's gradient. Another `edit` changes the program around the layer."""
    from experiments import layer_models
    from jaxsdp.cvxpy import CvxpyLayer

    model, parameters, variables, values = getattr(layer_models, name)()
    layer = CvxpyLayer(model, parameters, variables, solver_args=options)
    gradient = jax.grad(lambda values: (layer(*values)[0] ** (2 + edit)).sum())
    return partial(transform(gradient), values)


def small_layer(objective: str) -> Callable[[], Any]:
    """Set up the gradient of a small lasso.

    With "weight" its penalty has a parameter as its weight, and with "neither" a constant. With
    "norm" the misfit is not squared, and the penalty has the weight zero.
    """
    import cvxpy as cp

    from jaxsdp.cvxpy import CvxpyLayer

    rng = np.random.default_rng(0)
    x = cp.Variable(8)
    b = cp.Parameter(12)
    parameters = [b]
    weight = 0.1
    if objective == "weight":
        weight = cp.Parameter(nonneg=True)
        parameters.append(weight)
    miss = rng.standard_normal((12, 8)) @ x - b
    cost = cp.norm(miss) if objective == "norm" else cp.sum_squares(miss)
    penalty = weight * cp.norm1(x) * (0 if objective == "norm" else 1)
    model = cp.Problem(cp.Minimize(cost + penalty), [x >= -1])
    layer = CvxpyLayer(model, parameters, [x])
    values = [rng.random((32, *each.shape)) for each in parameters]
    return partial(jax.jit(jax.grad(lambda values: (layer(*values)[0] ** 2).sum())), values)


def correlation_by_norm() -> Callable[[], Any]:
    """Set up `correlation_projection` without the square. So long a norm is solved in two forms."""
    import cvxpy as cp

    from experiments import layer_models
    from jaxsdp.cvxpy import CvxpyLayer

    model, (target,), (X,), (values,) = layer_models.correlation_projection()
    by_norm = cp.Problem(cp.Minimize(cp.norm(X - target, "fro")), model.constraints)
    layer = CvxpyLayer(by_norm, [target], [X])
    return partial(jax.jit(jax.grad(lambda values: (layer(values)[0] ** 2).sum())), values)


def gibbs_states() -> Callable[[], Any]:
    from experiments import smooth_models
    from jaxsdp import minimize

    model = smooth_models.gibbs_state(6)
    solve = jax.vmap(
        lambda data: minimize(lambda x: model.objective(x, data), model.x0, model.constraints).x
    )
    gradient = jax.jit(jax.grad(lambda batch: (solve(batch) ** 2).real.sum()))
    return partial(gradient, np.stack([model.data * k for k in np.linspace(1, 2, 32)]))


def _as_it_is(function: Callable) -> Callable:
    return function


def all_work() -> dict[str, Work]:
    from experiments import layer_models

    work: dict[str, Work] = {
        "minimize": graphical_model,
        "cvxpy": cvxpy_model,
        "plain_gradient": partial(layer_gradient, "correlation_projection", _as_it_is),
    }
    for build in layer_models.LAYERS:
        work[build.__name__] = partial(layer_gradient, build.__name__)
    work["gibbs_states"] = gibbs_states
    for kind in "neither", "weight", "norm":
        work[f"lasso_with_{kind}"] = partial(small_layer, kind)
    work["correlation_by_norm"] = correlation_by_norm
    work["inline_false"] = partial(layer_gradient, "correlation_projection", inline=False)
    work["edited"] = partial(layer_gradient, "correlation_projection", edit=1, inline=False)
    return work


def run(name: str, checkout: str | None) -> tuple[float, float]:
    """Return the processor seconds to the first result, and the seconds of a warm call."""
    if checkout:
        sys.path.insert(0, checkout)
    import jaxsdp.cvxpy  # noqa: F401

    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    work = all_work()[name]
    started = time.process_time()
    function = work()
    measure.once(function)
    first = time.process_time() - started
    _, warm = measure.fastest(function)
    return first, warm


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help='"edited" finds what "inline_false" has stored')
    parser.add_argument("--beside", help="a checkout of another version of jaxsdp")
    options = parser.parse_args()
    print(measure.machine())
    titles = ["Work", "First s", "Warm s"]
    if options.beside:
        titles += ["Beside: first s", "Warm s", "Ratio"]
    measure.header(*titles)
    with tempfile.TemporaryDirectory() as kept:
        for name in options.names or all_work():
            cache = kept if name in ("inline_false", "edited") else ""
            first, warm = measure.in_fresh_process(run, name, None, cache=cache)
            cells = [f"{first:.1f}", f"{warm:.4f}"]
            other = measure.in_fresh_process(run, name, options.beside) if options.beside else None
            if other is not None:
                other_first, other_warm = other
                cells += [f"{other_first:.1f}", f"{other_warm:.4f}", f"{first / other_first:.2f}"]
            measure.row(name, *cells)


if __name__ == "__main__":
    main()

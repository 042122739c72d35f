"""Processor time to a first result in a fresh process with nothing stored, imports left out, and then the warm time."""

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

# jaxsdp is imported inside the functions, since a process may have to take it from another checkout.
Work = Callable[[], Callable[[], Any]]


def graphical_model() -> Callable[[], Any]:
    from jaxsdp import Symmetric, minimize, psd, spectral, zero

    S = np.array([[2.0, 1], [1, 3]])
    return lambda: (
        minimize(
            lambda X: jax.numpy.vdot(S, X) - spectral.log_det(X),
            Symmetric(np.eye(2)),
            lambda X: [psd(X), zero(X[0, 1])],
        ).x
    )


def cvxpy_model() -> Callable[[], Any]:
    from experiments import models
    from jaxsdp.cvxpy import JaxSDP

    return partial(models.nearest_correlation().solve, solver=JaxSDP())


def layer_gradient(
    name: str, transform: Callable = jax.jit, edit: int = 0, **options: Any
) -> Callable[[], Any]:
    """`edit` changes the program around the layer."""
    from experiments import layer_models
    from jaxsdp.cvxpy import CvxpyLayer

    model, parameters, variables, values = getattr(layer_models, name)()
    layer = CvxpyLayer(model, parameters, variables, solver_args=options)
    return partial(
        transform(jax.grad(lambda values: (layer(*values)[0] ** (2 + edit)).sum())), values
    )


def small_layer(objective: str) -> Callable[[], Any]:
    import cvxpy as cp

    from jaxsdp.cvxpy import CvxpyLayer

    x = cp.Variable(8)
    b = cp.Parameter(12)
    weight = cp.Parameter(nonneg=True)
    miss = (rng := np.random.default_rng(0)).standard_normal((12, 8)) @ x - b
    cost = cp.norm(miss) if objective == "norm" else cp.sum_squares(miss)
    model = cp.Problem(
        cp.Minimize(
            cost + (weight if objective == "weight" else 0.1) * cp.norm1(x) * (objective != "norm")
        ),
        [x >= -1],
    )
    parameters = [b, weight][: len(model.parameters())]
    layer = CvxpyLayer(model, parameters, [x])
    values = [rng.random((32, *each.shape)) for each in parameters]
    return partial(jax.jit(jax.grad(lambda values: (layer(*values)[0] ** 2).sum())), values)


def correlation_by_norm() -> Callable[[], Any]:
    """correlation_projection without the square. A norm this long is solved in two forms."""
    import cvxpy as cp

    from experiments import layer_models
    from jaxsdp.cvxpy import CvxpyLayer

    model, (target,), (X,), (values,) = layer_models.correlation_projection()
    layer = CvxpyLayer(
        cp.Problem(cp.Minimize(cp.norm(X - target, "fro")), model.constraints), [target], [X]
    )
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

    return {
        "minimize": graphical_model,
        "cvxpy": cvxpy_model,
        "plain_gradient": partial(layer_gradient, "correlation_projection", _as_it_is),
        **{
            build.__name__: partial(layer_gradient, build.__name__) for build in layer_models.LAYERS
        },
        "gibbs_states": gibbs_states,
        **{
            f"lasso_with_{kind}": partial(small_layer, kind)
            for kind in ("neither", "weight", "norm")
        },
        "correlation_by_norm": correlation_by_norm,
        "inline_false": partial(layer_gradient, "correlation_projection", inline=False),
        "edited": partial(layer_gradient, "correlation_projection", edit=1, inline=False),
    }


def run(name: str, checkout: str | None) -> tuple[float, float]:
    sys.path[:0] = [checkout] if checkout else []
    import jaxsdp.cvxpy  # noqa: F401

    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    work = all_work()[name]
    started = time.process_time()
    measure.once(function := work())
    return time.process_time() - started, measure.fastest(function)[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help='"edited" finds what "inline_false" has stored')
    parser.add_argument("--beside", help="a checkout of another version of jaxsdp")
    options = parser.parse_args()
    print(measure.machine())
    measure.header(
        "Work", "First s", "Warm s", *["Beside: first s", "Warm s", "Ratio"] * bool(options.beside)
    )
    with tempfile.TemporaryDirectory() as kept:
        for name in options.names or all_work():
            is_callback = name in ("inline_false", "edited")
            first, warm = measure.in_fresh_process(run, name, None, cache=kept * is_callback)
            cells = [f"{first:.1f}", f"{warm:.4f}"]
            if other := options.beside and measure.in_fresh_process(run, name, options.beside):
                cells += [f"{other[0]:.1f}", f"{other[1]:.4f}", f"{first / other[0]:.2f}"]
            measure.row(name, *cells)


if __name__ == "__main__":
    main()

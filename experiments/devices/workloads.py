"""The work that is timed. Each function prepares one piece, and returns the call to time.

That call returns a few numbers by name, which show whether two solvers have done the same work.
This module uses only public names, so that it can run on another checkout of jaxsdp.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsdp
from experiments import families, large_families, layer_models
from jaxsdp.cvxpy import CvxpyLayer

Call = Callable[[], dict[str, Any]]


def _solving(problem: jaxsdp.Problem, tol: float | None = None) -> Call:
    def call() -> dict[str, Any]:
        solution = jaxsdp.solve(problem, tol=tol)
        status = jaxsdp.Status(int(solution.status)).name.lower()
        return {status: solution.primal_objective, "error": solution.errors.max()}

    return call


def file(path: Path) -> Call:
    read = jaxsdp.read_sedumi if ".mat" in path.suffixes else jaxsdp.read_sdpa
    return _solving(read(path))


def table1(n: int, m: int) -> Call:
    return _solving(jaxsdp.Problem(*families.table1(n, m)))


def cut(nodes: int, tol: float) -> Call:
    return _solving(jaxsdp.Problem(*large_families.cut(nodes)), tol)


def _loss_and_gradient(solve: Callable[..., jax.Array], shape: tuple[int, ...]) -> Callable:
    """Return a function of the parameters that gives a random loss and its gradient's norm."""
    weights = np.random.default_rng(1).standard_normal(shape)

    def function(values: list[jax.Array]) -> dict[str, jax.Array]:
        loss, gradients = jax.value_and_grad(lambda v: (solve(*v) * weights).sum())(values)
        return {"loss": loss, "gradient": jnp.sqrt(sum((each**2).sum() for each in gradients))}

    return function


def _layer(name: str, batch: int) -> tuple[Callable, list[np.ndarray]]:
    model, parameters, variables, values = getattr(layer_models, name)(batch=batch)
    layer = CvxpyLayer(model, parameters, variables)
    return _loss_and_gradient(lambda *values: layer(*values)[0], variables[0].shape), values


def layer_under_jit(name: str, batch: int) -> Call:
    function, values = _layer(name, batch)
    compiled = jax.jit(function)
    on_device = jax.device_put(values)
    return lambda: compiled(on_device)


def another_batch_size(name: str, batch: int) -> Call:
    """Call a layer outside `jit`, and return the call on a batch of three quarters of that size."""
    function, values = _layer(name, batch)
    jax.block_until_ready(function(jax.device_put(values)))
    fewer = jax.device_put([value[: 3 * batch // 4] for value in values])
    return lambda: function(fewer)


def qpax_on_the_polytope(batch: int) -> Call:
    """qpax differentiates a relaxed problem, so its gradient differs somewhat from jaxsdp's."""
    import qpax

    _, _, (x,), values = layer_models.polytope_projection(batch=batch)

    def project(target: jax.Array, faces: jax.Array) -> jax.Array:
        no_equations = jnp.zeros((0, x.size)), jnp.zeros(0)
        inequalities = faces, jnp.ones(len(faces))
        return qpax.solve_qp_primal(
            jnp.eye(x.size), -target, *no_equations, *inequalities, solver_tol=1e-8
        )

    compiled = jax.jit(_loss_and_gradient(jax.vmap(project), x.shape))
    on_device = jax.device_put(values)
    return lambda: compiled(on_device)

"""Recover the parameters of a cost matrix from its solutions for several right-hand sides."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsdp
from experiments import families
from experiments.examples.training import train

_N = 6
_M = 3
_PARAMETERS = 4
_OBSERVATIONS = 8


def run(steps: int = 200, seed: int = 1) -> tuple[jax.Array, float]:
    """Return the losses, and the relative error of the parameters found."""
    rng = np.random.default_rng(seed)
    _, A, _ = families.dense(_N, _M, seed)
    A[0] = np.eye(_N)  # A fixed trace keeps the problem bounded for every cost.
    roots = rng.standard_normal((_OBSERVATIONS, _N, _N))
    right_sides = np.einsum("iab,kab->ki", A, roots @ roots.mT / _N)
    base, *features = families.random_symmetric(rng, _PARAMETERS + 1, _N)
    truth = 0.5 * rng.standard_normal(_PARAMETERS)

    def solutions(parameters: jax.Array) -> jax.Array:
        C = base + jnp.tensordot(parameters, np.stack(features), 1)
        return jax.vmap(lambda b: jaxsdp.solve(jaxsdp.Problem(C, A, b)).X)(right_sides)

    observed = solutions(truth)

    def loss(guess: jax.Array) -> jax.Array:
        return ((solutions(guess) - observed) ** 2).mean()

    found, losses = train(loss, jnp.zeros(_PARAMETERS), steps, 0.1)
    return losses, float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    losses, error = run()
    print(f"The loss fell from {losses[0]:.1e} to {losses[-1]:.1e},", end=" ")
    print(f"and the parameters are off by {error:.1e}.")

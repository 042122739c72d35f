"""A network that weighs pairs of points, trained through the rotation that then aligns them best.

That rotation comes from a tight relaxation with redundant constraints. The same network is also trained through an
SVD, which gives the same rotation in closed form, so the two losses should agree.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

import jaxsdp
from experiments import degenerate
from experiments.examples.training import train

_POINTS = 12
_HIDDEN = 16
_EXAMPLES = 24
_OUTLIER_SHARE = 0.3


def by_relaxation(M: jax.Array) -> jax.Array:
    problem = jaxsdp.Problem(degenerate.alignment_cost(M, jnp), *degenerate.rotation_constraints())
    return jaxsdp.solve(problem).X[:9, 9].reshape(3, 3)


def by_svd(M: jax.Array) -> jax.Array:
    return degenerate.nearest_rotation(M, jnp)


def run(align: Callable[[jax.Array], jax.Array], steps: int = 100, seed: int = 0) -> jax.Array:
    """The training losses. A rotation keeps lengths, so the network can learn to tell outliers by theirs."""
    rng = np.random.default_rng(seed)
    rotations = Rotation.random(_EXAMPLES, random_state=rng).as_matrix()
    points, noise = rng.standard_normal((2, _EXAMPLES, _POINTS, 3))
    images = np.where(
        rng.random((_EXAMPLES, _POINTS, 1)) < _OUTLIER_SHARE,
        noise,
        points @ rotations.mT + 0.01 * noise,
    )
    lengths = np.linalg.norm(np.stack([points, images], -1), axis=2)
    weights = {"in": rng.standard_normal((2, _HIDDEN)), "out": 0.1 * rng.standard_normal(_HIDDEN)}

    def loss(weights: dict[str, jax.Array]) -> jax.Array:
        trust = jax.nn.softmax(jnp.abs(lengths @ weights["in"]) @ weights["out"])
        return (
            (jax.vmap(align)(jnp.einsum("ep,epi,epj->eij", trust, images, points)) - rotations) ** 2
        ).mean()

    return train(loss, weights, steps, 0.1)[1]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for layer in by_relaxation, by_svd:
        losses = run(layer)
        print(f"{layer.__name__}: the loss fell from {losses[0]:.4e} to {losses[-1]:.4e}.")

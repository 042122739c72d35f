"""Train a network that weights pairs of points, through the rotation that best aligns them.

That rotation comes from a tight relaxation with redundant constraints. The same network is also
trained through an SVD, which gives the same rotation in closed form. So the two losses should
agree.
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
    """Train through `align`, and return the losses.

    A rotation keeps lengths, so the network can learn to recognise an outlier by the lengths of its
    two points.
    """
    rng = np.random.default_rng(seed)
    rotations = Rotation.random(_EXAMPLES, random_state=rng).as_matrix()
    points, noise = rng.standard_normal((2, _EXAMPLES, _POINTS, 3))
    is_outlier = rng.random((_EXAMPLES, _POINTS, 1)) < _OUTLIER_SHARE
    images = np.where(is_outlier, noise, points @ rotations.mT + 0.01 * noise)
    lengths = np.linalg.norm(np.stack([points, images], -1), axis=2)
    weights = {"in": rng.standard_normal((2, _HIDDEN)), "out": 0.1 * rng.standard_normal(_HIDDEN)}

    def loss(weights: dict[str, jax.Array]) -> jax.Array:
        trust = jax.nn.softmax(jnp.abs(lengths @ weights["in"]) @ weights["out"])
        covariances = jnp.einsum("ep,epi,epj->eij", trust, images, points)
        return ((jax.vmap(align)(covariances) - rotations) ** 2).mean()

    _, losses = train(loss, weights, steps, 0.1)
    return losses


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for layer in by_relaxation, by_svd:
        losses = run(layer)
        print(f"{layer.__name__}: the loss fell from {losses[0]:.4e} to {losses[-1]:.4e}.")

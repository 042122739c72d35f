"""Train a small network whose last layer is an SDP, so that it outputs a correlation matrix.

The network maps features to any matrix M. The layer returns the nearest correlation matrix, which
minimises ½‖X‖² − M•X over the semidefinite matrices with a unit diagonal.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsdp
from experiments.examples.training import train

_N = 4
_FEATURES = 2
_HIDDEN = 24
_EXAMPLES = 48
_UNIT_DIAGONAL = np.eye(_N)[:, :, None] * np.eye(_N)[:, None, :]


def make_examples(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw features, and the correlations of a factor model whose loadings depend on them.

    The first half of the examples is for training, and the second half for testing.
    """
    features = rng.standard_normal((2 * _EXAMPLES, _FEATURES))
    slopes = rng.standard_normal((_FEATURES, _N, 2))
    offsets = rng.standard_normal((_N, 2))
    loadings = np.tanh(np.tensordot(features, slopes, 1) / 2 + offsets)
    covariance = loadings @ loadings.mT + 0.5 * np.eye(_N)
    deviations = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    return features, covariance / deviations[:, :, None] / deviations[:, None, :]


def predict(weights: dict[str, jax.Array], features: jax.Array) -> jax.Array:
    hidden = jnp.tanh(features @ weights["in"] + weights["bias"])
    M = (hidden @ weights["out"]).reshape(_N, _N)
    problem = jaxsdp.Problem(-M, _UNIT_DIAGONAL, np.ones(_N), Q=1.0)
    return jaxsdp.solve(problem).X


def run(steps: int = 200, seed: int = 0) -> tuple[jax.Array, float]:
    """Return the training losses, and the loss on examples that training did not see."""
    rng = np.random.default_rng(seed)
    features, targets = make_examples(rng)
    weights = {
        "in": rng.standard_normal((_FEATURES, _HIDDEN)) / 2,
        "bias": rng.standard_normal(_HIDDEN),
        "out": 0.01 * rng.standard_normal((_HIDDEN, _N * _N)),
    }

    def loss(weights: dict[str, jax.Array], part: slice = slice(_EXAMPLES)) -> jax.Array:
        predictions = jax.vmap(predict, (None, 0))(weights, features[part])
        return ((predictions - targets[part]) ** 2).mean()

    weights, losses = train(loss, weights, steps, 0.02)
    return losses, float(loss(weights, slice(_EXAMPLES, None)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    losses, unseen = run()
    print(f"The loss fell from {losses[0]:.1e} to {losses[-1]:.1e}.", end=" ")
    print(f"On unseen examples it is {unseen:.1e}.")

"""The training examples in `experiments/examples` learn what they claim to learn."""

import jax
import numpy as np
import pytest

from experiments.examples import correlation_network, recover_parameters, rotation_network

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def usual_promotion():
    """Allow JAX's usual promotion of types and ranks, which optax's schedules need."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def test_parameters_are_recovered_from_solutions():
    losses, error = recover_parameters.run()
    assert losses[-1] < 1e-3 * losses[0]
    assert error < 0.02


def test_a_network_learns_through_its_last_layer():
    losses, unseen_loss = correlation_network.run(steps=100)
    assert losses[-1] < 0.1 * losses[0]
    assert unseen_loss < 0.2 * losses[0]


def test_a_network_learns_the_same_through_a_relaxation_as_through_an_svd():
    losses = rotation_network.run(rotation_network.by_relaxation, 40)
    expected = rotation_network.run(rotation_network.by_svd, 40)
    np.testing.assert_allclose(losses, expected, rtol=1e-4)
    assert losses[-1] < 0.5 * losses[0]

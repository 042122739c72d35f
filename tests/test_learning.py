import jax
import numpy as np
import pytest

from experiments.examples import correlation_network, recover_parameters, rotation_network


@pytest.fixture(autouse=True)
def usual_promotion():
    """Optax's schedules need it."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.slow
def test_parameters_are_recovered_from_solutions():
    losses, error = recover_parameters.run()
    assert losses[-1] < 1e-3 * losses[0] and error < 0.02


@pytest.mark.slow
def test_a_network_learns_through_its_last_layer():
    losses, unseen = correlation_network.run(steps=100)
    assert losses[-1] < 0.1 * losses[0] and unseen < 0.2 * losses[0]


@pytest.mark.slow
def test_a_network_learns_the_same_through_a_relaxation_as_through_an_svd():
    losses, expected = (
        rotation_network.run(layer, 40)
        for layer in (rotation_network.by_relaxation, rotation_network.by_svd)
    )
    np.testing.assert_allclose(losses, expected, rtol=1e-4)
    assert losses[-1] < 0.5 * losses[0]

"""The training loop that the learning examples share."""

from collections.abc import Callable
from typing import Any

import jax
import optax


def train(
    loss: Callable[[Any], jax.Array], parameters: Any, steps: int, rate: float
) -> tuple[Any, jax.Array]:
    """Run Adam with a falling rate. Return the last parameters, and the loss before each step."""
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, steps))
    state = optimizer.init(parameters)
    losses = []
    for _ in range(steps):
        value, gradient = jax.value_and_grad(loss)(parameters)
        updates, state = optimizer.update(gradient, state)
        parameters = optax.apply_updates(parameters, updates)
        losses.append(value)
    return parameters, jax.numpy.stack(losses)

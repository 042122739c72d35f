"""The roots of many functions of one variable, all at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import epsilon
from jaxsdp._backend.tracing import iterate

_MOST_STEPS = 120  # at least every second step halves the bracket, and 60 halvings leave round-off
_CLOSE_POWER = 0.8  # of ε; a Newton step this short leaves only round-off


def rising_root(function: Callable[[Array], Array], low: Array, high: Array, start: Array) -> Array:
    """For each entry, where the function turns from negative to positive. Newton steps, safeguarded by bisection."""

    def step(state: tuple) -> tuple:
        count, x, low, high, last_move, move_before = state
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        low = jnp.where(value > 0, low, x)
        high = jnp.where(value > 0, x, high)
        newton = x - value / slope
        helps = (newton >= low) & (newton <= high) & (2 * jnp.abs(newton - x) <= move_before)
        new = jnp.where(last_move > 0, jnp.where(helps, newton, (low + high) / 2), x)
        move = jnp.abs(new - x)
        move = jnp.where(move > epsilon(x) ** _CLOSE_POWER * (1 + jnp.abs(x)), move, 0)
        return count + 1, new, low, high, move, last_move

    state = jnp.int32(0), start, low, high, high - low, high - low
    return iterate(lambda state: (state[0] < _MOST_STEPS) & (state[4] > 0).any(), step, state)[1]

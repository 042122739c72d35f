"""Find the roots of many functions of one variable, all at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import epsilon
from jaxsdp._backend.tracing import iterate

# At least every second step halves the bracket, and 60 halvings leave only round-off.
_MOST_STEPS = 120
# A relative Newton step of ε to this power is the last, since it leaves only round-off.
_CLOSE_POWER = 0.8


class _Search(NamedTuple):
    steps: Array
    x: Array
    low: Array
    high: Array
    last_move: Array  # the length of the last step, or zero once an entry has converged
    move_before: Array  # the length of the step before that


def rising_root(function: Callable[[Array], Array], low: Array, high: Array, start: Array) -> Array:
    """Find where each entry of an elementwise function turns from negative to positive.

    It takes Newton steps from `start`. It bisects instead where a step would leave the bracket from
    `low` to `high`, or would be more than half as long as the step before the last.
    """

    def proceeds(search: _Search) -> Array:
        return (search.steps < _MOST_STEPS) & (search.last_move > 0).any()

    def step(search: _Search) -> _Search:
        x = search.x
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        low = jnp.where(value > 0, search.low, x)
        high = jnp.where(value > 0, x, search.high)
        newton = x - value / slope
        is_inside = (newton >= low) & (newton <= high)
        takes_newton = is_inside & (2 * jnp.abs(newton - x) <= search.move_before)
        is_active = search.last_move > 0
        new_x = jnp.where(is_active, jnp.where(takes_newton, newton, (low + high) / 2), x)
        move = jnp.abs(new_x - x)
        move = jnp.where(move > epsilon(x) ** _CLOSE_POWER * (1 + jnp.abs(x)), move, 0)
        return _Search(
            steps=search.steps + 1,
            x=new_x,
            low=low,
            high=high,
            last_move=move,
            move_before=search.last_move,
        )

    first = _Search(
        steps=jnp.int32(0),
        x=start,
        low=low,
        high=high,
        last_move=high - low,
        move_before=high - low,
    )
    return iterate(proceeds, step, first).x

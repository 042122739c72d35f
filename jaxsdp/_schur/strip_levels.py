"""The operations of `strips`, on many rows at once. Accelerators need that, where each turn of a loop is a launch."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsdp._backend.indexing import add_at, take
from jaxsdp._backend.tracing import repeat
from jaxsdp._schur.strips import STRIP, Strips, usable_pivot

T = TypeVar("T")

_WINDOW = 2048  # rows at once; enough to fill a device, and a level with fewer wastes little


def _in_windows(span: Array, step: Callable[[Array, Array, T], T], state: T) -> T:
    """Call step(indices, which of them count, state) until the range is covered."""
    first, stop = span

    def turn(k: Array, state: T) -> T:
        index = first + k * _WINDOW + jnp.arange(_WINDOW, dtype=first.dtype)
        return step(jnp.minimum(index, stop - 1), index < stop, state)

    return repeat((stop - first + _WINDOW - 1) // _WINDOW, turn, state, like=first)


def _four_from(first: Array) -> Array:
    return first[:, None] + jnp.arange(STRIP, dtype=first.dtype)


def _inverse_triangles(blocks: Array, weights: Array) -> Array:
    """L⁻¹ for each block LLᵀ, by bordering."""
    inverse = jnp.zeros_like(blocks)
    for i, unit in enumerate(jnp.eye(STRIP, dtype=blocks.dtype)):
        lower = (inverse * blocks[:, i, None]).sum(2)
        scale = lax.rsqrt(usable_pivot(blocks[:, i, i] - (lower**2).sum(1), weights[:, i]))
        inverse = inverse.at[:, i].set(
            scale[:, None] * (unit - (lower[..., None] * inverse).sum(1))
        )
    return inverse


def factor_strips(store: Array, weights: Array, plan: Strips) -> tuple[Array, Array]:
    ends, pivots, runs, targets, written, read = plan
    bounds = jnp.pad(ends, ((1, 0), (0, 0)))
    lengths = runs[:, 1] - runs[:, 0]
    first_update = jnp.cumsum(lengths) - lengths
    run_of = jnp.repeat(
        jnp.arange(len(runs), dtype=runs.dtype), lengths, total_repeat_length=len(targets)
    )

    def level(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (inverses, factor, work) = state
        (slots, rows, own_runs) = lax.dynamic_slice_in_dim(bounds, k, 2).T

        def invert(strip: Array, _: Array, inverses: Array) -> Array:
            slot = _four_from(STRIP * strip)
            return inverses.at[slot].set(
                _inverse_triangles(take(work, take(pivots, slot)), take(weights, slot))
            )

        def divide(row: Array, _: Array, factor: Array) -> Array:
            triangles = take(inverses, _four_from(take(read, row) % len(weights)))
            return factor.at[row].set((triangles * take(work, row)[:, None]).sum(2))

        def update(number: Array, counts: Array, work: Array) -> Array:
            run = take(runs, take(run_of, number))
            products = (take(factor, run[:, 3:]) * take(factor, number - run[:, 2])[:, None]).sum(2)
            return add_at(work, take(targets, number), jnp.where(counts[:, None], -products, 0))

        inverses = _in_windows(slots // STRIP, invert, inverses)
        factor = _in_windows(rows, divide, factor)
        return inverses, factor, _in_windows(take(first_update, own_runs), update, work)

    blanks = [jnp.zeros((count, STRIP), store.dtype) for count in (len(pivots), len(written) + 1)]
    first = blanks[0], blanks[1], store.reshape(-1, STRIP)
    inverses, factor, work = repeat(len(ends), level, first, like=(weights, plan))
    return work.ravel(), factor.at[pivots].set(-inverses, mode="promise_in_bounds")


def sweep(x: Array, factor: Array, plan: Strips, is_backward: bool) -> Array:
    """Each level takes two turns: one for its triangles, and one for the rows below them."""
    bounds = jnp.pad(plan.ends[:, 1], (1, 0))
    turns = 2 * len(plan.ends)

    def turn(k: Array, x: Array) -> Array:
        level, is_below = jnp.divmod(turns - 1 - k if is_backward else k, 2)

        def update(row: Array, counts: Array, x: Array) -> Array:
            single = take(plan.written, row)
            four = _four_from(take(plan.read, row))
            counts &= (single < four[:, 0]) == (is_below == 1)
            weights = jnp.where(counts[:, None], -take(factor, row), 0)[..., None]
            if is_backward:
                return add_at(x, four, weights * take(x, single)[:, None])
            return add_at(x, single, (weights * take(x, four)).sum(1))

        return _in_windows(take(bounds, level + jnp.arange(2)), update, x)

    return repeat(turns, turn, x, like=factor)
